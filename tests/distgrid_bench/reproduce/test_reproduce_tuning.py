import pandas as pd
import pytest

from distgrid_bench.reproduce.tuning import run


def test_a_small_run_writes_every_row_and_is_repeatable(tmp_path):
    sizes = {"replications": 1, "tuning_samples": 1000, "test_samples": 2000}
    table = run(tmp_path, **sizes)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), run(tmp_path / "again", **sizes))
    assert len(table.drop_duplicates(["constraint", "errors", "budget"])) == 12
    assert (table["violation_in"] <= table["budget"]).all()
    assert (tmp_path / "tuning.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_full_run_matches_table_one(tmp_path):
    table = run(tmp_path)
    gaussian = table[table["errors"] == "gaussian"]
    assert list(gaussian["cost"]) == pytest.approx(list(gaussian["paper_cost"]), rel=1e-3)
    assert list(gaussian["safety_factor"]) == pytest.approx(list(gaussian["paper_safety_factor"]), abs=0.06)
    assert list(table["violation_out"]) == pytest.approx(list(table["budget"]), rel=0.1)
