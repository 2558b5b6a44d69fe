import numpy as np
import pytest

from distgrid_env.feeder.model import GROUND
from distgrid_env.feeder.opendss.engine import opendss_voltages
from tests.opendss import NETWORKS, SHARED_MASTERS, load_quietly, published


def customers_at(feeder, bus):
    """Each customer of a bus as (node, other node, base in whole volts)."""
    names = [*(name.rpartition(".")[2] for name in feeder.node_names), "0"]
    customers = feeder.customers
    return [
        (int(names[a]), int(names[b]), round(base))
        for name, (a, b), base in zip(customers.names, customers.nodes, customers.base_v, strict=True)
        if name.startswith(f"{bus}.")
    ]


def to_neutral(base_v, neutral=0, phases=(1, 2, 3)):
    return [(phase, neutral, base_v) for phase in phases]


def line_to_line(base_v):
    return [(1, 2, base_v), (2, 3, base_v), (3, 1, base_v)]


@pytest.mark.parametrize(
    ("network", "bus", "expected"),
    [
        ("lines", "source", []),
        ("lines", "b", to_neutral(7200, phases=(1, 3))),
        ("several_sources", "other", []),
        ("dead_sections", "c", []),
        ("switches", "d", to_neutral(7200, phases=(1, 3))),
        ("reactors", "b", to_neutral(7200)),
        ("capacitors", "a", to_neutral(7200)),
        ("floating_neutral", "a", to_neutral(7200)),
        ("explicit_neutral", "c", to_neutral(231, neutral=4)),
        ("transformer_delta_wye", "c", to_neutral(2402)),
        ("transformer_auto", "c", to_neutral(2402)),
        ("transformer_floating_wye_delta", "a", to_neutral(7200)),
        ("transformer_floating_wye_delta", "c", line_to_line(4160)),
        ("transformer_open_wye_open_delta", "c", line_to_line(4160)),
        ("open_delta_regulator", "b", line_to_line(12470)),
        ("split_phase", "house", to_neutral(120, phases=(1, 2))),
        ("four_wire_delta", "x", [*to_neutral(120, phases=(1, 2)), (2, 3, 240), (3, 1, 240)]),
        ("no_voltage_bases", "a", to_neutral(7200)),
        ("no_voltage_bases", "b", line_to_line(4160)),
        ("no_voltage_bases", "house", to_neutral(120, phases=(1, 2))),
    ],
)
def test_limits_apply_to_what_a_customer_sees(network, bus, expected):
    assert customers_at(load_quietly(NETWORKS / f"{network}.dss"), bus) == expected


def test_a_level_missing_from_the_bases_takes_the_transformers_rating(tiny):
    feeder = load_quietly(tiny("new transformer.t buses=[a b] kvs=[12.47 0.48]\nset voltagebases=[12.47]\ncalcv"))
    assert customers_at(feeder, "b") == to_neutral(277)
    assert feeder.notes[0].endswith("does not suit: b.")


def test_three_phase_nodes_are_in_positive_sequence():
    feeder = load_quietly(NETWORKS / "lines.dss")
    triples = [[feeder.node_names[node] for node in triple] for triple in feeder.three_phase_nodes]
    assert triples == [["a.1", "a.2", "a.3"], ["d.1", "d.3", "d.2"]]


@pytest.mark.parametrize("name", published(name for name in SHARED_MASTERS if "4bus" not in name.lower()))
def test_every_load_of_a_published_model_has_customers_near_one_per_unit(name, reference_data):
    """The 4-bus models are left out, because they are loaded down to 0.74 pu."""
    feeder = load_quietly(reference_data / "feeders" / name)
    voltage = np.append(opendss_voltages(feeder), 0)
    per_unit = abs(np.subtract(*voltage[feeder.customers.nodes.T])) / feeder.customers.base_v
    assert 0.9 < per_unit.min() < per_unit.max() < 1.06
    assert set(feeder.loads.ports.nodes.ravel()) <= {GROUND, *feeder.customers.nodes.ravel()}
