"""A day of the feeder's own shapes, controls and inverters is the day that OpenDSS gives."""

import numpy as np
import pytest

import distgrid_env as dg
from tests.opendss import NETWORKS, OpenDSS, load_quietly
from tests.opendss_days import case_on, our_day, their_day
from tests.own_files import table
from tests.random_feeders import RandomFeeder

DAYS = NETWORKS / "days"
SHAPED = [path.stem for path in sorted(DAYS.glob("*.dss")) if "loadshape" in path.read_text(encoding="utf-8")]
PLAIN = (DAYS / "pv_power_factor_dropped.dss").read_text(encoding="utf-8").replace(" pf=-0.95", "")
SUN = np.array([0, 0, 0, 0, 0, 0, 0.1, 0.3, 0.5, 0.7, 0.9, 1, 1, 0.9, 0.7, 0.5, 0.3, 0.1, 0, 0, 0, 0, 0, 0])
CURVE = "new xycurve.c npts=2 xarray=[1 1.04] yarray=[0.2 -0.3]"
AT_THE_TOWN = 'loads = "all"\nkw = 1e-9'


def write(folder, more, model=PLAIN):
    (folder / "master.dss").write_text(f"{model}\n{more}\n", encoding="utf-8")
    return folder / "master.dss"


def assert_same_day(master, folder, *more, **settings):
    case, _ = case_on(master, folder, **settings)
    (voltage_pu, taps), (their_pu, their_taps) = our_day(case), their_day(master, case.feeder, *more)
    assert taps == their_taps
    np.testing.assert_allclose(voltage_pu, their_pu, atol=1e-5, rtol=0)
    return voltage_pu


@pytest.mark.parametrize("name", SHAPED)
def test_each_model_has_the_day_that_opendss_gives(name, tmp_path):
    idle = ("disable storagecontroller.sc", "edit storage.bat state=idling") * name.startswith("storage")
    inverters = AT_THE_TOWN if name.startswith("open") else 'pv_systems = "all"'
    assert_same_day(DAYS / f"{name}.dss", tmp_path, *idle, inverters=inverters)


@pytest.mark.parametrize(
    ("name", "highest_pu"), [("pv_invcontrol_dropped", 1.0338), ("pv_power_factor_dropped", 1.0263)]
)
def test_as_is_holds_the_voltage_that_no_control_does_not(name, highest_pu, tmp_path):
    case, warned = case_on(DAYS / f"{name}.dss", tmp_path)
    assert warned == ""
    assert our_day(case)[0].max() == pytest.approx(highest_pu, abs=5e-4)
    assert our_day(case, "setpoint")[0].max() == pytest.approx(1.0576, abs=1e-4)


@pytest.mark.parametrize(
    "more",
    [
        "new pvsystem.twin like=farm bus1=b pmpp=300 kva=300 kvar=-90\nnew pvsystem.third like=twin bus1=b",
        "edit pvsystem.farm kvar=-700 irradiance=0 varfollowinverter=yes %cutin=5 %cutout=5\nsolve\n"
        "edit pvsystem.farm irradiance=1",
        f"{CURVE}\nnew invcontrol.i mode=voltvar vvc_curve1=c\nset controlmode=off",
        f"{CURVE}\nnew invcontrol.i pvsystemlist=[farm] vvc_curve1=c mode=voltvar",
        "new loadshape.e npts=3 hour=[1 9.5 24] mult=[0.3 1 0.5] qmult=[1 0 1] interpolation=edge\nload.town.yearly=e",
        "new loadshape.e npts=3 hour=[2.5 9.5 11] mult=[0.3 1 0.5]\nedit load.town daily=e yearly=e",
        "new loadshape.short npts=5 interval=1 mult=[0.3 1 0.5 0.2 0.9]\nedit load.town yearly=short",
        "new growthshape.g npts=2 year=[1 2] mult=[1.1 1.2]\nedit load.town growth=g\nset year=2",
        "new storage.s bus1=b kv=12.47 kwrated=500 kva=500 kwhrated=900 %stored=30 dispmode=loadlevel "
        "dischargetrigger=0.9 chargetrigger=0.7",
        "new line.tie bus1=sourcebus bus2=b switch=y\nnew relay.r line.tie 1\nopen line.tie 1",
        "new line.tie bus1=sourcebus bus2=b switch=y\nnew recloser.r line.tie 1\nopen line.tie 1",
        "new line.tie bus1=sourcebus bus2=b switch=y\nnew fuse.f line.tie 1\nopen line.tie 1",
    ],
)
def test_relatives_of_the_models_do_too(more, tmp_path):
    assert_same_day(write(tmp_path, more), tmp_path)


@pytest.mark.parametrize(
    "reactive", ["", "pf=-0.9 kvarmax=900", "kvar=500 pfpriority=yes kvarmax=300 %cutin=20 %cutout=9"]
)
def test_pv_that_no_group_takes_follows_its_shape_and_its_settings(reactive, tmp_path):
    assert_same_day(write(tmp_path, f"edit pvsystem.farm {reactive}"), tmp_path, inverters=AT_THE_TOWN)


def test_a_regulator_that_opendss_reverses_before_the_curves_settle_starts_reversed_and_is_named(tmp_path):
    master = write(tmp_path, "", RandomFeeder(2853).text)
    assert_same_day(master, tmp_path)
    assert "where OpenDSS may do so before: reg3." in case_on(master, tmp_path)[1]


@pytest.mark.parametrize("mode", ["reversible=yes", "reversible=yes revneutral=yes", "cogen=yes"])
@pytest.mark.parametrize("last_kw", [-50, 50])
@pytest.mark.parametrize("first_kw", [-500, 500])
def test_within_its_threshold_a_regulator_keeps_the_mode_that_the_file_left_it_in(mode, first_kw, last_kw, tmp_path):
    model = f"""new circuit.c basekv=12.47
        new transformer.reg buses=(sourcebus b) kvs=(12.47 12.47) kvas=(5000 5000) xhl=0.1
        new regcontrol.reg transformer=reg winding=2 ptratio=60 vreg=123 revvreg=120 revthreshold=100 {mode}
        new load.l bus1=b kv=12.47 kvar=0 kw={first_kw}
        solve
        edit load.l kw={last_kw} kvar=0"""
    assert load_quietly(write(tmp_path, "", model)).regulators[0].control.reversal.active == (first_kw < 0)


def disagreements(seeds, folder):
    """The seeds whose day differs with no warning, and the number that OpenDSS solves."""
    different, solved = [], 0
    for seed in seeds:
        master = write(folder, "", RandomFeeder(seed).text)
        case, warned = case_on(master, folder)
        if theirs := their_day(master, case.feeder):
            (voltage_pu, taps), solved = our_day(case), solved + 1
            same = taps == theirs[1] and np.abs(voltage_pu - theirs[0]).max() < 1e-4
            if not same and "Banks of several steps" not in warned:
                different.append(seed)
    return different, solved


@pytest.mark.parametrize("count", [40, pytest.param(3000, marks=pytest.mark.slow)])
def test_random_feeders_have_the_day_that_opendss_gives(count, tmp_path):
    different, solved = disagreements(range(count), tmp_path)
    print(f"OpenDSS solves {solved} of {count}.")
    assert different == []
    assert solved > 0.9 * count


def test_without_own_shapes_pv_follows_the_sun_and_storage_is_idle(tmp_path):
    master = write(tmp_path, "new storage.s bus1=b kv=12.47 kwrated=800 kva=800 kwhrated=900 state=discharging")
    case, warned = case_on(master, tmp_path, inverters='loads = "all"\nkw = 3500', own_shapes=False)
    assert case.feeder.generators.names == ("pvsystem.farm", "storage.s")
    days = np.arange(0, len(case.days), 50)
    generation = table(case, "generation", days)
    np.testing.assert_allclose(generation[..., :1], table(case, "available_kw", days), rtol=1e-6)
    np.testing.assert_allclose(generation[..., 1], -8)  # its idling loss
    assert "Storage is idle" in warned

    given = case.with_days(load_kw=np.ones((3, 24, 1)), pv_pu=np.tile(SUN, (3, 1)))
    np.testing.assert_allclose(table(given, "generation")[1, :, 0], 3500 * SUN, rtol=1e-6)


def test_version_1_keeps_generators_constant_and_only_the_size_of_its_pv(tmp_path):
    case, warned = case_on(DAYS / "generator_shape_ignored.dss", tmp_path, version=1)
    assert (case.days.generation, warned) == (None, "")
    assert case.feeder.generators.kw == pytest.approx([3000])
    old = case_on(DAYS / "pv_kvarmax_dropped.dss", tmp_path, version=1)[0].inverters
    assert (old.kvar_max[0], old.priority, old.night_vars[0]) == (pytest.approx(3850), ("var",), True)


def test_pv_keeps_its_own_limits_but_for_those_that_its_group_states(tmp_path):
    case, _ = case_on(DAYS / "pv_kvarmax_dropped.dss", tmp_path)
    assert (case.inverters.kvar_max[0], case.inverters.priority) == (pytest.approx(500), ("watt",))
    assert case.inverters.output([[0.0], [1.0]], -3000.0)[1].ravel() == pytest.approx([0, -500])
    changed = case.with_settings(inverters={"priority": "var", "night_vars": True}).inverters
    assert (changed.priority, changed.output(0.0, -3000.0)[1][0, 0]) == (("var",), pytest.approx(-500))


def test_a_meter_of_a_pv_system_is_its_output_whatever_its_cut_in(tmp_path):
    case, _ = case_on(write(tmp_path, "edit pvsystem.farm %cutin=30 %cutout=30"), tmp_path)
    for column, scale, at_dawn in (("farm [kW]", 3500, 350), ("farm [pu]", 1, 0)):
        rows = (f"2024-06-0{1 + hour // 24} {hour % 24:02}:00,{scale * SUN[hour % 24]}" for hour in range(96))
        (tmp_path / f"{scale}.csv").write_text("\n".join([f"time,{column}", *rows]), encoding="utf-8")
        with pytest.warns(dg.DistgridWarning, match="PV follows pv.file"):
            metered = case.with_settings(pv={"file": f"{scale}.csv"})
        assert table(metered, "available_kw")[0, [6, 11], 0] == pytest.approx([at_dawn, 3500])


@pytest.mark.parametrize(
    ("name", "lowest_pu"),
    [("open_switch_reclosed", 0.9792), ("open_capacitor_reclosed", 0.9792), ("variable_in_expression", 0.9989)],
)
def test_a_snapshot_is_in_the_state_that_the_file_leaves(name, lowest_pu):
    assert dg.solve_power_flow(load_quietly(DAYS / f"{name}.dss")).voltage_pu.min() == pytest.approx(
        lowest_pu, abs=1e-4
    )


def test_an_earth_model_does_not_reach_the_next_feeder():
    dg.load_feeder(DAYS / "earth_model_first.dss")
    feeder = dg.load_feeder(DAYS / "earth_model_leak.dss")
    expected = OpenDSS(feeder.master).voltages(feeder.node_names)
    np.testing.assert_allclose(dg.solve_power_flow(feeder).voltage_v[0], expected, rtol=1e-7)


@pytest.mark.parametrize("option", ["defaultbasefrequency", "basefrequency", "frequency"])
def test_a_frequency_that_is_set_late_holds_throughout(option, tmp_path):
    text = (DAYS / "late_base_frequency.dss").read_text(encoding="utf-8")
    feeder = dg.load_feeder(write(tmp_path, "", text.replace("defaultbasefrequency", option)))
    assert "Read at 50 Hz" in feeder.notes[0]
    early = write(tmp_path, "", text.replace("clear\n", "clear\nset defaultbasefrequency=50\n"))
    np.testing.assert_allclose(dg.solve_power_flow(feeder).voltage_v[0], OpenDSS(early).voltages(feeder.node_names))


def test_an_impossible_frequency_does_not_reach_the_next_feeder(tmp_path):
    with pytest.raises(dg.FeederError):
        dg.load_feeder(write(tmp_path, "new circuit.c", "set defaultbasefrequency=nan"))
    assert dg.load_feeder("ieee13").frequency_hz == 60


def test_a_source_of_another_frequency_is_named_as_the_cause(tiny):
    with pytest.raises(dg.FeederError, match="solved at 60 Hz, and no source has that frequency"):
        dg.load_feeder(tiny("edit vsource.source frequency=50"))


@pytest.mark.parametrize(
    ("ending", "base_v"),
    [("calcv", 400), ("calcv\nsetkvbase b kvll=0.42", 420), ("set voltagebases=[.415]\ncalcv", 415)],
)
def test_a_base_that_only_opendss_chose_is_inferred(ending, base_v, tmp_path):
    model = "new circuit.t basekv=0.4\nnew line.l bus1=sourcebus bus2=b\nnew load.a bus1=b kv=.4 kw=20"
    assert dg.load_feeder(write(tmp_path, ending, model)).customers.base_v == pytest.approx(base_v / 3**0.5)


@pytest.mark.parametrize(
    "unit", ["storage.s kwrated=80 kwhrated=300 state=discharging", "pvsystem.s pmpp=80", "generator.s kw=80"]
)
def test_a_wye_source_on_a_delta_winding_has_a_solution(unit, tmp_path):
    text = (DAYS / "storage_on_delta_winding.dss").read_text(encoding="utf-8")
    kind, settings = unit.split(" ", 1)
    line = next(line for line in text.split("\n") if "storage" in line and line.startswith("new"))
    master = write(tmp_path, "", text.replace(line, f"new {kind} bus1=inv kv=.4 kva=250 {settings}"))
    feeder = dg.load_feeder(master)
    expected = OpenDSS(master).voltages(feeder.node_names)
    np.testing.assert_allclose(dg.solve_power_flow(feeder).voltage_v[0], expected, rtol=1e-5)
    for inverters in (AT_THE_TOWN, 'pv_systems = "all"')[: 1 + kind.startswith("pv")]:
        case, _ = case_on(master, tmp_path, inverters=inverters, own_shapes=False)
        flow = case.solve(case.conditions(samples=200), curves=np.array([1.0, 0.0, 0.05, 0.44]))
        assert flow.converged.all()


def test_older_names_of_properties_are_read(tiny):
    more = """new pvsystem2.p bus1=a kv=12.47 pmpp=80 kva=90 kvarlimit=20 pctpmpp=50
        new xycurve.c npts=2 xarray=[0.9 1.1] yarray=[1 -1]
        new invcontrol.i mode=voltvar vvc_curve1=c vv_refreactivepower=varmax_watts
        new generator.g bus1=a kw=1 rneut=0"""
    feeder = load_quietly(tiny(more))
    system = feeder.pv_systems["pvsystem.p"]
    assert (system.most_kw, system.volt_var_of_kvar) == (40, (20, 20))
    assert "generator rneut" in feeder.notes[-1]


@pytest.mark.parametrize(
    "inverters", ['buses = ["d.2"]\nkw = 5', 'buses = ["d"]\nkw = 5', 'loads = ["d2"]', 'pv_systems = ["p"]']
)
def test_an_inverter_on_a_dead_node_is_refused(inverters, tmp_path):
    model = (NETWORKS / "switches.dss").read_text(encoding="utf-8")
    more = "new line.on bus1=d bus2=e linecode=overhead\nnew pvsystem.p bus1=d.2 phases=1 kv=7.2 pmpp=5 kva=5"
    with pytest.raises(dg.CaseError, match="cut off from every source"):
        case_on(write(tmp_path, more, model), tmp_path, inverters=inverters, own_shapes=False)
