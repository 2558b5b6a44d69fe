import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dss import DSS

import distgrid_env as dg
import policies
import training
from distgrid_env.envs.single import FeederEnv
from policies.base import inverters_of
from policies.curves import CurvePolicy
from policies.export import dss_inverters
from policies.export.opendss import sunniest_step
from policies.setpoints import SetpointPolicy
from tests.cases import tiny_case
from tests.opendss import NETWORKS

pytestmark = pytest.mark.filterwarnings("error:On the exported folder")

EVERY_CONNECTION = [{"buses": ["611.3", "646.3.2", "684.1.3", "675"], "kw": 500}, {"loads": ["671"], "kw": 900}]


def run_opendss(folder):
    """The largest gap in pu between plain OpenDSS and expected.csv, and the solved circuit."""
    DSS.AllowChangeDir = False
    engine = DSS.NewContext()
    engine.Text.Command = f'redirect "{folder / "master.dss"}"'
    circuit = engine.ActiveCircuit
    assert circuit.Solution.Converged
    expected = pd.read_csv(folder / "expected.csv", dtype={"node": str})
    assert list(expected) == ["node", "volts", "angle_deg", "voltage_pu"]
    theirs = pd.Series(
        circuit.AllBusVmagPu * np.exp(1j * np.angle(circuit.AllBusVolts.view(complex))), circuit.AllNodeNames
    )
    ours = expected.voltage_pu * np.exp(1j * np.radians(expected.angle_deg))
    return np.abs(
        theirs.reindex(expected.node.str.lstrip("'"), fill_value=0).to_numpy() - ours.to_numpy()
    ).max(), circuit


def gap_pu(policy, case, folder):
    policies.export_policy(policy, case, to="opendss", out=folder)
    return run_opendss(folder)[0]


def varied_curves(case):
    """Curves that differ from inverter to inverter, over the standard's ranges."""
    low, high = [0.97, 0.0, 0.06, 0.2], [1.03, 0.03, 0.12, 0.6]
    return CurvePolicy.of(case, np.random.default_rng(0).uniform(low, high, (len(case.inverters), 4)))


def varied_setpoints(case):
    kvar = np.random.default_rng(0).uniform(-0.6, 0.6, (1, len(case.inverters))) * case.inverters.kva
    return SetpointPolicy(inverters=inverters_of(case), kvar=kvar)


def case_on(master, folder, inverters="loads = 'all'", feeder=""):
    path = folder / "case.toml"
    days = "[days]\nstep_minutes = 60\nstart = '11:00'\nend = '13:00'\n[split]\nshares = [0.04, 0.94, 0.02]"
    path.write_text(f"[feeder]\nmaster = '{master}'\n{feeder}\n[[inverters]]\n{inverters}\n{days}\n")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dg.DistgridWarning)
        return dg.load_case(path)


POLICIES = [
    lambda case: training.train("ieee1547", case),
    lambda case: training.train("power-factor", case),
    varied_curves,
    varied_setpoints,
]


@pytest.mark.parametrize("make", POLICIES)
@pytest.mark.parametrize("name", ["ieee13", "ieee37"])
def test_opendss_with_its_own_controls_finds_the_expected_voltages(tmp_path, name, make):
    case = dg.load_case(name)
    assert gap_pu(make(case), case, tmp_path) < 1e-6


@pytest.mark.parametrize("make", POLICIES[1:])
@pytest.mark.parametrize("priority", ["var", "watt", "overload"])
def test_every_connection_agrees_on_its_rating_circle(tmp_path, priority, make):
    case = tiny_case(inverters=[group | {"priority": priority, "kva_per_kw": 0.9} for group in EVERY_CONNECTION])
    policy = make(case).prepare(case)
    policies.export_policy(policy, case, to="opendss", out=tmp_path)
    gap, circuit = run_opendss(tmp_path)
    assert gap < 1e-6

    step, env = sunniest_step(case), FeederEnv(case, split="test", control=policy.control)
    observation = env.reset(options={"day": str(case.days.dates[step.day[0]])})[0]
    for _ in range(step.step[0] + 1):
        observation, _, _, _, info = env.step(policy(observation))
    ours = np.column_stack([info["inverter_kw"], info["inverter_kvar"]])
    np.testing.assert_allclose([(system.kW, system.kvar) for system in circuit.PVSystems], ours, atol=0.01)
    assert (np.hypot(*ours.T) / case.inverters.kva).max() > 1 - 1e-9


@pytest.mark.parametrize("make", POLICIES[1:])
def test_volt_watt_agrees_where_it_curtails(tmp_path, make):
    groups = [group | {"volt_watt": True, "kva_per_kw": 2.0, "kvar_max_pu": 0.1} for group in EVERY_CONNECTION]
    case = tiny_case(inverters=groups, feeder={"taps": {"reg1": 11, "reg2": 11, "reg3": 11}})
    policies.export_policy(make(case), case, to="opendss", out=tmp_path)
    gap, circuit = run_opendss(tmp_path)
    assert gap < 1e-6
    assert sum(system.kW for system in circuit.PVSystems) < 0.98 * sunniest_step(case).available_kw.sum()


@pytest.mark.parametrize("make", POLICIES[2:])
@pytest.mark.parametrize("night_vars", [True, False])
def test_vars_in_weak_sun_agree(tmp_path, night_vars, make):
    case = tiny_case(inverters=[group | {"night_vars": night_vars} for group in EVERY_CONNECTION])
    load_kw = np.broadcast_to(case.feeder.load_kw, (100, 24, len(case.feeder.load_kw)))
    case = case.with_days(load_kw=load_kw, pv_pu=np.broadcast_to([0.0, 0.04, 0.06, 0.1, 0.3], (100, 24, 5)))
    assert gap_pu(make(case), case, tmp_path) < 1e-6


def test_a_schedule_exports_the_block_of_the_sunniest_test_step(tmp_path):
    case = tiny_case(inverters={"priority": "var"})
    kvar = np.repeat([[10], [-20], [30]], 15, axis=1)
    policy = SetpointPolicy(inverters=inverters_of(case), block_starts=("00:00", "09:00", "16:00"), kvar=kvar)
    policies.export_policy(policy, case, to="opendss", out=tmp_path)
    systems = run_opendss(tmp_path)[1].PVSystems
    assert [system.kvar for system in systems] == pytest.approx([-20] * 15)
    sun_kw = sum(system.Pmpp * system.Irradiance for system in systems)
    assert sun_kw == pytest.approx(case.conditions("test").available_kw.sum(axis=1).max())


@pytest.mark.parametrize(
    "network",
    [
        "admittance_loads",
        "capacitor_controls",
        "dead_sections",
        "explicit_neutral",
        "four_wire_delta",
        "generator_model_3",
        "growth",
        "load_connections",
        "load_model_6",
        "multipliers",
        "no_voltage_bases",
        "pv",
        "regulators",
        "split_phase",
        "storage",
    ],
)
def test_each_modelling_feature_survives_the_export(tmp_path, network):
    case = case_on(NETWORKS / f"{network}.dss", tmp_path)
    assert gap_pu(varied_curves(case), case, tmp_path / "out") < 1e-6


def test_open_switches_survive_the_export(tmp_path):
    case = case_on(NETWORKS / "switches.dss", tmp_path, "loads = ['c1', 'c3']")
    assert gap_pu(varied_curves(case), case, tmp_path / "out") < 1e-6


def test_capacitors_are_as_the_case_switches_them(tmp_path):
    master = NETWORKS / "capacitor_controls.dss"
    flipped = ", ".join(f"{c.name} = {str(not c.closed).lower()}" for c in case_on(master, tmp_path).feeder.capacitors)
    case = case_on(master, tmp_path, feeder=f"capacitors = {{ {flipped} }}")
    assert gap_pu(varied_curves(case), case, tmp_path / "out") < 1e-6


def test_the_folder_needs_no_other_file_and_replaces_the_feeder_s_pv_systems(tmp_path, monkeypatch):
    shutil.copytree(NETWORKS, tmp_path / "model")
    before = sorted((tmp_path / "model").iterdir())
    case = case_on(tmp_path / "model" / "pv.dss", tmp_path, "pv_systems = 'all'")
    policies.export_policy(varied_curves(case), case, to="opendss", out=tmp_path / "out")
    assert sorted((tmp_path / "model").iterdir()) == before
    shutil.rmtree(tmp_path / "model")
    monkeypatch.chdir(tmp_path)
    gap, circuit = run_opendss((tmp_path / "out").rename(tmp_path / "moved here"))
    assert gap < 1e-6
    assert all(name.startswith("inverter_") for name in circuit.PVSystems.AllNames)


def test_odd_names_stay_text(tmp_path):
    master = tmp_path / "odd.dss"
    master.write_text(
        "new circuit.odd basekv=12.47\n"
        "new 'line.a \"b\" c' bus1=sourcebus bus2='=far end' length=3\n"
        "new 'load.x\" kw=9 \"<b>' bus1='=far end.1.2' phases=1 conn=delta kv=12.47 kw=900\n"
        "new 'load.y!' bus1='=far end.3' phases=1 kv=7.2 kw=500\n"
    )
    case = case_on(master, tmp_path, 'loads = "all"\nprefix = "\\nclear\\n"')
    assert gap_pu(varied_curves(case), case, tmp_path / "out") < 1e-6
    assert "\n'=far end.1," in (tmp_path / "out" / "expected.csv").read_text()


def test_a_disagreement_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(dss_inverters, "_TOLERANCES", "VarChangeTolerance=0.5 VoltageChangeTolerance=0.1")
    case = tiny_case(inverters=EVERY_CONNECTION)
    with pytest.warns(dg.DistgridWarning, match=r"pu from expected\.csv, at node"):
        assert gap_pu(varied_curves(case), case, tmp_path) > 1e-4


def test_an_export_replaces_an_earlier_one_but_never_a_user_s_model(tmp_path):
    case = tiny_case()
    for method in ("none", "ieee1547"):
        policies.export_policy(training.train(method, case), case, to="opendss", out=tmp_path / "out")
    assert "InvControl" in (tmp_path / "out" / "inverters.dss").read_text()
    (tmp_path / "master.dss").write_text("mine")
    with pytest.raises(dg.InputError, match="not from an earlier export"):
        policies.export_policy(training.train("none", case), case, to="opendss", out=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["master.dss", "out"]


def test_a_full_disk_leaves_an_earlier_export_whole(tmp_path, monkeypatch):
    case, write = tiny_case(), Path.write_text
    policies.export_policy(training.train("none", case), case, to="opendss", out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def fail_on_the_table(path, text, **options):
        if path.parent == tmp_path and path.suffix == ".csv":
            raise OSError(28, "No space left on device")
        return write(path, text, **options)

    monkeypatch.setattr(Path, "write_text", fail_on_the_table)
    with pytest.raises(dg.InputError, match="No space left"):
        policies.export_policy(training.train("ieee1547", case), case, to="opendss", out=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ieee13", "ieee37"])
def test_opendss_confirms_trained_curves(tmp_path, name):
    assert gap_pu(training.train("voltvar", name), name, tmp_path) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("master", ["ieee34/ieee34Mod1.dss", "european_lv/Master.dss", "ieee8500/Master.dss"])
def test_opendss_confirms_exports_of_published_feeders(tmp_path, reference_data, master):
    case = case_on(reference_data / "feeders" / master, tmp_path, "load_share = 0.1")
    assert gap_pu(training.train("ieee1547", case), case, tmp_path / "out") < 1e-6
