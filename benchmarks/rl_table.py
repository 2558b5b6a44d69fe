"""The table of docs/rl.md: learned agents beside the optimisers and the baselines, over several seeds.

python benchmarks/rl_table.py [CASE] [--methods ppo,sac] [--seeds 3]
"""

import argparse
import time

import numpy as np

import distgrid_env as dg
import training
from training.registry import method_named

METHODS = "none,power-factor,ieee1547,ccopf-quantile,voltvar,ppo,sac,neural"
COLUMNS = {
    "violation, train (%)": ".1f",
    "violation, test (%)": ".1f",
    "objective, train": ".2f",
    "objective, test": ".2f",
    "losses, test (kW)": ".1f",
    "training (CPU s)": ".0f",
}


def measure(method: str, case: dg.Case, seed: int) -> tuple[str, list[float]]:
    """What the policy sees, and its figures in the order of `COLUMNS`."""
    start = time.process_time()
    policy = training.train(method, case, seed=seed)
    seconds = time.process_time() - start
    train, test = (dg.evaluate(policy, case, split=split) for split in ("train", "test"))
    rates = [100 * train.voltage_violation, 100 * test.voltage_violation]
    return policy.describe_sight(case), [*rates, train.objective, test.objective, test.losses_kw, seconds]


def spread(values: np.ndarray, form: str) -> str:
    mean, low, high = (format(value, form) for value in (values.mean(), values.min(), values.max()))
    return mean if low == high else f"{mean} ({low} to {high})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="ieee13")
    parser.add_argument("--methods", default=METHODS)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    case = dg.load_case(arguments.case)
    print(f"| method | sees | {' | '.join(COLUMNS)} |\n|{'---|' * (len(COLUMNS) + 2)}")
    for method in arguments.methods.split(","):
        seeds = range(arguments.seeds if method_named(method).fitted else 1)
        try:
            sights, figures = zip(*(measure(method, case, seed) for seed in seeds), strict=True)
        except dg.InfeasibleError as error:
            print(f"| `{method}` | infeasible for at least one seed: {error} |", flush=True)
            continue
        cells = map(spread, np.transpose(figures), COLUMNS.values())
        print(f"| `{method}` | {sights[0]} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
