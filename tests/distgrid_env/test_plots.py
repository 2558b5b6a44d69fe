import pickle
import subprocess
import sys
from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.colors import to_hex

import distgrid_env as dg
import training
from distgrid_env.plots.maps import WEAK_SPOT
from distgrid_env.plots.runs import VoltageScale
from tests.cases import tiny_case


@cache
def street():
    return dg.load_case("street").with_settings(split={"shares": (0.3, 0.65, 0.05)})


@cache
def on_street(method):
    return dg.evaluate(training.train(method, street()), street())


def lines(panel, label):
    return [line for line in panel.lines if line.get_label() == label]


def test_replayed_days_are_the_counted_ones_with_their_noise():
    case = tiny_case(observation={"voltage_noise_pu": 0.02})
    env = gym.make("distgrid_env/Feeder-v0", case=case).unwrapped
    stats = dg.evaluate(lambda seen: 10 * (1 - env.read(seen, "inverter_voltage_pu")), case, batched=True, seed=3)
    voltages = stats.replay(case.days_of("test")[[4, 9]])[..., case.grid.columns.voltage_pu]
    outside = (voltages < 0.95) | (voltages > 1.05)
    assert outside.any()
    np.testing.assert_array_equal(outside.mean(axis=1), stats.daily_rates("voltage")[[4, 9]])


def test_a_controller_that_has_changed_since_it_was_counted_gives_a_warning():
    action = np.zeros(15)
    stats = dg.evaluate(lambda seen: np.tile(action, (len(seen), 1)), tiny_case(), batched=True)
    action += 0.5
    with pytest.warns(dg.DistgridWarning, match="no longer acts as it did"):
        stats.plot("day")


def test_the_map_colours_each_home_by_its_rate_and_names_the_worst_bus():
    stats = on_street("none")
    (panel,) = stats.plot("map").axes
    feeder, colours = stats.case.feeder, {}
    for line in panel.lines:
        if line.get_marker() == "o" and line.get_label() != WEAK_SPOT:
            colours |= dict.fromkeys(map(tuple, line.get_xydata()), to_hex(line.get_color()))
    places = feeder.bus_xy[feeder.node_bus[feeder.loads.ports.nodes[:, 0]]]
    blue = np.array([colours[tuple(place)] in ("#a9cce3", "#0072b2") for place in places])
    assert 0 < blue.sum() < len(blue)
    np.testing.assert_array_equal(blue, stats.customers["violation"] <= 0.05)
    assert panel.texts[0].get_text().endswith(f": {stats.voltage_violation:.1%}")


def test_a_feeder_with_no_coordinates_gets_a_map_with_its_regulator():
    case = tiny_case()
    case = replace(case, feeder=replace(case.feeder, bus_xy=np.full_like(case.feeder.bus_xy, np.nan)))
    (panel,) = dg.evaluate(training.train("none", case), case).plot("map").axes
    (regulator,) = lines(panel, "regulator")
    assert regulator.get_xydata().shape == (1, 2)
    assert regulator.get_xdata()[0] > lines(panel, "source")[0].get_xdata()[0]


def test_the_bands_are_in_volts_and_reach_the_extremes_of_all_days():
    stats = on_street("none")
    (panel,) = stats.plot("distance").axes
    metres, volts = panel.collections[0].get_paths()[0].vertices.T
    assert (volts.min(), volts.max()) == pytest.approx((230 * stats.voltage_min_pu, 230 * stats.voltage_max_pu))
    assert 280 < metres.max() < 300


def test_the_worst_day_is_the_one_longest_out_of_limits():
    stats = on_street("none")
    panel = stats.plot("day").axes[0]
    assert stats.days.loc[panel.get_title("right"), "voltage_violation"] == stats.days["voltage_violation"].max()
    highest_v = panel.patches[0].get_data().values
    assert (highest_v > 253).mean() == stats.days.loc[panel.get_title("right"), "joint_violation"]


def test_the_calendar_holds_every_hour_of_violation():
    stats = on_street("none")
    hours = stats.plot("calendar").axes[0].collections[0].get_array()
    assert (hours.count(), hours.sum()) == (len(stats.days), pytest.approx(stats.joint_violation * stats.steps))


def test_the_standards_curve_is_drawn_at_its_published_points():
    panel = on_street("ieee1547").plot("curves").axes[0]
    points = [(0.92 * 230, 44), (0.98 * 230, 0), (1.02 * 230, 0), (1.08 * 230, -44)]
    np.testing.assert_allclose(panel.lines[0].get_xydata()[1:5], points, atol=1e-3)


def test_the_inverters_curtailed_energy_adds_up_to_the_feeders():
    stats = on_street("grid-code")
    assert stats.curtailed_kwh > 1
    assert stats.plot("curtailment").axes[0].get_title("right") == f"{stats.curtailed_kwh:.1f} kWh a day in all"


def test_the_australian_volt_watt_curve_is_drawn_in_its_own_volts():
    points = on_street("grid-code").plot("curves").axes[1].lines[0].get_xydata()[1:3]
    np.testing.assert_allclose(points, [(253, 100), (260, 20)], atol=1e-3)


def test_a_medium_voltage_feeder_is_shown_in_pu_unless_it_has_a_nominal_voltage():
    assert VoltageScale.of(tiny_case()) == VoltageScale(1, "Voltage (pu)")
    assert VoltageScale.of(tiny_case(limits={"rule": "ansi-c84.1"})).label == "Voltage (V, on a 120 V base)"


def test_a_figure_that_cannot_be_drawn_says_why():
    with pytest.raises(dg.InputError, match="sets no fixed curves"):
        on_street("none").plot("curves")
    with pytest.raises(dg.InputError, match="calendar"):
        on_street("none").plot("calender")
    stored = pickle.loads(pickle.dumps(dg.evaluate(lambda seen: seen[:, :15] * 0, tiny_case(), batched=True)))
    with pytest.raises(dg.InputError, match="straight from evaluate"):
        stored.plot("day")
    assert len(stored.plot().subfigs) == 2


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_days_with_no_solution_can_be_drawn():
    case = tiny_case(load={"peak": 500})
    assert dg.evaluate(training.train("ieee1547", case), case).plot()._repr_png_().startswith(b"\x89PNG")


def test_a_policy_is_drawn_beside_no_control_and_shown_as_a_table_of_text():
    policy = training.train("ieee1547", street()).model_copy(update={"method": "<b>$x^$"})
    figure = policy.plot(street(), "map")
    figure.draw_without_rendering()
    assert [panel.get_title("left") for panel in figure.axes] == ["no control", r"<b>\$x^\$"]
    assert "&lt;b&gt;" in policy._repr_html_()
    assert "<td>0.44</td>" in policy._repr_html_()
    assert f"{on_street('none').voltage_violation:.4g}" in on_street("none")._repr_html_()


def test_evaluating_loads_no_matplotlib():
    code = "import sys; from policies import Policy; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
