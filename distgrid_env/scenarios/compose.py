"""Compose a case's days from recordings."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from distgrid_env.arrays import BoolArray, FloatArray, IntArray
from distgrid_env.feeder.model import Feeder
from distgrid_env.scenarios.day_settings import DaySettings
from distgrid_env.scenarios.days import Days, Profiles
from distgrid_env.scenarios.recorded import RecordedDays, household_load, pv_output, wind_output
from distgrid_env.scenarios.resample import resample
from distgrid_env.scenarios.settings import CaseSettings
from distgrid_env.scenarios.splits import SPLITS, season_of, split_days

PEAK_PERCENTILE = 99
_PEAK_SAMPLE = 32  # all loads draw on one pool, so this many give the percentile for all


def compose_days(
    settings: CaseSettings, folder: Path, feeder: Feeder, rated_kw: FloatArray, is_wind: BoolArray
) -> Days:
    """One day for each recorded day of sun, with the loads and the wind drawn from the same season."""
    timing = settings.days
    sun = pv_output()
    splits = split_days(sun.dates, settings.split)

    houses = household_load()
    shape = (len(feeder.load_names), settings.load.houses)
    picks = draw_in_season(sun.dates, splits, houses.dates, shape, settings, stream=0)
    pool = _pool(houses, timing)
    peak = (
        np.percentile(pool[:, picks[splits["train"], :_PEAK_SAMPLE]].mean(axis=-1), PEAK_PERCENTILE)
        if shape[0]
        else 1.0
    )
    pool = pool[timing.window] * (settings.load.peak / peak)
    load_kw = Profiles(pool, picks, feeder.load_kw)

    pool = _pool(sun, timing)[timing.window]
    picks = np.repeat(np.arange(len(sun.dates))[:, None, None], len(rated_kw), axis=1)
    if is_wind.any():
        wind = wind_output()
        picks[:, is_wind] = pool.shape[1] + draw_in_season(sun.dates, splits, wind.dates, (1, 1), settings, stream=1)
        pool = np.hstack([pool, _pool(wind, timing)[timing.window]])
    return Days(
        dates=sun.dates,
        minutes=np.arange(0, 1440, timing.step_minutes)[timing.window],
        step_minutes=timing.step_minutes,
        load_kw=load_kw,
        load_kvar=Profiles(load_kw.pool, load_kw.picks, feeder.load_kvar),
        available_kw=Profiles(pool, picks, rated_kw),
    )


def draw_in_season(
    dates: NDArray[np.datetime64],
    splits: Mapping[str, IntArray],
    recorded_dates: NDArray[np.datetime64],
    shape: tuple[int, int],
    settings: CaseSettings,
    *,
    stream: int,
) -> IntArray:
    """For each day, `shape` indices of recorded days, from its own season where the recording has any.

    A random split draws on one pool, which keeps days exchangeable. Other splits share no recorded day.
    """
    everything = np.arange(len(recorded_dates))
    shared = settings.split.by == "random"
    pools = dict.fromkeys(SPLITS, everything) if shared else split_days(recorded_dates, settings.split)
    chance = np.random.default_rng([settings.days.seed, stream]).random((len(dates), *shape), dtype=np.float32)
    picks = np.zeros(chance.shape, dtype=np.uint32)
    for name, days in splits.items():
        pool = pools[name] if len(pools[name]) else everything
        for season in range(4):
            alike = pool[season_of(recorded_dates[pool]) == season]
            choices = alike if len(alike) else pool
            these = days[season_of(dates[days]) == season]
            picks[these] = choices[np.minimum((chance[these] * len(choices)).astype(int), len(choices) - 1)]
    return picks


def _pool(recorded: RecordedDays, timing: DaySettings) -> FloatArray:
    return resample(recorded.values, recorded.step_minutes, timing.step_minutes).T
