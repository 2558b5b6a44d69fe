"""From third-party files to a report, with the commands that a user would type."""

import shutil
import stat

import pandas as pd
import pytest

from tests.command_line import distgrid

pytestmark = pytest.mark.slow

MASTERS = [
    "ieee34/ieee34Mod2.dss",
    "european_lv/Master.dss",
    "ieee_nev/NEVMASTER.DSS",
    "epri_ckt5/Master_ckt5.dss",
    "epri_j1/Master_withPV.dss",
    "ieee8500/Master.dss",
]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def succeed(*words):
    ran = distgrid(*words)
    assert ran.code == 0, ran.err
    print(ran.out)
    return " ".join(ran.out.split())


def bench(case, out):
    succeed("bench", case, "--methods", "none,ieee1547,voltvar", "--out", out)
    results = pd.read_csv(out / "results.csv").query("split == 'test'").set_index("method")
    assert results.loc[["none", "ieee1547"], "status"].tolist() == ["ok", "ok"]
    assert results.loc["voltvar", "status"] in ("ok", "infeasible")
    return results, (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("master", MASTERS)
def test_a_feeder_in_a_read_only_folder_goes_from_init_to_a_report(tmp_path, reference_data, master):
    source = reference_data / "feeders" / master
    folder = shutil.copytree(source.parent, tmp_path / "Réseau électrique Süd")
    for path in (*folder.rglob("*"), folder):
        path.chmod(path.stat().st_mode & ~(stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH))
    before, case = contents(folder), tmp_path / "mes études" / "case.toml"
    succeed("init", folder / source.name, "--out", case)
    assert "every node agrees with OpenDSS" in succeed("check", case)
    results, _ = bench(case, tmp_path / "résultats")
    assert results.loc["none", "failed_steps"] < 0.01 * results.loc["none", "steps"]
    assert contents(folder) == before  # which also holds for a user who may write anywhere


def test_the_year_of_ausgrid_goes_from_init_to_a_report(tmp_path, reference_data):
    data, case = reference_data / "recorded/ausgrid_home_2011-2012.csv", tmp_path / "case.toml"
    words = ["init", reference_data / "feeders/ieee13/IEEE13Nodeckt.dss", "--load", data, "--pv", data, "--out", case]
    assert "--load-unit kW" in distgrid(*words).err
    succeed(*words, "--load-unit", "kW", "--pv-unit", "kW")
    results, report = bench(case, tmp_path / "results")
    assert results.loc["none", "days"] == 37  # the tenth that init keeps for testing
    assert "366 days from 2011-07-01 to 2012-06-30" in report


@pytest.mark.parametrize("pv", [None, "srrl_ghi_2023-06.csv"])
def test_the_one_day_of_smart_star_gives_a_case_with_no_options(tmp_path, reference_data, pv):
    recorded, case = reference_data / "recorded", tmp_path / "case.toml"
    sun = ["--pv", recorded / pv] if pv else []
    succeed("init", "ieee123", "--load", recorded / "smartstar_2011-04-02_kw.csv.gz", *sun, "--out", case)
    assert "too few days to split" in succeed("check", case)
    succeed("bench", case, "--methods", "none", "--out", tmp_path / "results")
