"""`distgrid bench` beside a checkout of an earlier commit, from one case file, on every core. speed.py runs this."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from timing import row

HERE = Path(__file__).parents[1]


def case_text(master, step_minutes=15):
    """The feeder's own controls act, and half of its loads have PV of their own size."""
    return (
        f'[feeder]\nmaster = "{Path(master).as_posix()}"\n[[inverters]]\nload_share = 0.5\nkw_per_load_kw = 1.0\n'
        f"[days]\nstep_minutes = {step_minutes}\n[devices]\nown_controls = true\n"
    )


def _bench(checkout, case, most_s=None):
    """The seconds on the wall and on the processors, and the results, which are None if it was stopped."""
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    environment["PYTHONPATH"] = os.pathsep.join([str(checkout), *filter(None, [os.environ.get("PYTHONPATH")])])
    with tempfile.TemporaryDirectory() as folder:
        words = ["-m", "distgrid_bench", "bench", case, "--methods", "none,ieee1547,voltvar", "--out", f"{folder}/out"]
        start, used = time.perf_counter(), sum(os.times()[2:4])
        try:
            options = {"cwd": checkout, "env": environment, "capture_output": True, "text": True, "timeout": most_s}
            subprocess.run([sys.executable, *words], check=True, **options)
            results = pd.read_csv(f"{folder}/out/results.csv")
        except subprocess.TimeoutExpired:
            results = None
        except subprocess.CalledProcessError as error:
            raise SystemExit(f"bench failed in {checkout}: {error.stderr}") from None
        return time.perf_counter() - start, sum(os.times()[2:4]) - used, results


def bench_beside(release, name, master, step_minutes, patience):
    """The earlier commit is stopped after `patience` times our time, and the ratio is then a lower bound."""
    with tempfile.TemporaryDirectory() as folder:
        small, case = Path(folder, "small.toml"), Path(folder, "case.toml")
        small.write_text(case_text("ieee13", 60), encoding="utf-8")
        case.write_text(case_text(master, step_minutes), encoding="utf-8")
        for checkout in (HERE, release):
            _bench(checkout, small)  # so that neither compiles in the race
        ours_s, *ours = _bench(HERE, case)
        theirs_s, *theirs = _bench(release, case, patience and patience * ours_s)
    row(
        f"`bench` of three methods, {name}, {step_minutes} minutes",
        "the earlier commit",
        1e6 * ours_s,
        1e6 * theirs_s,
        floor=4,
    )
    for label, (used_s, results) in (("ours", ours), ("the earlier commit", theirs)):
        if results is None:
            print(f"  {label} was stopped after {used_s:.0f} processor seconds, so the ratio is a lower bound")
            continue
        tested = results[results["split"] == "test"]
        rates = zip(tested["method"], tested["status"], tested["voltage_violation"], strict=True)
        print(
            f"  {label}, in {used_s:.0f} processor seconds, on the test days:",
            ", ".join(f"{method} {status} {rate:.5f}" for method, status, rate in rates),
        )
