"""Change the step of whole days without changing their energy."""

import math

import numpy as np
from numpy.typing import ArrayLike

from distgrid_env.arrays import FloatArray
from distgrid_env.errors import InputError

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
