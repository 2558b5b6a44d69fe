"""The cost of the layer's backward pass beside its forward pass, its memory, and the time to train curves.

    python benchmarks/voltvar.py                          # the bundled cases
    python benchmarks/voltvar.py --feeder Master.dss      # a feeder of your own, with 500 inverters
    python benchmarks/voltvar.py --no-training

Times are CPU seconds on one thread. Memory is the peak of the arrays that one forward and backward pass allocate.
"""

import argparse
import time
import tracemalloc
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import distgrid_env as dg
import training
from distgrid_env.case.case import Case, build_case
from distgrid_env.case.settings import CaseSettings
from distgrid_env.errors import InfeasibleError
from distgrid_env.inverters.curves import CATEGORY_CURVES
from distgrid_env.scenarios.days import Conditions
from distgrid_env.threads import using_threads


def passes(layer: training.FeederLayer, conditions: Conditions, curves: np.ndarray) -> tuple[float, float]:
    """The seconds of a forward pass, and of a backward pass from the voltages, the unbalance and the losses."""
    given = torch.tensor(curves, requires_grad=True)
    start = time.process_time()
    flow = layer(conditions, curves=given)
    forward = time.process_time() - start
    outputs = (flow.voltage_pu, flow.vuf_pct, flow.losses_kw)
    seeds = [torch.ones(output.shape, dtype=output.dtype) for output in outputs]
    start = time.process_time()
    torch.autograd.grad(outputs, given, seeds)
    return forward, time.process_time() - start


def measure_layer(case: Case) -> None:
    conditions = case.conditions("train", samples=max(64, min(1024, 1_000_000 // len(case.feeder.node_names))))
    curves = np.tile(CATEGORY_CURVES["B"], (len(case.inverters), 1))
    layer = training.FeederLayer(case)
    forward, backward = 1e6 * np.min([passes(layer, conditions, curves) for _ in range(9)], axis=0) / len(conditions)
    print(f"  a scenario: forward {forward:.1f} us, backward {backward:.1f} us, ratio {backward / forward:.2f}")
    for tol in (1e-3, 1e-6, 1e-10):
        iterations = case.solve(conditions, curves=curves.ravel(), tol=tol).iterations.mean()
        layer = training.FeederLayer(case, tol=tol)
        tracemalloc.start()
        passes(layer, conditions, curves)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"  {iterations:4.1f} iterations: {peak / 1e6:.2f} MB for {len(conditions)} scenarios")


def measure_training(case: Case) -> None:
    start = time.process_time()
    try:
        outcome = training.train("voltvar", case).details["train"]
    except InfeasibleError as error:
        outcome = error
    print(f"  training: {time.process_time() - start:.1f} s; {outcome}")


def own_case(master: Path, inverters: int, limits: list[float]) -> Case:
    share = min(1.0, inverters / len(dg.load_feeder(master).load_names))
    tables = {
        "feeder": {"master": str(master.resolve())},
        "inverters": [{"load_share": share}],
        "limits": {"voltage_min_pu": limits[0], "voltage_max_pu": limits[1]},
    }
    return build_case(CaseSettings.model_validate(tables), name=master.parent.name, folder=Path.cwd(), source=master)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--feeder", type=Path)
    parser.add_argument("--inverters", type=int, default=500)
    parser.add_argument("--limits", type=float, nargs=2, default=[0.95, 1.05], help="for --feeder, in pu")
    parser.add_argument("--no-training", action="store_true")
    given = parser.parse_args()
    torch.set_num_threads(1)
    names = ("ieee13", "ieee37", "ieee123")
    for case in [own_case(given.feeder, given.inverters, given.limits)] if given.feeder else map(dg.load_case, names):
        print(f"{case.name}: {len(case.feeder.node_names)} nodes, {len(case.inverters)} inverters", flush=True)
        measure_layer(case)
        if not given.no_training:
            measure_training(case)


if __name__ == "__main__":
    with threadpool_limits(1), using_threads(1):
        main()
