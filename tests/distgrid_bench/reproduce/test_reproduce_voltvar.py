import numpy as np
import pandas as pd
import pytest

import distgrid_env as dg
from distgrid_bench.reproduce import voltvar
from distgrid_env.errors import DataError


def assert_every_pair_is_met(table):
    assert list(zip(table.voltage_budget, table.unbalance_budget, strict=True)) == list(voltvar.PAPER)
    assert (table.voltage_violation <= table.voltage_budget).all()
    assert (table.unbalance_violation <= table.unbalance_budget).all()


def write_homes(path, mean_kw):
    stamps = pd.Index(1301702400 + 60 * np.arange(1440), name="unix_ts")
    kw = mean_kw * np.random.default_rng(0).uniform(0.5, 1.5, (1440, 5))
    pd.DataFrame(kw, stamps).add_prefix("b").add_suffix("_kw").to_csv(path)
    return path


def test_a_short_run_meets_every_pair_and_writes_its_files(tmp_path):
    assert_every_pair_is_met(voltvar.run(tmp_path, steps=48, days=20))
    assert len(pd.read_csv(tmp_path / "table.csv")) == 5
    assert {path.name for path in tmp_path.glob("*.png")} == {"histograms.png", "curves.png", "history.png"}


@pytest.mark.slow
def test_a_file_of_homes_gives_the_paper_s_150_samples_at_three_times_nominal_load(tmp_path):
    case = dg.load_case("ieee37")
    samples = voltvar.smartstar_samples(case, write_homes(tmp_path / "homes.csv", 1.0), seed=0).at(np.arange(150), 0)
    assert 2.5 < (samples.load_kw[:120] / case.feeder.load_kw).max() <= 3 + 1e-6
    assert np.ptp(samples.available_kw[:, 0]) > 0.3 * case.inverters.kw[0]
    with pytest.raises(DataError, match="looks like a home"):
        voltvar.smartstar_samples(case, write_homes(tmp_path / "works.csv", 40.0), seed=0)


@pytest.mark.slow
def test_all_five_pairs_are_met_on_the_bundled_days(tmp_path):
    table = voltvar.run(tmp_path)
    assert_every_pair_is_met(table)
    assert table.losses_kw[0] < table.losses_kw[4]


@pytest.mark.slow
def test_all_five_pairs_are_met_on_the_smart_star_day(tmp_path, reference_data):
    assert_every_pair_is_met(
        voltvar.run(tmp_path, smartstar=reference_data / "recorded/smartstar_2011-04-02_kw.csv.gz")
    )
