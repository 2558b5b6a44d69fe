import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import distgrid_env as dg
from tests.own_files import NAMEPLATE_KVAR, NAMEPLATE_KW, by_day, loads, open_case, sun, table

KW, SUN = by_day(loads()), by_day(sun())[..., 0]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return open_case(tmp_path_factory.mktemp("case"))


def test_arrays_are_taken_as_given_and_copied(case):
    kw = KW.copy()
    given = case.with_days(load_kw=kw, pv_pu=SUN)
    kw[:] = 0
    assert_array_equal(table(given, "load_kw"), KW)
    assert_allclose(table(given, "load_kvar"), KW * NAMEPLATE_KVAR / NAMEPLATE_KW)
    assert_allclose(table(given, "available_kw"), SUN[..., None] * NAMEPLATE_KW)
    assert sorted(np.concatenate(list(given.splits.values()))) == list(range(20))


def test_given_days_outlive_a_change_of_settings(case):
    shares = by_day(sun("abc"))
    given = case.with_days(load_kw=KW, load_kvar=-KW, pv_pu=shares).with_settings(pv={"scale": 3})
    assert_array_equal(table(given, "load_kvar"), -KW)
    assert_allclose(table(given, "available_kw"), 3 * shares * NAMEPLATE_KW)


def test_dates_with_a_time_zone_stay_local(case):
    dates = pd.date_range("2024-03-01", periods=20, tz="Asia/Tokyo")
    assert str(case.with_days(load_kw=KW, pv_pu=SUN, dates=dates).days.dates[0]) == "2024-03-01"


def test_tables_give_what_the_same_arrays_give(case):
    kw = loads()[["cleo", "anna", "bert"]].rename(columns=str.upper)
    given = case.with_days(load_kw=kw, load_kvar=kw / 7, pv_pu=sun()["pv"].rename(None))
    arrays = case.with_days(load_kw=KW, load_kvar=KW / 7, pv_pu=SUN)
    for quantity in ("load_kw", "load_kvar", "available_kw"):
        assert_allclose(table(given, quantity), table(arrays, quantity), rtol=1e-6)
    assert str(given.days.dates[0]) == "2024-05-20"


def test_columns_named_by_numbers_match_loads_named_by_numbers():
    case = dg.load_case("ieee13").with_settings(days={"step_minutes": 60})
    kw = loads([int(name) if name.isdigit() else name for name in case.feeder.load_names])
    assert_allclose(table(case.with_days(load_kw=kw, pv_pu=sun()), "load_kw"), by_day(kw), rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"load_kw": KW[:, :12]}, r"\(days, 24 steps, 3 loads\)"),
        ({"load_kw": "many"}, "array of numbers"),
        ({"load_kw": np.where(np.arange(3) == 2, np.nan, KW)}, r"load_kw\[0, 0, 2\] is not a finite"),
        ({"load_kvar": KW[:5]}, "load_kvar has shape"),
        ({"pv_pu": SUN[:5]}, r"must be \(20, 24\) or \(20, 24, 3\)"),
        ({"pv_pu": 100 * SUN}, "share of each inverter's kW"),
        ({"pv_pu": sun()}, "all as arrays"),
        ({"load_kw": loads(), "pv_pu": 100 * sun()}, "share of each inverter's kW"),
        ({"load_kw": loads().reset_index(drop=True), "pv_pu": sun()}, "load_kw: .* no column of time stamps"),
        ({"dates": ["2024-01-01"] * 20}, "rising order"),
        ({"dates": ["soon"] * 20}, "dates must be like"),
    ],
)
def test_days_that_do_not_fit_say_why(case, changes, message):
    with pytest.raises(dg.DataError, match=message):
        case.with_days(**{"load_kw": KW, "pv_pu": SUN} | changes)
