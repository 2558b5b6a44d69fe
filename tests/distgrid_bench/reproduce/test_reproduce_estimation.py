import pandas as pd
import pytest

from distgrid_bench.reproduce.estimation import run


def test_a_small_run_writes_the_table_and_the_figures(tmp_path):
    table = run(tmp_path, days=1, step_minutes=60)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), table)
    assert list(table["method"]) == ["none", "certain", "estimation"]
    assert {"voltage_violation", "curtailed_kwh", "infeasible_steps"} <= set(table)
    for name in ("voltages", "taps", "power"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_only_the_covariance_keeps_every_node_within_its_budget(tmp_path):
    table = run(tmp_path).set_index("method")
    assert (table["days"] >= 20).all()
    assert table.loc["estimation", "voltage_violation"] <= 0.05
    assert table.loc[["none", "certain"], "voltage_violation"].min() > 0.05
