"""How long the chance-constrained OPF takes to train, and one OPF to solve.

    python benchmarks/ccopf.py

With DISTGRID_REFERENCE_DATA set, it also solves the European LV feeder, of 2,721 nodes. Times are CPU seconds.
"""

import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import distgrid_env as dg
import training
from distgrid_env.case.case import Case, build_case
from distgrid_env.case.settings import CaseSettings
from distgrid_env.errors import DistgridWarning, InfeasibleError
from distgrid_env.threads import using_threads
from policies.opf.sequential import SequentialOpf
from training.methods.ccopf.opf import AcOpf
from training.methods.ccopf.problem import mean_scenario

SAMPLES = 2880


def case_on(master: str, **tables: Any) -> Case:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DistgridWarning)
        settings = CaseSettings.model_validate({"objective": "unbalance", "feeder": {"master": master}} | tables)
        return build_case(settings, name=Path(master).parent.name or master, folder=Path(), source=master)


def time_training(case: Case, method: str, **options: Any) -> None:
    start = time.process_time()
    try:
        details = training.train(method, case, options={"samples": SAMPLES} | options).details
        outcome = f"{details['opf_solves']} OPFs, on {details['samples']} samples"
    except InfeasibleError as error:
        outcome = f"infeasible. {error}"
    print(f"{case.name:12} {method:15} {options!s:32} {time.process_time() - start:6.2f} s   {outcome}", flush=True)


def time_one_opf(case: Case) -> None:
    scenario = mean_scenario(case.conditions(samples=SAMPLES))
    start = time.process_time()
    dispatch = AcOpf(case, scenario).solve()
    seconds = time.process_time() - start
    simulated_v = case.solve(scenario, setpoint_kvar=dispatch.kvar, voltages=True).voltage_v[0]
    error_pu = np.max(np.abs(dispatch.voltage_v - simulated_v) / case.feeder.node_base_v)
    print(
        f"{case.name:12} one OPF: {len(simulated_v)} nodes, {len(case.inverters)} inverters, {seconds:.2f} s, "
        f"{dispatch.iterations} iterations, {'optimal' if dispatch.feasible else 'least violation'}, "
        f"{error_pu:.0e} pu from the simulator",
        flush=True,
    )


def time_oracle(case: Case, steps: int = 1000, peer_steps: int = 25) -> None:
    rows, start = case.conditions(samples=steps), time.process_time()
    kvar, _ = SequentialOpf(case).solve(rows)
    ours, start = (time.process_time() - start) / steps, time.process_time()
    compared = np.arange(0, steps, steps // peer_steps)
    exact = np.mean([AcOpf(case, rows[row : row + 1]).solve().objective for row in compared])
    peer = (time.process_time() - start) / len(compared)
    gap = case.objective(case.solve(rows, setpoint_kvar=kvar))[compared].mean() / exact - 1
    print(f"{case.name:12} oracle: {1e3 * ours:.2f} ms a step, {peer / ours:.0f} times Ipopt's speed, {gap:.2%} dearer")


def main() -> None:
    ieee13 = dg.load_case("ieee13")
    ieee123 = case_on(
        "ieee123",
        feeder={"master": "ieee123", "taps": {"reg1a": 2, "reg4a": 2, "reg4b": 0, "reg4c": 1}},
        inverters=[{"load_share": 0.5, "kw_per_load_kw": 1.5, "priority": "watt"}],
        load={"peak": 1.5},
    )
    training.train("opf", ieee13)  # loads the compiled kernels
    for case in (ieee13, ieee123):
        time_one_opf(case)
        for method in ("ccopf-quantile", "ccopf-tuning"):
            time_training(case, method, blocks=1, verify=False)
            time_training(case, method, blocks=1)
    for method in ("ccopf-quantile", "ccopf-tuning"):
        time_training(ieee13, method, blocks=12)
    time_oracle(ieee13)
    if folder := os.environ.get("DISTGRID_REFERENCE_DATA"):
        master = str(Path(folder) / "feeders" / "european_lv" / "Master.dss")
        time_one_opf(case_on(master, inverters=[{"loads": "all", "kw": 4}], limits={"voltage_max_pu": 1.1}))
    else:
        print("DISTGRID_REFERENCE_DATA is not set, so the large feeder is left out.")


if __name__ == "__main__":
    with threadpool_limits(1), using_threads(1):
        main()
