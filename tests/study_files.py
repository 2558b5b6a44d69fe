"""A small study on a user's own feeder and meter data."""

import shutil

import numpy as np
import pandas as pd

from distgrid_env.data import DATA_DIR

CASE = """
[feeder]
master = "feeder.dss"
taps = { reg1 = 2, reg2 = 0, reg3 = 2 }

[[inverters]]
buses = ["611.3", "652.1", "675.2"]
kw = 150

[days]
step_minutes = 60

[load]
file = "meters.csv"
peak = 0.6
"""
STUDY = """
cases = ["mine.toml"]
methods = ["none", "ieee1547"]
budgets = [0.02, 0.3]
pv_scales = [1, 8]
seeds = [0, 1]
resplit = true
"""
RUNS = 16


def write_study(folder, study=STUDY):
    folder.mkdir(exist_ok=True)
    shutil.copy(DATA_DIR / "feeders" / "ieee13.dss", folder / "feeder.dss")
    times = pd.date_range("2024-05-01", periods=20 * 24, freq="h", name="time")
    loads = np.random.default_rng(0).uniform(1, 3, (len(times), 3))
    pd.DataFrame(loads, index=times, columns=["a_kw", "b_kw", "c_kw"]).to_csv(folder / "meters.csv")
    (folder / "mine.toml").write_text(CASE)
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"


def without_times(table):
    return table.drop(columns="train_seconds")
