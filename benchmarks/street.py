"""The figures of docs/methods/voltvar-watt.md.

    python benchmarks/street.py settings                  # 1, 3 and 55 settings, fairness, and ignoring inverters
    python benchmarks/street.py splits                    # certificates over 20 splits of the days
    python benchmarks/street.py single                    # the best single setting, by a search without gradients
    python benchmarks/street.py speed --feeder Master.dss # training time, on street and with 500 inverters

Times are CPU seconds.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import differential_evolution
from threadpoolctl import threadpool_limits
from voltvar import own_case

import distgrid_env as dg
import training
from distgrid_env.case.case import Case
from distgrid_env.inverters.grid_codes import Q4, V3, V4, WATT_V1, WATT_V2
from distgrid_env.threads import using_threads
from policies import Policy, VoltVarWattPolicy
from training.methods.voltvar.stability import pace_of, trial_of

METHOD = "voltvar-watt"


def show(label: str, policy: Policy, case: Case) -> None:
    words = []
    for split in ("train", "test"):
        stats = dg.evaluate(policy, case, split=split)
        words.append(
            f"{split} {stats.voltage_violation:.2%}, outer {stats.rate('outer'):.2%}, "
            f"{230 * stats.voltage_max_pu:.1f} V, {stats.lost_kwh:.1f} kWh, "
            f"worst share {stats.inverters['curtailed_share'].max():.1%}"
        )
    print(f"{label:24} {' | '.join(words)}", flush=True)


def trained(label: str, case: Case, **options: object) -> Policy:
    try:
        policy = training.train(METHOD, case, options=options)
    except dg.InfeasibleError as error:
        assert error.policy is not None
        label, policy = f"{label}: infeasible", error.policy
    show(label, policy, case)
    return policy


def settings(case: Case) -> None:
    for method in ("none", "grid-code"):
        show(method, training.train(method, case), case)
    each = trained("55 settings", case)
    trained("3 settings", case, groups=3)
    trained("1 setting", case, groups=1)
    trained("fairness 1%", case, fairness=0.01)
    ignoring = case.with_settings(days={"ignoring_share": 0.2})
    show("a fifth ignore, untrained", each, ignoring)
    trained("a fifth ignore", ignoring)


def splits(case: Case, seeds: range) -> None:
    for seed in seeds:
        split = case.with_settings(split={"seed": seed})
        policy = training.train(METHOD, split, certify=True)
        stats = dg.evaluate(policy, split)
        baselines = [
            dg.evaluate(training.train(name, split), split).voltage_violation for name in ("none", "grid-code")
        ]
        print(
            f"split {seed}: certified {policy.certificate is not None}, kept {stats.within_budget}, "
            f"{stats.voltage_violation:.2%}, outer {stats.rate('outer'):.2%}, {stats.lost_kwh:.1f} kWh; "
            f"none {baselines[0]:.2%}, grid-code {baselines[1]:.2%}",
            flush=True,
        )


def single(case: Case) -> None:
    """Differential evolution over the five settings that act on high voltage, on the training days alone."""
    allowed, free = case.inverters.allowed, [V3, V4, Q4, WATT_V1, WATT_V2]
    conditions, limited = case.conditions("train"), case.limited
    budgets = np.array([case.active_budgets.get(kind, 1.0) for kind in limited.kinds])
    best = np.inf

    def policy_of(values: np.ndarray) -> VoltVarWattPolicy:
        chosen = allowed.defaults.copy()
        chosen[:, free] = values
        return VoltVarWattPolicy.of(case, allowed.rounded(chosen))

    def cost(values: np.ndarray) -> float:
        nonlocal best
        if min(values[1] - values[0], values[4] - values[3]) < 2:  # far too steep to settle, and slow to solve
            return 1e3
        policy = policy_of(values)
        flow = case.solve(conditions, tol=1e-6, **{name: c.table for name, c in policy.curves_in(case).items()})
        readings = flow.readings[:, limited.columns]
        excess = ((~((readings >= limited.lower) & (readings <= limited.upper))).mean(axis=0) - budgets).max()
        value = float(np.nanmean(case.objective(flow))) + (2 + 100 * excess if excess > 0 else 0)
        if excess <= 0 and value < best and np.isinf(trial_of(case, policy, pace=pace_of(policy.response_s))).any():
            return value + 2
        best = min(best, value)
        return value

    bounds = list(zip(allowed.lowest[0, free], allowed.highest[0, free], strict=True))
    found = differential_evolution(cost, bounds, popsize=4, maxiter=30, polish=False, seed=0)
    show(f"searched {policy_of(found.x).settings[0, 0, free]}", policy_of(found.x), case)


def speed(case: Case) -> None:
    """Beside `voltvar`. Run it twice after installing, since the first run compiles."""
    for method in (METHOD, "voltvar"):
        start = time.process_time()
        try:
            details, outcome = training.train(method, case).details, "feasible"
        except dg.InfeasibleError as error:
            details, outcome = error.policy.details if error.policy else {}, "infeasible"
        seconds = time.process_time() - start
        print(f"{case.name}, {method}: {seconds:.1f} s, {outcome}, {details.get('train')}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["settings", "splits", "single", "speed"])
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 20], help="of the splits: the first, and the end")
    parser.add_argument("--feeder", type=Path, help="for speed, in place of street")
    parser.add_argument("--limits", type=float, nargs=2, default=[0.95, 1.05], help="for --feeder, in pu")
    given = parser.parse_args()
    torch.set_num_threads(1)
    case = dg.load_case("street")
    if given.part == "splits":
        splits(case, range(*given.seeds))
    elif given.feeder:
        speed(own_case(given.feeder, 500, given.limits).with_settings(objective="energy"))
    else:
        {"settings": settings, "single": single, "speed": speed}[given.part](case)


if __name__ == "__main__":
    with threadpool_limits(1), using_threads(1):
        main()
