"""Days of load and generation, built on demand from a pool of recordings."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distgrid_env.arrays import FloatArray, IntArray
from distgrid_env.compiled import kernel


@dataclass(frozen=True, eq=False)
class Profiles:
    """On a day, a unit (a load or an inverter) follows the mean of a few recorded days, times its scale."""

    pool: FloatArray  # (steps, recorded days)
    picks: IntArray  # (days, units, draws), columns of the pool
    scale: FloatArray  # (units,)

    def __post_init__(self) -> None:
        # One layout for the kernel, so that it is compiled once. A large pool may stay in single precision.
        precision = np.float32 if self.pool.dtype == np.float32 else float
        for name, dtype in (("pool", precision), ("picks", np.uint32), ("scale", float)):
            object.__setattr__(self, name, np.require(getattr(self, name), dtype, ["C", "W"]))

    @classmethod
    def of_array(cls, values: FloatArray, scale: FloatArray) -> "Profiles":
        """From (days, steps, units), or (days, steps, 1) where every unit follows the same series."""
        days, steps, series = values.shape
        picks = np.broadcast_to(np.arange(days * series).reshape(days, series, 1), (days, len(scale), 1))
        return cls(values.transpose(1, 0, 2).reshape(steps, -1), picks, scale)

    def at(self, day: IntArray, step: IntArray) -> FloatArray:
        """(rows, units) for rows of valid day and step indices."""
        values = np.empty((len(day), len(self.scale)))
        _gather(self.pool, self.picks, self.scale, day, step, values)
        return values


@kernel
def _gather(
    pool: FloatArray, picks: IntArray, scale: FloatArray, day: IntArray, step: IntArray, out: FloatArray
) -> None:
    draws = picks.shape[2]
    for row in range(len(day)):
        recorded, chosen = pool[step[row]], picks[day[row]]
        for unit in range(len(scale)):
            total = 0.0
            for draw in range(draws):
                total += recorded[chosen[unit, draw]]
            out[row, unit] = total * (scale[unit] * (1.0 / draws))


@dataclass(frozen=True, eq=False)
class Conditions:
    """What a controller cannot choose, with a row for each step."""

    day: IntArray
    step: IntArray
    load_kw: FloatArray  # (rows, loads)
    load_kvar: FloatArray
    available_kw: FloatArray  # (rows, inverters)

    def __len__(self) -> int:
        return len(self.day)

    def __getitem__(self, rows: slice | IntArray) -> "Conditions":
        return Conditions(
            self.day[rows], self.step[rows], self.load_kw[rows], self.load_kvar[rows], self.available_kw[rows]
        )


@dataclass(frozen=True, eq=False)
class Days:
    dates: NDArray[np.datetime64]  # (days,)
    minutes: IntArray  # (steps,), when each step starts, after midnight
    step_minutes: int
    load_kw: Profiles
    load_kvar: Profiles
    available_kw: Profiles
    notes: tuple[str, ...] = ()
    """How the data was read and assigned: what was filled, dropped or drawn by a seed."""

    def __len__(self) -> int:
        return len(self.dates)

    @property
    def steps(self) -> int:
        return len(self.minutes)

    def at(self, day: IntArray | int, step: IntArray | int) -> Conditions:
        """The conditions at day and step indices, which are broadcast against each other and flattened."""
        days, steps = (np.array(index, dtype=np.int64).ravel() for index in np.broadcast_arrays(day, step))
        for name, index, size in (("day", days, len(self)), ("step", steps, self.steps)):
            if index.size and not 0 <= index.min() <= index.max() < size:
                raise IndexError(f"A {name} index must be from 0 to {size - 1}.")
        profiles = (self.load_kw, self.load_kvar, self.available_kw)
        return Conditions(days, steps, *(profile.at(days, steps) for profile in profiles))
