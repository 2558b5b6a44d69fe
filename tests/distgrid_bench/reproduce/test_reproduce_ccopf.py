import pandas as pd
import pytest

from distgrid_bench.reproduce.ccopf import run


def test_a_small_run_writes_a_row_for_each_fit_and_the_figures(tmp_path):
    table = run(tmp_path, replications=1, sample_days=(8,), test_days=5, step_minutes=60)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), table, check_dtype=False, rtol=1e-4)
    keys = ["method", "sampling", "samples", "capping", "inverter_budget"]
    assert len(table) == len(table.drop_duplicates(keys)) == 8
    solved = table[table["status"] == "ok"]
    assert len(solved) >= 4
    assert solved[["violation_out", "vuf_pct"]].notna().all(axis=None)
    assert (solved["violation_in"] <= 0.05).all()
    assert (solved.loc[solved["capping"], "overload_out"] == 0).all()
    assert {path.stem for path in tmp_path.glob("*.png")} == {"sampling", "margins", "violations", "capping"}


@pytest.mark.slow
def test_random_steps_generalise_better_than_whole_days(tmp_path):
    table = run(tmp_path, replications=4, sample_days=(2,), test_days=40)
    rates = table[~table["capping"]].groupby("sampling")["violation_out"]
    assert rates.mean()["random"] < rates.mean()["days"]
    assert rates.std()["random"] < rates.std()["days"]
