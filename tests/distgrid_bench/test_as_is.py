"""`as-is` is what the others are compared with, wherever it differs from `none`."""

import pandas as pd
import pytest

from tests.command_line import distgrid
from tests.opendss import NETWORKS
from tests.opendss_days import case_on


@pytest.mark.parametrize(("name", "baseline"), [("pv_power_factor_dropped", "as-is"), ("export_csvfile_shape", "none")])
@pytest.mark.usefixtures("blank_pictures")
def test_it_is_the_baseline_where_the_files_ask_for_reactive_power(name, baseline, tmp_path):
    case_on(NETWORKS / "days" / f"{name}.dss", tmp_path)
    ran = distgrid("bench", tmp_path / "case.toml", "--methods", "none,as-is,ieee1547", "--out", tmp_path / "out")
    assert ran.code == 0, ran.err
    results = pd.read_csv(tmp_path / "out/results.csv").query("split == 'test'").set_index("method")
    assert set(results.compared_with) == {baseline}
    assert results.voltage_violation["as-is"] == 0
    assert results.voltage_violation["none"] == pytest.approx(4 / 24 * (baseline == "as-is"))


def test_a_warning_is_printed_once(tmp_path):
    case_on(NETWORKS / "days/storage_discharges_for_ever.dss", tmp_path)
    ran = distgrid("bench", tmp_path / "case.toml", "--methods", "none,as-is", "--out", tmp_path / "out")
    assert ran.err.count("StorageControllers are left out") == 1
