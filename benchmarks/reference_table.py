"""Rebuild the tasks' reference scores: distgrid_bench/task_scores.csv, and the tables of docs/tasks.md.

python benchmarks/reference_table.py [--tasks Vars13-v0,Street-v0] [--methods ppo,sac] [--resume] [--speed]

Each row is stored as soon as it is measured. --resume measures only those that are missing. --speed measures no score,
and prints the steps a second of each task's vector form.
"""

import argparse
import re
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

import distgrid_env as dg
import training
from distgrid_bench import task_scores
from distgrid_bench.trial import run_policy
from distgrid_bench.wording import percent, with_margin
from distgrid_env.data import TASKS
from distgrid_env.evaluation.bound import paired_interval
from distgrid_env.files import write_csv, write_text

PAGE = Path(__file__).parents[1] / "docs" / "tasks.md"
SEEDS = (0, 1, 2)
TRAINING_STEPS = {"ppo": 500_000, "sac": 60_000}
MPC = {"mpc-myopic": {"horizon_steps": 1}, "mpc": {}, "mpc-perfect": {"forecast": "perfect"}}
CONTROLLERS = {
    "Vars13-v0": ("none", "ieee1547", "voltvar", "oracle"),
    "Street-v0": ("none", "ieee1547", "mpc"),
    "Taps123-v0": ("none", "own-controls", *MPC),
    "Batteries-v0": ("none", "timer", *MPC),
    "Sensors123-v0": ("none", "ieee1547", "estimation", "mpc"),
}
PLANNERS = ("mpc", "mpc-perfect")


class Timer:
    """Charges from 10:00 to 15:00, and spreads the charge evenly over the hours of the day's highest price."""

    batched = True

    def prepare(self, case: dg.Case) -> None:
        self._read, self._batteries = (
            gym.make("distgrid_env/Feeder-v1", case=case).unwrapped.read,
            case.devices.batteries,
        )

    def describe_sight(self, case: dg.Case) -> str:
        return "the clock, the tariff and the charge"

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        hour, prices = np.rint(self._read(observations, "minute") / 60), self._read(observations, "price_per_kwh")
        stored_kwh, batteries = self._read(observations, "stored_kwh"), self._batteries
        dear_hours = np.cumprod(prices > 1.2 * prices.min(axis=1, keepdims=True), axis=1).sum(axis=1, keepdims=True)
        giving_kw = stored_kwh * batteries.efficiency / np.maximum(dear_hours, 1) * (dear_hours > 0)
        taking_kw = (batteries.kwh - stored_kwh) / batteries.efficiency / np.maximum(15 - hour, 1)
        return np.where((hour >= 10) & (hour < 15), -taking_kw, giving_kw) / batteries.kw


class OwnControls:
    """Does nothing, on a copy of the task whose taps are left to the feeder."""

    batched = True

    def describe_sight(self, case: dg.Case) -> str:
        return "each regulator's own voltage and current"

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return np.zeros((len(observations), 0))


def measure(task: str, name: str, seed: int) -> dict[str, object]:
    case, policy = dg.load_case(task), Timer()
    if name == "own-controls":
        devices = {"regulators": None, "capacitors": None, "own_controls": True}
        case, policy = case.with_settings(devices=devices, observation={"fields": None}), OwnControls()
    elif name in MPC:
        policy = training.train("mpc", case, options=MPC[name])
    elif name != "timer":
        options = {"steps": TRAINING_STEPS[name]} if name in TRAINING_STEPS else {}
        policy = training.train(name, case, seed=seed, options=options)
    # Each is tested as it stands, as an outside agent would be. Those that see the truth are only counted.
    certify = getattr(policy, "sees", "") not in ("truth", "simulator")
    trial = run_policy(name, policy, case, certify=certify, splits=["test"])
    if trial.status != "ok":
        raise SystemExit(f"{task}, {name}: {trial.message}")
    stats = trial.statistics["test"]
    return {
        "task": task,
        "method": name,
        "seed": seed,
        "training_steps": TRAINING_STEPS.get(name, 0),
        "verdict": trial.verdicts["test"],
        "sees": trial.sees,
        **{figure: float(f"{getattr(stats, figure):.6g}") for figure in task_scores.FIGURES},
        "unit_rewards": "[" + " ".join(f"{reward:.6g}" for reward in task_scores.unit_rewards(stats)) + "]",
    }


def markdown(task: str) -> str:
    lines = [
        "| controller | reward a day | over `none` | worst node | verdict | training |",
        "|---|--:|--:|--:|---|---|",
    ]
    table = task_scores.standings(task)
    for row in table.itertuples():
        gain = " ± ".join(with_margin(tuple(getattr(row, name) for name in task_scores.DIFFERENCE)))
        cells = [f"{row.reward:.1f}", gain * (row.method != "none"), percent(row.voltage_violation), row.verdict]
        lines.append(f"| `{row.method}` | {' | '.join(cells)} | {row.message} |")
    if "mpc-myopic" in CONTROLLERS[task] and (planners := [name for name in PLANNERS if name in set(table["method"])]):
        rival = next(name for name in table["method"] if name not in PLANNERS)
        units = task_scores.stored_runs(task).groupby("method")["unit_rewards"]
        rewards = {name: np.mean(list(seeds), axis=0) for name, seeds in units}
        gains = {name: " ± ".join(with_margin(paired_interval(rewards[name], rewards[rival]))) for name in planners}
        earned = " and ".join(f"`{name}` earns {gain}" for name, gain in gains.items())
        lines += ["", f"Over `{rival}`, the best that does not plan, {earned}."]
    if missing := [f"`{name}`" for name in (*CONTROLLERS[task], *TRAINING_STEPS) if name not in set(table["method"])]:
        lines += ["", f"Not measured yet: {', '.join(missing)}."]
    return "\n".join(lines)


def print_speeds(copies: int = 256, steps: int = 400) -> None:
    rates = {}
    for task in TASKS:
        env = gym.make_vec(f"distgrid_env/{task}", copies)
        actions = np.random.default_rng(0).uniform(-0.2, 0.2, (16, *env.action_space.shape))
        env.reset(seed=0)
        env.step(actions[0])
        start = time.process_time()
        for step in range(steps):
            env.step(actions[step % len(actions)])
        rates[task] = copies * steps / (time.process_time() - start)
    for task, rate in rates.items():
        print(f"{task}: {rate:,.0f} steps a CPU second, {rate / rates['Street-v0']:.2f} of Street-v0's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", default=",".join(TASKS))
    parser.add_argument("--methods")
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--speed", action="store_true")
    arguments = parser.parse_args()
    if arguments.speed:
        return print_speeds()
    runs = [(task, name, 0) for task in TASKS for name in CONTROLLERS[task]]
    runs += [(task, name, seed) for seed in SEEDS for name in TRAINING_STEPS for task in TASKS]
    tasks, names = arguments.tasks.split(","), (arguments.methods or ",".join(run[1] for run in runs)).split(",")
    for unknown in {*tasks, *names} - {part for run in runs for part in run}:
        parser.error(f"the table has no {unknown}")
    rows = pd.read_csv(task_scores.FILE).to_dict("records") if task_scores.FILE.exists() else []
    stored = {(row["task"], row["method"], row["seed"]): row for row in rows}
    for run in runs:
        if run[0] in tasks and run[1] in names and not (arguments.resume and run in stored):
            start, stored[run] = time.process_time(), measure(*run)
            print(*run, f"{stored[run]['reward']:.2f}", f"in {time.process_time() - start:.0f} s", flush=True)
            write_csv(task_scores.FILE, pd.DataFrame([stored[each] for each in runs if each in stored]))
    page = PAGE.read_text(encoding="utf-8")
    for task in (task for task in TASKS if (task, "none", 0) in stored):
        page = re.sub(rf"(?s)(<!-- {task} -->\n).*?(<!-- end -->)", rf"\1{markdown(task)}\n\2", page)
    return write_text(PAGE, page)


if __name__ == "__main__":
    main()
