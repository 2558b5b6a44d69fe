"""Cases with sensors, and the true state behind their observations."""

from functools import cache

import numpy as np
import tomli_w

import distgrid_env as dg
from distgrid_env.envs.simulator import Simulator
from tests.cases import tiny_case
from tests.opendss import load_quietly

SENSORS = {
    "voltage_phasors": ["675"],
    "voltage_magnitudes": ["634.1", "611"],
    "current_magnitudes": ["671"],
    "line_current_phasors": ["632_670"],
}
DEVICES = {
    "curtailment": True,
    "regulators": "all",
    "capacitors": "all",
    "source_range_pu": (0.97, 1.03),
    "batteries": [{"bus": "680", "kw": 300, "kwh": 6000}],
}


def sensed_case(sensors=None, **tables):
    """The small case with five sensors."""
    return tiny_case(sensors=SENSORS | (sensors or {}), **tables)


@cache
def hourly_123():
    """`ieee123` in hourly steps, with 9 test days."""
    return dg.load_case("ieee123").with_settings(days={"step_minutes": 60}, split={"shares": (0.5, 0.49, 0.01)})


def case_on(master, folder, **tables):
    """PV at every load of any feeder, with a voltage sensor at its last customer."""
    feeder = load_quietly(master)
    live = feeder.customers.nodes[:, 0]
    settings = {
        "feeder": {"master": str(master)},
        "inverters": [{"load_share": min(1.0, 10 / max(len(feeder.load_names), 1))}],
        "days": {"step_minutes": 60, "start": "12:00", "end": "14:00"},
        "split": {"shares": (0.05, 0.94, 0.01)},
        "sensors": {
            "voltage_phasors": [feeder.customers.names[-1]],
            "current_magnitudes": [feeder.node_names[live[-1]]],
        },
    }
    (folder / "case.toml").write_text(tomli_w.dumps(settings | tables), encoding="utf-8")
    return dg.load_case(folder / "case.toml")


def observed(case, days, *, steps=(1,), reach=0.4, seed=0):
    """Observations under random actions at these steps, and the true complex voltages and readings behind them."""
    simulator, rng, seen = Simulator(case, copies=len(days)), np.random.default_rng(seed), []
    read = simulator.observer.read
    simulator.observer.read = lambda moment: (seen.append(moment), read(moment))[1]
    observations = [simulator.reset(days, rng.integers(2**32, size=len(days)))]
    for _ in range(max(steps)):
        observations.append(simulator.step(rng.uniform(-reach, reach, (len(days), len(simulator.actions))))[0])
    return (
        np.concatenate([observations[step] for step in steps]),
        np.concatenate([seen[step].voltage_v for step in steps]),
        np.concatenate([seen[step].readings[:, case.grid.columns.voltage_pu] for step in steps]),
    )
