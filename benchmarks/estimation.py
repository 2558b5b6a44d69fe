"""Time one decision of `estimation` on IEEE 123, and measure the state estimator's errors there.

    python benchmarks/estimation.py

Times are CPU milliseconds on one thread. A decision is everything from an observation to an action: the estimate,
the sensitivities, the convex programs, and the AC power flows that check them.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import distgrid_env as dg
from distgrid_env.arrays import FloatArray
from distgrid_env.envs.simulator import Simulator
from distgrid_env.threads import using_threads
from training import train

TIMED_DAYS = 8
MEASURED_STEPS = range(3, 96, 8)


def milliseconds(work: Callable[[FloatArray], Any], argument: FloatArray) -> float:
    start = time.process_time()
    work(argument)
    return 1e3 * (time.process_time() - start)


def print_times(case: dg.Case) -> None:
    policy, estimator = train("estimation", case, options={"trial_days": 1}), dg.StateEstimator(case)
    days = case.days_of("test")[:: len(case.days_of("test")) // TIMED_DAYS][:TIMED_DAYS]
    simulator = Simulator(case, copies=len(days))
    batches = [simulator.reset(days, days)]
    while len(batches) < case.days.steps:
        batches.append(simulator.step(policy(batches[-1]))[0])
    rows = np.concatenate(batches)
    times = {
        "one decision": [milliseconds(policy, row) for row in rows],
        f"a decision in a batch of {len(days)}": [milliseconds(policy, batch) / len(days) for batch in batches],
        "one estimate": [milliseconds(estimator, row) for row in rows],
    }
    print("| work | mean (ms) | median | slowest |\n|---|--:|--:|--:|")
    for name, each in times.items():
        print(f"| {name} | {np.mean(each):.2f} | {np.median(each):.2f} | {np.max(each):.2f} |")
    minutes = np.mean(list(times.values())[1]) * len(case.days) * case.days.steps / 6e4
    print(f"\nAt the batch's rate, all {len(case.days)} days of the case take {minutes:.1f} minutes.\n")


def print_errors(case: dg.Case) -> None:
    """On every test day, under random actions. An action is held for two steps, so that the second shows its state."""
    days, estimator, rng = case.days_of("test"), dg.StateEstimator(case), np.random.default_rng(0)
    simulator, seen, true_pu = Simulator(case, copies=len(days)), [], []
    observations = simulator.reset(days, days)
    for step in range(case.days.steps):
        if step % 2 == 0:
            actions = rng.uniform(-0.5, 0.5, (len(days), len(simulator.actions)))
        following, outcome = simulator.step(actions)
        if step in MEASURED_STEPS:
            seen.append(observations)
            true_pu.append(outcome.readings[:, case.grid.columns.voltage_pu])
        observations = following
    sighted, blind = np.concatenate(seen), np.concatenate(seen)
    blind[:, estimator.layout.spans["sensor_ok"]] = 0

    print(
        "| | RMS error (pu) | worst node's | measured over stated | within 1.96 deviations | true readings rejected |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    for name, table in (("forecast alone", blind), ("with the sensors", sighted)):
        parts = [(part.voltage_pu, part.deviation_pu, part.rejected) for part in estimator.in_parts(table)]
        voltage_pu, deviation_pu, rejected = map(np.concatenate, zip(*parts, strict=True))
        error_pu = voltage_pu - np.concatenate(true_pu)
        measured, stated = (np.sqrt((values**2).mean(axis=0)) for values in (error_pu, deviation_pu))
        uncertain = stated > 1e-5  # all but the nodes next to the stiff source
        ratios, covered = (measured / stated)[uncertain], (abs(error_pu) < 1.96 * deviation_pu)[:, uncertain].mean()
        read = np.count_nonzero(table[:, estimator.layout.spans["sensor_ok"]])
        print(
            f"| {name} | {np.sqrt((error_pu**2).mean()):.4f} | {measured.max():.4f} | {ratios.min():.2f} to "
            f"{ratios.max():.2f} | {covered:.1%} | {rejected.sum()} of {read} |"
        )


if __name__ == "__main__":
    with threadpool_limits(1), using_threads(1):
        print_times(dg.load_case("ieee123"))
        print_errors(dg.load_case("ieee123"))
