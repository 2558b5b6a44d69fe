"""Ten times the days or the meters should cost `read_meters` about ten times the time.

    python benchmarks/meter_scaling.py            # wide and long CSV, beside pandas.read_csv
    python benchmarks/meter_scaling.py --full     # a year of minutes for 1,000 meters: a 3 GB scratch file

The peer only parses the file and its stamps. Times are CPU seconds.
"""

import argparse
import functools
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from distgrid_env.scenarios.meters import read_meters


def write_file(path: Path, shape: str, meters: int, days: int, step_minutes: int) -> None:
    """The same day of random readings under each date, which is quick to write and no easier to read."""
    clocks = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, 1440, step_minutes)]
    kw = np.random.default_rng(0).uniform(0.1, 5, (len(clocks), meters)).round(3)
    day = pd.DataFrame(kw, pd.Index([f"DATE {clock}" for clock in clocks], name="time")).add_prefix("m")
    table = (
        day.add_suffix("_kw") if shape == "wide" else day.melt(var_name="meter", value_name="kw", ignore_index=False)
    )
    header, rows = table.to_csv(lineterminator="\n").split("\n", 1)
    with path.open("w") as file:
        file.write(header + "\n")
        for date in pd.date_range("2020-01-01", periods=days).strftime("%Y-%m-%d"):
            file.write(rows.replace("DATE", date))


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def scaling(path: Path) -> None:
    print(f"{'shape':5} {'meters':>6} {'days':>5} {'MB':>5} {'seconds':>8} {'growth':>7} {'over pandas':>12}")
    for shape, meters, days in [("wide", 200, 100), ("long", 100, 36)]:
        base = None
        for size in [(meters, days), (meters, 10 * days), (10 * meters, days)]:
            write_file(path, shape, *size, step_minutes=15)
            ours = cpu_seconds(functools.partial(read_meters, path, kind="load"), repeats=2)
            peer = cpu_seconds(functools.partial(pd.read_csv, path, parse_dates=["time"]), repeats=2)
            base = base or ours
            megabytes = path.stat().st_size / 1e6
            print(
                f"{shape:5} {size[0]:6} {size[1]:5} {megabytes:5.0f} {ours:8.2f} {ours / base:7.1f} {ours / peer:12.2f}"
            )


def full_size(path: Path) -> None:
    write_file(path, "wide", 1000, 365, step_minutes=1)
    seconds = cpu_seconds(functools.partial(read_meters, path, kind="load"), repeats=1)
    print(f"1,000 meters, 365 days, 1 minute, {path.stat().st_size / 1e9:.1f} GB of CSV: {seconds:.0f} s")
    if sys.platform != "win32":
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        print(f"Peak memory: {peak / 1e9:.1f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--full", action="store_true", help="read a year of minutes for 1,000 meters")
    run = full_size if parser.parse_args().full else scaling
    with tempfile.TemporaryDirectory() as folder:
        run(Path(folder) / "meters.csv")


if __name__ == "__main__":
    main()
