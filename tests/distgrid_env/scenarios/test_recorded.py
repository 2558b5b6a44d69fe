from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

from distgrid_env.scenarios.recorded import household_load, pv_output, turbine_output, wind_output


def on_summer_time(dates, zone):
    noons = (pd.DatetimeIndex(dates) + pd.Timedelta(hours=12)).tz_localize(zone)
    return np.array([bool(noon.dst()) for noon in noons])


@pytest.mark.parametrize(
    ("read", "days", "step_minutes", "largest"),
    [(household_load, 1340, 1, 11.122), (pv_output, 904, 15, 3368 / 3400), (wind_output, 358, 10, 1)],
)
def test_a_recording_is_whole_days_in_date_order(read, days, step_minutes, largest):
    recorded = read()
    assert recorded.step_minutes == step_minutes
    assert recorded.values.shape == (days, 1440 // step_minutes)
    assert (recorded.dates.shape, recorded.dates.dtype) == ((days,), "datetime64[D]")
    assert (recorded.dates[1:] > recorded.dates[:-1]).all()
    assert recorded.values.min() >= 0
    assert recorded.values.max() == pytest.approx(largest)


@pytest.mark.parametrize("read", [household_load, pv_output, wind_output])
def test_a_recording_is_read_once_and_cannot_be_changed(read):
    assert read() is read()
    for array in (read().values, read().dates):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = array[1]


def test_the_recordings_take_under_three_megabytes():
    folder = files("distgrid_env.data")
    assert sum(len((folder / f"{name}.npz").read_bytes()) for name in ("load", "pv", "wind")) < 3e6


def test_no_load_day_holds_a_stretch_copied_from_the_day_before():
    load = household_load()
    repeats = (load.values[1:] == load.values[:-1]).reshape(-1, 48, 30)
    assert not repeats.all(axis=2).any()
    assert np.datetime64("2007-04-29") not in load.dates  # the meter was off all day


def test_the_house_wakes_at_the_same_clock_time_in_summer_and_winter():
    load = household_load()
    summer = on_summer_time(load.dates, "Europe/Paris")
    for season in (summer, ~summer):
        typical_kw = np.median(load.values[season & np.is_busday(load.dates)], axis=0)
        assert 6.5 < np.argmax(typical_kw > 1) / 60 < 7


def test_the_middle_of_the_pv_day_moves_with_the_wall_clock():
    pv = pv_output()
    lit = pv.values > 0.001
    middle_h = (lit.argmax(axis=1) + 96 - lit[:, ::-1].argmax(axis=1)) / 8
    summer = on_summer_time(pv.dates, "America/Denver")
    # Golden lies on its time zone's meridian, so the sun is highest near 12:00 standard time.
    assert np.median(middle_h[summer]) == pytest.approx(13, abs=0.2)
    assert np.median(middle_h[~summer]) == pytest.approx(12, abs=0.2)


def test_pv_is_dark_at_night_and_seldom_clipped():
    output = pv_output().values
    assert not output[:, :16].any()
    assert not output[:, 88:].any()
    assert output.max() < 1


def test_the_turbine_starts_saturates_and_cuts_out():
    speeds = np.array([0, 3, 6, 12, 24.9, 25, 40])
    np.testing.assert_allclose(turbine_output(speeds), [0, 0, 1 / 9, 1, 1, 0, 0])
