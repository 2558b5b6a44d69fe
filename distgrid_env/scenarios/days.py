"""Days of load and generation, built on demand from a pool of recordings."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from distgrid_env.arrays import BoolArray, FloatArray, IntArray
from distgrid_env.compiled import kernel
from distgrid_env.errors import InputError
from distgrid_env.scenarios.repeats import Distinct, Recording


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
        return self._scaled(self.scale[None], day, step)[0]

    def beside(self, other: "Profiles", day: IntArray, step: IntArray) -> tuple[FloatArray, FloatArray]:
        """Its own `at` and the other's. Where both follow the same recordings, those are read once."""
        if other.pool is not self.pool or other.picks is not self.picks:
            return self.at(day, step), other.at(day, step)
        own, others = self._scaled(np.array([self.scale, other.scale]), day, step)
        return own, others

    def _scaled(self, scales: FloatArray, day: IntArray, step: IntArray) -> FloatArray:
        values = np.empty((len(scales), len(day), len(self.scale)))
        _gather(self.pool, self.picks, scales * (1.0 / self.picks.shape[2]), day, step, values)
        return values

    def mean(self, days: IntArray) -> FloatArray:
        """Each unit's, over these days."""
        return self.pool.mean(axis=0, dtype=float)[self.picks[days]].mean(axis=(0, 2)) * self.scale


@kernel
def _gather(
    pool: FloatArray, picks: IntArray, scales: FloatArray, day: IntArray, step: IntArray, out: FloatArray
) -> None:
    fours = picks.shape[2] // 4 * 4
    for row in range(len(day)):
        recorded, chosen, totals = pool[step[row]], picks[day[row]], out[0, row]
        totals[:] = 0.0
        for draw in range(0, fours, 4):  # a loop over so few draws would cost more than its sums
            for unit in range(len(totals)):
                a, b, c, d = chosen[unit, draw], chosen[unit, draw + 1], chosen[unit, draw + 2], chosen[unit, draw + 3]
                totals[unit] = totals[unit] + recorded[a] + recorded[b] + recorded[c] + recorded[d]
        for draw in range(fours, picks.shape[2]):
            for unit in range(len(totals)):
                totals[unit] += recorded[chosen[unit, draw]]
        for table in range(len(scales) - 1, -1, -1):  # the first holds the totals until last
            for unit in range(len(totals)):
                out[table, row, unit] = totals[unit] * scales[table, unit]


@dataclass(frozen=True, eq=False)
class Conditions:
    """What a controller cannot choose, with a row for each step."""

    day: IntArray
    step: IntArray
    load_kw: FloatArray  # (rows, loads)
    load_kvar: FloatArray
    available_kw: FloatArray  # (rows, inverters)
    generation: FloatArray | None = None
    """The kW and then the kvar of the feeder's own generators, PV and storage. None where they never change."""
    source_scale: FloatArray | None = None  # (rows, 1), a multiple of the source's own voltage
    obeying: FloatArray | None = None  # (rows, inverters): 0 for one that ignores its settings on the day, or else 1

    def __len__(self) -> int:
        return len(self.day)

    def __getitem__(self, rows: slice | IntArray) -> "Conditions":
        tables = {name: table[rows] for name, table in self.tables.items() if table is not None}
        return Conditions(self.day[rows], self.step[rows], **tables)

    @property
    def tables(self) -> dict[str, Any]:
        """As `Grid.solve` takes them."""
        names = ("load_kw", "load_kvar", "available_kw", "generation", "source_scale", "obeying")
        return {name: getattr(self, name) for name in names}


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
    generation: Profiles | None = None
    shape_day: IntArray | None = None  # (days,), the day of the feeder's own shapes that each one takes
    sun: Profiles | None = None  # before the limits of the feeder's own PV, for all the plants of `with_other_pv`
    recordings: tuple[Recording, ...] = ()  # the user's own, which the days may repeat
    source_scale: FloatArray | None = None  # (days, steps)
    obeying: BoolArray | None = None  # (days, inverters)

    def __len__(self) -> int:
        return len(self.dates)

    @property
    def steps(self) -> int:
        return len(self.minutes)

    def distinct(self, days: IntArray) -> Distinct:
        """How many of these days have recordings of their own."""
        counts = (Distinct(len(days), recording.distinct(days), recording.what) for recording in self.recordings)
        return min(counts, key=lambda count: count.recorded, default=Distinct(len(days), len(days)))

    def at(self, day: IntArray | int, step: IntArray | int) -> Conditions:
        """The conditions at day and step indices, which are broadcast against each other and flattened."""
        days, steps = (np.array(index, dtype=np.int64).ravel() for index in np.broadcast_arrays(day, step))
        for name, index, size in (("day", days, len(self)), ("step", steps, self.steps)):
            if index.size and not 0 <= index.min() <= index.max() < size:
                raise IndexError(f"A {name} index must be from 0 to {size - 1}.")
        (load_kw, load_kvar), sun = self.load_kw.beside(self.load_kvar, days, steps), self.available_kw.at(days, steps)
        generation = None if self.generation is None else self.generation.at(days, steps)
        source_scale = None if self.source_scale is None else self.source_scale[days, steps, None]
        obeying = None if self.obeying is None else self.obeying[days].astype(float)
        return Conditions(days, steps, load_kw, load_kvar, sun, generation, source_scale, obeying)


MINUTES_PER_DAY = 1440


def steps_per_day(step_minutes: float) -> int:
    """The number of steps in a day, which must be whole."""
    steps = MINUTES_PER_DAY / step_minutes if step_minutes > 0 else 0.0
    if not 1 <= steps < math.inf or not math.isclose(steps, round(steps), rel_tol=1e-9):
        raise InputError(f"A step of {step_minutes:g} minutes does not divide a day. Try 1, 5, 15, 30 or 60.")
    return round(steps)


def resample(values: ArrayLike, from_minutes: float, to_minutes: float) -> FloatArray:
    """The mean of `values` over each new interval. The last axis holds one whole day.

    A value is the mean over its own interval, so a finer step repeats it and energy is conserved. A NaN spoils only
    the intervals that overlap it. float32 stays float32, and the result is always a new array.
    """
    old, new = steps_per_day(from_minutes), steps_per_day(to_minutes)
    series = np.asarray(values)
    if series.shape[-1:] != (old,):
        raise InputError(
            f"A day at {from_minutes:g} minutes has {old} values, but the array's shape is {series.shape}."
        )
    dtype = np.float32 if series.dtype == np.float32 else np.float64
    if new % old == 0:
        return np.repeat(series.astype(dtype, copy=False), new // old, axis=-1)
    if old % new == 0:
        return series.reshape(*series.shape[:-1], new, old // new).mean(axis=-1, dtype=np.float64).astype(dtype)
    # Cut the day at the edges of both grids, in whole ticks of 1 / (old * new) of a day.
    edges = np.union1d(np.arange(old + 1) * new, np.arange(new + 1) * old)
    pieces = series[..., edges[:-1] // new] * (np.diff(edges) / old)
    return np.add.reduceat(pieces, np.searchsorted(edges, np.arange(new) * old), axis=-1).astype(dtype)
