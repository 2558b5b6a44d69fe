"""How often a certified policy keeps its budget on test days, beside the same method uncertified, and at what price.

    python benchmarks/certification.py splits    20 random splits of the days
    python benchmarks/certification.py shifts    blocks of days, and splits by date and by season

docs/risk.md holds the figures. Each line is printed as it is measured.
"""

import argparse
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

import distgrid_env as dg
import training

PAIRS = ("ccopf-quantile:ieee13", "voltvar:ieee37")
SHIFTS: dict[str, dict[str, Any]] = {
    "blocks of 2 days": {"block_days": 2},
    "blocks of 7 days": {"block_days": 7},
    "by date": {"by": "date"},
    "test in jun-aug": {"by": "season", "test_season": "jun-aug"},
    "test in dec-feb": {"by": "season", "test_season": "dec-feb"},
}


def measure(method: str, case: dg.Case) -> dict[str, Any]:
    """Train with and without certification, and judge both on the test days."""
    try:
        plain, tested = (training.train(method, case, certify=certify) for certify in (False, True))
    except dg.InfeasibleError as error:
        return {"certified": False, "kept": False, "plain_kept": False, "why": f"Infeasible: {error}"}
    before, after = dg.evaluate(plain, case), dg.evaluate(tested, case)
    certified = tested.certificate is not None
    row = {"certified": certified, "kept": certified and after.within_budget, "plain_kept": before.within_budget}
    for kind in case.active_budgets:
        row[f"plain_{kind}_pct"] = 100 * before.rate(kind)
        row[f"{kind}_pct"] = 100 * after.rate(kind) if certified else None
    row |= {"plain_objective": before.objective, "objective": after.objective if certified else None}
    row["price_pct"] = 100 * (after.objective / before.objective - 1) if certified else None
    return row | {"fits": len(tested.details.get("candidates", [None])), "why": tested.details.get("refusal")}


def run(pair: str, splits: Mapping[Any, Mapping[str, Any]]) -> pd.DataFrame:
    method, name = pair.split(":")
    print(f"\n{method} on {name}")
    rows = []
    for label, split in splits.items():
        rows.append(measure(method, dg.load_case(name).with_settings(split=split)))
        print(f"  {label}: {words(rows[-1].items())}", flush=True)
    return pd.DataFrame(rows).drop(columns="why")


def words(items: Iterable[tuple[str, Any]]) -> str:
    known = ((key, value) for key, value in items if value is not None)
    return ", ".join(f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}" for key, value in known)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("experiment", choices=["splits", "shifts"])
    parser.add_argument("pairs", nargs="*", default=PAIRS, metavar="METHOD:CASE")
    parser.add_argument("--splits", type=int, default=20, help="how many random splits")
    arguments = parser.parse_args()
    for pair in arguments.pairs:
        if arguments.experiment == "shifts":
            run(pair, SHIFTS)
            continue
        table = run(pair, {seed: {"seed": seed} for seed in range(arguments.splits)})
        counts = table[["certified", "kept", "plain_kept"]]
        print(f"of {len(table)}: {words(counts.sum().items())}")
        print(table.drop(columns=counts.columns).astype(float).agg(["mean", "min", "max"]).round(3).T.to_string())


if __name__ == "__main__":
    main()
