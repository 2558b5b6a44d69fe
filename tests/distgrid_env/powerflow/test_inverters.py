import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distgrid_env as dg
from tests.cases import tiny_case
from tests.opendss import OpenDSS

PLACES = ["634.1", "646.2.3", "675", "611.3"]  # to neutral, line to line, and three-phase


def mixed_case(**group):
    return tiny_case(inverters=[{"buses": PLACES, "kw": 400, "kva_per_kw": 1.0} | group])


def curve_kvar_pu(voltage_pu, reference, deadband, saturation, height):
    corners = reference + np.array([-saturation, -deadband, deadband, saturation])
    return np.interp(voltage_pu, corners, [height, 0, 0, -height])


@pytest.mark.parametrize(
    ("priority", "kw", "kvar"), [("var", 320.0, -240.0), ("watt", 384.0, -112.0), ("overload", 384.0, -240.0)]
)
def test_the_priority_decides_what_gives_way_on_the_circle(priority, kw, kvar):
    got_kw, got_kvar = mixed_case(priority=priority).inverters.output(np.full(4, 384.0), np.full(4, -240.0))
    assert (got_kw[0, 0], got_kvar[0, 0]) == pytest.approx((kw, kvar))


@given(available=st.floats(0, 500), wanted=st.floats(-800, 800), priority=st.sampled_from(["var", "watt"]))
def test_an_inverter_stays_on_its_circle_and_never_exceeds_what_is_asked(available, wanted, priority):
    kw, kvar = mixed_case(priority=priority).inverters.output(np.full(4, available), np.full(4, wanted))
    assert np.hypot(kw, kvar).max() <= 400 * (1 + 1e-12)
    assert 0 <= kw.min() <= kw.max() <= available
    assert np.abs(kvar).max() <= abs(wanted) and (kvar * wanted >= 0).all()


def test_without_night_vars_capability_rises_with_power():
    inverters = mixed_case(night_vars=False, kvar_max_pu=0.44).inverters
    _, kvar = inverters.output(400 * np.array([0.04, 0.1, 0.2, 0.5]), np.full(4, 400.0))
    assert kvar[0] / 400 == pytest.approx([0, 0.22, 0.44, 0.44])


def test_setpoints_give_the_voltages_of_opendss_for_every_connection():
    case = mixed_case()
    feeder, kvar = case.feeder, np.array([50.0, -120.0, 200.0, 30.0])
    conditions = case.days.at(100, 12)
    flow = case.solve(conditions, setpoint_kvar=kvar, voltages=True, tol=1e-10)
    reference = OpenDSS(feeder.master)
    reference.run(
        "batchedit load..* model=1", *(f"edit transformer.{r.name} wdg=2 tap={r.ratio}" for r in feeder.regulators)
    )
    reference.set_loads(feeder.load_names, conditions.load_kw[0], conditions.load_kvar[0])
    shapes = ["phases=1 kv=0.277", "phases=1 kv=4.16", "phases=3 kv=4.16", "phases=1 kv=2.4"]
    for k, (place, shape) in enumerate(zip(PLACES, shapes, strict=True)):
        power = f"kw={-conditions.available_kw[0, k]} kvar={-kvar[k]}"
        reference.run(f"new load.pv{k} bus1={place} {shape} {power} vminpu=0.5 vmaxpu=2")
    assert conditions.available_kw.min() > 50
    assert np.abs((flow.voltage_v[0] - reference.voltages(feeder.node_names)) / feeder.node_base_v).max() < 1e-6

    volts = dict(zip(feeder.node_names, flow.voltage_v[0], strict=True))
    mean_675 = np.mean([abs(volts[f"675.{phase}"]) for phase in (1, 2, 3)])
    expected = [
        abs(volts["634.1"]) / 480 * 3**0.5,
        abs(volts["646.2"] - volts["646.3"]) / 4160,
        mean_675 / 4160 * 3**0.5,
    ]
    assert flow.inverter_voltage_pu[0, :3] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("curve", [(1.0, 0.0, 0.1, 0.25), (1.0, 0.02, 0.08, 0.44), (0.98, 0.0, 0.02, 0.6)])
@pytest.mark.parametrize("name", ["ieee13", "ieee37"])
def test_the_equilibrium_lies_on_the_curves_and_on_the_power_flow(name, curve):
    case = dg.load_case(name).with_settings(inverters={"priority": "var"})
    conditions = case.conditions(samples=500)
    flow = case.solve(conditions, curves=np.tile(curve, len(case.inverters)), tol=1e-10)
    assert flow.converged.all()
    on_curve = curve_kvar_pu(flow.inverter_voltage_pu, *curve)
    np.testing.assert_allclose(flow.inverter_kvar / case.inverters.kva, on_curve, atol=1e-7)
    frozen = case.solve(conditions, setpoint_kvar=flow.inverter_kvar, tol=1e-10)
    np.testing.assert_allclose(frozen.voltage_pu, flow.voltage_pu, atol=1e-8)


def test_volt_watt_cuts_power_along_its_curve():
    case = mixed_case(volt_watt=True, kw=3000, buses=["675"]).with_settings(
        feeder={"taps": {"reg1": 12, "reg2": 12, "reg3": 12}}
    )
    conditions = case.conditions()
    flow = case.solve(conditions, tol=1e-10)
    limit_kw = 3000 * np.interp(flow.inverter_voltage_pu, [1.06, 1.10], [1.0, 0.2])
    assert (flow.inverter_kw < conditions.available_kw - 1).any()
    np.testing.assert_allclose(flow.inverter_kw, np.minimum(conditions.available_kw, limit_kw), atol=1e-4)
