"""The tasks' stored reference scores, and a run's controllers beside them.

task_scores.csv has a row for each controller and seed. benchmarks/reference_table.py measures and writes it.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from distgrid_bench.trial import Trial
from distgrid_bench.wording import percent, with_margin
from distgrid_env import Case, Statistics, load_case
from distgrid_env.case.loading import task_named
from distgrid_env.evaluation.bound import paired_interval
from distgrid_env.scenarios.settings import block_of

FILE = Path(__file__).with_suffix(".csv")
BASELINE = "none"
FIGURES = ("reward", "objective", "voltage_violation", "voltage_bound", "outer_violation", "curtailed_kwh", "switches")
DIFFERENCE = ("reward_difference", "reward_difference_low", "reward_difference_high")
_VERDICTS = ("certified", "within", "over")


def task_of(case: Case) -> str | None:
    """The task that a case is, or None for any other case, a changed copy of a task's included."""
    task = task_named(case.name)
    same = task and not case.given_days and case.settings.model_dump() == load_case(task).settings.model_dump()
    return task if same else None


def unit_rewards(stats: Statistics) -> np.ndarray:
    """The reward a day on each independent unit: a day, or a block of days."""
    days = stats.case.days
    blocks = block_of(days.dates, stats.case.settings.split.block_days)[np.isin(days.dates, stats.days.index)]
    return stats.days["reward"].groupby(blocks).mean().to_numpy()


def stored_runs(task: str, file: Path = FILE) -> pd.DataFrame:
    """With the column "unit_rewards" as arrays."""
    runs = pd.read_csv(file).query("task == @task")
    return runs.assign(unit_rewards=[np.array(text.strip("[]").split(), dtype=float) for text in runs["unit_rewards"]])


def standings(task: str, trials: Sequence[Trial] = (), file: Path = FILE) -> pd.DataFrame:
    """The test days' scores of these trials and of the stored controllers, best first.

    A stored controller with several seeds has their mean figures, and the weakest of their verdicts. The difference is
    from the zero action, paired by day or by block, with its 95% interval.
    """
    runs = stored_runs(task, file)
    rows = [_of_seeds(str(name), seeds) for name, seeds in runs.groupby("method", sort=False)]
    baseline = next(row["unit_rewards"] for row in rows if row["method"] == BASELINE)
    ran = [trial for trial in trials if "test" in trial.statistics]
    rows = [row for row in rows if row["method"] not in {trial.name for trial in ran}]
    for trial in ran:
        stats = trial.statistics["test"]
        rows.append(
            {"method": trial.name, "status": trial.status, "verdict": trial.verdicts["test"], "sees": trial.sees}
            | {name: getattr(stats, name) for name in FIGURES}
            | {"unit_rewards": unit_rewards(stats), "message": ""}
        )
    for row in rows:
        row |= dict(zip(DIFFERENCE, paired_interval(row.pop("unit_rewards"), baseline), strict=True))
    return pd.DataFrame(rows).sort_values("reward", ascending=False, ignore_index=True)


def standings_in_words(case: Case, trials: Sequence[Trial]) -> list[tuple[str, ...]]:
    """Each one's name, source, verdict, voltage rate, reward and gain. There are none unless the case is a task."""
    rows: list[tuple[str, ...]] = []
    for row in standings(task, trials).to_dict("records") if (task := task_of(case)) else ():
        gain = "" if row["method"] == BASELINE else " ± ".join(with_margin(tuple(row[key] for key in DIFFERENCE)))
        source = "stored" if row["status"] == "stored" else "this run"
        rate, reward = percent(row["voltage_violation"]), f"{row['reward']:.1f}"
        rows.append((row["method"], source, row["verdict"], rate, reward, gain))
    return rows


def _of_seeds(name: str, seeds: pd.DataFrame) -> dict[str, Any]:
    notes = []
    if steps := int(seeds["training_steps"].max()):
        notes.append(f"{steps:,} steps")
    if len(seeds) > 1:
        notes.append(f"{len(seeds)} seeds, from {seeds['reward'].min():.1f} to {seeds['reward'].max():.1f}")
    elif steps:
        notes.append("1 seed")
    if len(verdicts := seeds["verdict"].value_counts()) > 1:
        notes.append(", ".join(f"{verdicts[word]} {word}" for word in _VERDICTS if word in verdicts))
    return {
        "method": name,
        "status": "stored",
        "verdict": max(seeds["verdict"], key=_VERDICTS.index),
        "sees": seeds["sees"].iloc[0],
        **seeds[list(FIGURES)].mean(),
        "unit_rewards": np.mean(list(seeds["unit_rewards"]), axis=0),
        "message": "; ".join(notes),
    }
