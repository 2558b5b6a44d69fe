"""The speed table: distgrid beside its peers, on the same loads, in one run.

    DISTGRID_REFERENCE_DATA=... python benchmarks/speed.py [WORD ...]

Words choose the rows whose names hold one of them, such as `own-controls` or `flow-13`; --list gives the names. Rows on
one thread take processor time. Those of `threads`, `start-up` and `release` take the wall's, and need an idle machine.

- Power flows are EPRI's models with their own load models, each load scaled at random from 0.3 to 1.2, and return every
  node's complex voltage. Without the reference data, the bundled feeders stand in.
- OpenDSS has its load shapes inside the engine and its meters and event log off, starts from the last solution, and is
  read through a view of its own vector. Its InvControl gets the best of four step sizes, and the loosest tolerances
  that agree to 1e-6 pu.
- With own controls, half of the loads have PV. `evaluate` takes 199 days at 15 minutes, and OpenDSS the first ten, or
  the first one on J1 and IEEE 8500. Every tap and capacitor must agree throughout the first day.
- power-grid-model gets the quicker of its two iterative methods, and tensorpowerflow its bare solver, its own feeder
  and the best of three batch sizes. There, both sides have constant-power loads.
- The peer environment does the same two solves a step, with 15 inverters set through the engine's C interface.

Where the time goes:

- Most iterations follow changes in single precision, through one list of sums with no branches.
- The feeder's own controls act inside the iteration, as soon as the error that is left cannot change their decision. A
  step with a dozen rounds of them takes about twice the iterations of one with frozen taps.
- Sixteen rows to a vector in place of eight were up to a fifth quicker on small feeders, and a tenth on large ones.
  They would slow single steps, or double the time to compile.
- A row starts from a guess that follows its net load. Starting from the last step's solution saved only a twentieth
  more of the iterations on IEEE 123 and a thirteenth on IEEE 8500, and would carry every voltage from step to step.
- A row of IEEE 8500 takes twelve iterations, which are about two thirds of its time. A fifth goes on the start and the
  solves in double precision, and the rest on writing 8,531 voltages to new memory.
- `python benchmarks/machine_limits.py` compares the power flow with the machine's peak arithmetic and its speed of
  writing memory.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import gymnasium as gym
import numpy as np
from beside_release import bench_beside, case_text
from peers import OpenDSSEnv, OpenDSSSeries, PowerGridModelLV, TensorPowerFlow, case_in_opendss
from timing import HEADER, race, row

import distgrid_env as dg
import training
from distgrid_env.devices.collection import switch_settings
from distgrid_env.feeder.edit import with_constant_power_loads
from distgrid_env.inverters.curves import CATEGORY_CURVES

REFERENCE = os.environ.get("DISTGRID_REFERENCE_DATA")
FEEDERS = {  # EPRI's master, and the bundled stand-in
    "IEEE 13": ("ieee13/IEEE13Nodeckt.dss", "ieee13"),
    "IEEE 37": ("ieee37/ieee37.dss", "ieee37"),
    "IEEE 123": ("ieee123/IEEE123Master.dss", "ieee123"),
    "EPRI J1": ("epri_j1/Master_noPV.dss", None),
    "IEEE 8500": ("ieee8500/Master.dss", None),
    "European LV": ("european_lv/Master.dss", None),
}
POWER_FLOW_FLOORS = {"IEEE 13": 60, "IEEE 37": 40, "IEEE 123": 40, "IEEE 8500": 50, "European LV": 60}
OWN_CONTROL_FLOORS = {"IEEE 13": 10, "IEEE 123": 15, "EPRI J1": 30, "IEEE 8500": 50}


def master_of(name):
    master, bundled = FEEDERS[name]
    if not (REFERENCE or bundled):
        print(f"| {name}: skipped, since DISTGRID_REFERENCE_DATA is not set |")
    return Path(REFERENCE, "feeders", master).absolute() if REFERENCE else bundled


def open_feeder(name):
    return (master := master_of(name)) and dg.load_feeder(master)


def random_loads(feeder, rows):
    factors = np.random.default_rng(0).uniform(0.3, 1.2, (rows, len(feeder.load_names)))
    return factors, {"load_kw": factors * feeder.load_kw, "load_kvar": factors * feeder.load_kvar}


def difference_pu(feeder, ours, theirs):
    return np.max(np.abs(ours[: len(theirs)] - theirs) / feeder.node_base_v)


def power_flow(name):
    if feeder := open_feeder(name):
        rows = int(np.clip(2_000_000 // len(feeder.node_names), 256, 10_000))
        factors, loads = random_loads(feeder, rows)
        steps, peer = rows // 5, OpenDSSSeries(feeder)
        peer.follow_loads(factors[:steps])
        peer.start()
        gap = difference_pu(feeder, dg.solve_power_flow(feeder, **loads).voltage_v, peer.series(steps)[:, peer.order])
        times = race((lambda: dg.solve_power_flow(feeder, **loads), rows), *peer.entrants(rows // 50))
        row(f"batched power flow, {name}", "OpenDSS", *times, floor=POWER_FLOW_FLOORS[name], difference_pu=gap)


def tensor_power_flow(folder):
    peer, rows = TensorPowerFlow(folder), 10_000
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "master.dss").write_text(peer.script(), encoding="utf-8")
        feeder = dg.load_feeder(Path(scratch, "master.dss"))
    _, loads = random_loads(feeder, rows)
    order = [peer.buses.index(name.partition(".")[0]) for name in feeder.node_names]
    gap = np.abs(dg.solve_power_flow(feeder, **loads).voltage_v / peer.BASE_V - peer.solve(**loads)[:, order]).max()
    # Its arrays leave the cache in a large batch, so it gets the best of several sizes.
    sizes = [
        (partial(peer.solve, **{key: table[:size] for key, table in loads.items()}), size) for size in (100, 1000, rows)
    ]
    ours, *others = race((lambda: dg.solve_power_flow(feeder, **loads), rows), *sizes)
    row("batched power flow, 34 single-phase nodes", "tensorpowerflow", ours, min(others), difference_pu=gap)


def power_grid_model():
    if feeder := open_feeder("European LV"):
        feeder = with_constant_power_loads(feeder)
        rows, steps = 1000, 200
        _, loads = random_loads(feeder, rows)
        peer = PowerGridModelLV(feeder)
        update = peer.update(loads["load_kw"][:steps], loads["load_kvar"][:steps])
        theirs = peer.voltages(peer.solve(update, peer.METHODS[0]))
        gap = difference_pu(feeder, dg.solve_power_flow(feeder, **loads).voltage_v, theirs)
        methods = [(lambda method=method: peer.solve(update, method), steps) for method in peer.METHODS]
        ours, *others = race((lambda: dg.solve_power_flow(feeder, **loads), rows), *methods)
        row("batched power flow, European LV", "power-grid-model", ours, min(others), floor=50, difference_pu=gap)


def volt_var():
    case, steps = dg.load_case("ieee37"), 96
    conditions, curve = case.conditions("train"), CATEGORY_CURVES["B"]
    curves = np.tile(curve, len(case.inverters))
    ours = case.solve(conditions, curves=curves, voltages=True).voltage_v
    peer = case_in_opendss(case, conditions[:steps], curve=curve)
    peer.run("set controlmode=static maxcontroliter=500")
    # The peer gets its best step size, and the loosest tolerances that still agree with us to 1e-6 pu.
    entrants = []
    for step_size in (-1, 0.5, 0.7, 0.9):
        for tolerance in (1e-3, 1e-4, 1e-5, 1e-6):
            setting = (
                f"deltaq_factor={step_size} varchangetolerance={tolerance} voltagechangetolerance={tolerance / 100}"
            )

            def work(setting=setting):
                peer.run(f"batchedit invcontrol..* {setting}")
                return peer.series(steps)

            if (gap := difference_pu(case.feeder, ours, work()[:, peer.order])) < 1e-6:
                entrants.append((work, gap))
                break
    mine = (lambda: case.solve(conditions, curves=curves, voltages=True), len(conditions))
    ours_us, *others = race(mine, *((work, steps) for work, _ in entrants))
    best = int(np.argmin(others))
    row(
        "Volt/VAR equilibrium, IEEE 37",
        "OpenDSS with InvControl",
        ours_us,
        others[best],
        floor=100,
        difference_pu=entrants[best][1],
    )


def plain_case(name):
    """IEEE 123 gets 15 inverters and a full observation, like IEEE 13: the peer has no sensors or taps."""
    case = dg.load_case("ieee13")
    if name == "IEEE 13":
        return case
    group = {"load_share": 15 / 91, "kw": 100, "kva_per_kw": 1.0, "priority": "watt"}
    feeder = {"master": "ieee123", "taps": None, "constant_power_loads": False}
    return case.with_settings(feeder=feeder, inverters=[group])


def environment(name, floor):
    case, days, copies = plain_case(name), 5, 256
    actions = np.random.default_rng(0).uniform(-0.3, 0.3, (case.days.steps, copies, len(case.inverters)))
    actions = actions.astype(np.float32)
    ours, many = (
        gym.make("distgrid_env/Feeder-v0", case=case),
        gym.make_vec("distgrid_env/Feeder-v0", copies, case=case),
    )
    peer = OpenDSSEnv(case, case.conditions("train")[: days * case.days.steps])

    def play(env, days=days):
        for day in range(days):
            env.reset(options={"day": day})
            for action in actions[:, 0]:
                info = env.step(action)[4]
        return info["voltage_pu"]

    def play_many():
        many.reset(options={"day": np.arange(copies)[::-1] % days})
        for action in actions:
            info = many.step(action)[4]
        return info["voltage_pu"][0]

    steps, theirs = days * case.days.steps, play(peer)
    one_day = (lambda: play(peer, 1), case.days.steps)
    times = race((lambda: play(ours), steps), (play_many, copies * case.days.steps), one_day)
    row(
        f"one `env.step`, {name}",
        "an environment on OpenDSS",
        times[0],
        times[2],
        floor=floor,
        difference_pu=abs(play(ours) - theirs).max(),
    )
    many.reset(options={"day": days - 1})
    for action in actions:
        gap = abs(many.step(action)[4]["voltage_pu"][0] - theirs).max()
    row(f"vector environment of 256, {name}", "the same", times[1], times[2], floor=20, difference_pu=gap)


def evaluation(name, floor):
    case = plain_case(name)
    conditions, policy = case.conditions("test"), training.train("none", case)
    steps = 8 * case.days.steps
    peer = case_in_opendss(case, conditions[:steps])
    ours = case.solve(conditions[:steps], voltages=True).voltage_v
    gap = difference_pu(case.feeder, ours, peer.series(steps)[:, peer.order])
    times = race((lambda: dg.evaluate(policy, case, threads=1).summary(), len(conditions)), *peer.entrants(steps))
    row(f"`evaluate` of fixed setpoints, {name}", "an OpenDSS time series", *times, floor=floor, difference_pu=gap)


def controlled_case(master):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(case_text(master), encoding="utf-8")
        return dg.load_case(Path(folder, "case.toml"))


def own_controls(name):
    """We take every test day. OpenDSS takes the first few, and the first of all is compared, tap by tap."""
    if not (master := master_of(name)):
        return
    case = controlled_case(master)
    devices, days, large = case.devices, case.days_of("test"), len(case.feeder.node_names) > 1000
    conditions = case.days.at(days[: 1 if large else 10, None], np.arange(case.days.steps))
    peer, policy = case_in_opendss(case, conditions, controls=True), training.train("none", case)
    state, gap = devices.initial_state(1), 0.0
    for step, minute in enumerate(case.days.minutes):
        scenarios, _ = case.grid.scenarios(**conditions[step : step + 1].tables)
        state, flow = devices.settle(case.grid, state, scenarios, minute, case.days.step_minutes, voltages=True)
        gap = max(gap, difference_pu(case.feeder, flow.voltage_v, peer.series(1, first=step)[:, peer.order]))
        if not np.allclose(switch_settings(state)[0], peer.switch_settings(devices), atol=1e-3):
            raise SystemExit(f"{name}: the taps differ from OpenDSS's at step {step}.")
    ours = (lambda: dg.evaluate(policy, case, threads=1).summary(), len(days) * case.days.steps)
    times = race(ours, *peer.entrants(len(conditions)), rounds=2 if large else 7)
    work = f"`evaluate` with own controls, {name}"
    row(work, "OpenDSS, static control mode", *times, floor=OWN_CONTROL_FLOORS[name], difference_pu=gap)


def threads():
    feeder, rows = open_feeder("IEEE 123"), 50_000
    _, loads = random_loads(feeder, rows)
    solves = [lambda count=count: dg.solve_power_flow(feeder, **loads, threads=count) for count in (2, 1)]
    gap = difference_pu(feeder, solves[0]().voltage_v, solves[1]().voltage_v)
    times = race(*((solve, rows) for solve in solves), clock=time.perf_counter)
    row("batched power flow on two threads, IEEE 123", "one thread", *times, floor=1.7, difference_pu=gap)
    if master := master_of("EPRI J1"):
        case = controlled_case(master)
        policy, steps = training.train("none", case), len(case.days_of("test")) * case.days.steps
        runs = [(partial(dg.evaluate, policy, case, threads=count), steps) for count in (2, 1)]
        times = race(*runs, rounds=1, clock=time.perf_counter)
        row("`evaluate` with own controls on two threads, EPRI J1", "one thread", *times)


def tap_moves():
    plain = plain_case("IEEE 123")
    cases = (plain.with_settings(devices={"regulators": ["reg4a", "reg4b", "reg4c"]}), plain)
    envs = [gym.make("distgrid_env/Feeder-v0", case=case) for case in cases]
    actions = np.random.default_rng(0).uniform(-0.3, 0.3, (plain.days.steps, envs[0].action_space.shape[0]))

    def play(env):
        env.reset(options={"day": 0})
        for action in np.ascontiguousarray(actions[:, : env.action_space.shape[0]]):
            env.step(action)

    moving_us, plain_us = race(*((lambda env=env: play(env), len(actions)) for env in envs))
    print(
        f"\nA step that moves three taps on IEEE 123 costs {moving_us / plain_us:.1f} steps of a case with no devices."
    )


def start_up():
    first_step = (
        "import gymnasium as gym, distgrid_env; env = gym.make('distgrid_env/Feeder-v0', case='ieee13');"
        "env.reset(); env.step(env.action_space.sample())"
    )
    commands = {
        "`import distgrid_env` and a first step": ["-c", first_step],
        "`distgrid --help`": ["-m", "distgrid_bench", "--help"],
    }
    print()
    for name, words in commands.items():
        run = partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True)
        print(f"{name}: {race((run, 1e6), rounds=3, seconds=5, clock=time.perf_counter)[0]:.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        cold = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_CACHE")}
        run = partial(
            subprocess.run, [sys.executable, "-c", first_step], env=cold | {"NUMBA_CACHE_DIR": cache}, check=True
        )
        first_s = race((run, 1e6), rounds=1, seconds=0, clock=time.perf_counter)[0]
        print(f"The first step ever, which compiles: {first_s:.0f} s")


def all_rows(arguments):
    def short(name):
        return name.split()[-1].lower()

    rows = {f"flow-{short(name)}": partial(power_flow, name) for name in POWER_FLOW_FLOORS}
    rows["power-grid-model"] = power_grid_model
    if arguments.tensorpowerflow:
        rows["tensorpowerflow"] = partial(tensor_power_flow, arguments.tensorpowerflow)
    rows["volt-var"] = volt_var
    rows |= {
        f"env-{short(name)}": partial(environment, name, floor) for name, floor in (("IEEE 13", 2), ("IEEE 123", 4))
    }
    rows |= {
        f"setpoints-{short(name)}": partial(evaluation, name, floor)
        for name, floor in (("IEEE 13", 20), ("IEEE 123", 30))
    }
    rows |= {f"own-controls-{short(name)}": partial(own_controls, name) for name in OWN_CONTROL_FLOORS}
    rows |= {"threads": threads, "tap-moves": tap_moves, "start-up": start_up}
    for name in ("EPRI J1", "IEEE 8500") if arguments.release and REFERENCE else ():
        given = arguments.release.absolute(), name, master_of(name), arguments.step_minutes, arguments.patience
        rows[f"release-{short(name)}"] = partial(bench_beside, *given)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--list", action="store_true", help="name the rows, and run none")
    parser.add_argument("--tensorpowerflow", type=Path, metavar="FOLDER", help="of `pip install --no-deps --target`")
    parser.add_argument("--release", type=Path, metavar="FOLDER", help="a checkout of an earlier commit; slow")
    parser.add_argument("--step-minutes", type=int, default=15, help="of the rows of --release")
    parser.add_argument("--patience", type=float, help="stop the earlier commit after so many times our time")
    arguments = parser.parse_args()
    rows = all_rows(arguments)
    chosen = [name for name in rows if not arguments.words or any(word in name for word in arguments.words)]
    if arguments.list or not chosen:
        parser.exit(not chosen, f"The rows: {' '.join(chosen or rows)}\n")
    warnings.simplefilter("ignore", dg.DistgridWarning)
    print(HEADER)
    for name in chosen:
        rows[name]()


if __name__ == "__main__":
    main()
