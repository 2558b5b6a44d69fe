import numpy as np
import pandas as pd
import pytest

from distgrid_bench.reproduce.robust import run


def check_findings(table, test_samples):
    excess = (table["violation_out"] - table["budget"]) / np.sqrt(table["budget"] / test_samples)  # in standard errors
    method, top = table["method"], table["shift"] == 1
    assert (table["status"] == "solved").all()
    assert excess[method == "robust"].max() < 3.5
    assert excess[(method == "robust") & top].min() > -3.5  # and it is no more careful than it must be
    assert excess[(method == "gaussian") & top].min() > 5
    assert table.loc[method == "deterministic", "violation_out"].min() > 0.45
    cost = table.pivot_table(index=["budget", "significance"], columns="method", values="cost")
    assert ((cost["deterministic"] < cost["gaussian"]) & (cost["gaussian"] < cost["robust"])).all()


def test_only_the_robust_form_keeps_its_budget_at_the_top_of_the_interval(tmp_path):
    table = run(tmp_path, budgets=[0.05], significances=[0.05], test_samples=20_000)
    check_findings(table, 20_000)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), table)
    assert {path.name for path in tmp_path.glob("*.png")} == {"budgets.png", "shifts.png"}


def test_an_infeasible_form_gets_rows_that_say_so(tmp_path):
    table = run(tmp_path, budgets=[0.01], significances=[0.001], samples=3, test_samples=100)
    assert set(table.loc[table["method"] == "robust", "status"]) == {"infeasible"}


@pytest.mark.slow
def test_the_findings_hold_across_the_full_study(tmp_path):
    check_findings(run(tmp_path), 200_000)
