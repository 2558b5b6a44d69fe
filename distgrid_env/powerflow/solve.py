"""The power flow of a feeder by itself."""

from functools import lru_cache

from numpy.typing import ArrayLike

from distgrid_env.errors import InputError
from distgrid_env.feeder.model import Feeder
from distgrid_env.powerflow.grid import TOLERANCE, Grid
from distgrid_env.powerflow.result import PowerFlow


def solve_power_flow(
    feeder: Feeder,
    *,
    load_kw: ArrayLike | None = None,
    load_kvar: ArrayLike | None = None,
    tol: float = TOLERANCE,
    threads: int = 1,
) -> PowerFlow:
    """Solve one AC power flow for each row of loads.

    Args:
        feeder: from `load_feeder`.
        load_kw, load_kvar: (rows, loads) or (loads,), in the order of `feeder.load_names`: the power drawn at 1 pu,
            taken as given. The feeder's own if omitted.
        tol: the iteration stops when no load's voltage moves by more than this, in pu.
        threads: how many threads share the rows. The results do not depend on it.

    A row beyond voltage collapse is marked in `converged` and holds NaN; the others are unaffected.
    """
    if not isinstance(feeder, Feeder):
        raise InputError(f"Expected a feeder, but got {feeder!r}. Open it with load_feeder first.")
    return _grid(feeder).solve(load_kw=load_kw, load_kvar=load_kvar, tol=tol, threads=threads)


@lru_cache(maxsize=8)
def _grid(feeder: Feeder) -> Grid:
    return Grid(feeder)
