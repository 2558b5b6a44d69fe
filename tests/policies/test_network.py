import json
from itertools import pairwise

import numpy as np
import pytest
import torch

import distgrid_env as dg
import policies
from distgrid_env.envs.single import FeederEnv
from policies.network import NetworkPolicy
from tests.cases import tiny_case


def random_layers(*widths):
    rng = np.random.default_rng(0)
    return [(rng.normal(0, 0.3, (b, a)), rng.normal(0, 0.3, b)) for a, b in pairwise(widths)]


def first_observation(case):
    env = FeederEnv(case)
    return env.observation_names, env.reset(seed=0)[0]


def small_policy(case, *, reads="inverter_voltage_pu", outputs=15, **options):
    columns = [k for k, name in enumerate(first_observation(case)[0]) if name.startswith(reads)]
    return NetworkPolicy.of(case, random_layers(len(columns), 4, outputs), columns=columns, **options)


@pytest.mark.parametrize("activation", ["tanh", "relu", "silu"])
@pytest.mark.parametrize(("squashing", "squash"), [("tanh", torch.tanh), ("clip", lambda x: x.clamp(-1, 1))])
def test_a_network_gives_what_pytorch_gives(activation, squashing, squash):
    rng = np.random.default_rng(1)
    observations = rng.normal(size=(20, len(first_observation(tiny_case())[0])))
    columns, mean, deviation = [40, 3, 100], rng.normal(size=3), rng.uniform(0.1, 1, 3)
    layers = random_layers(3, 8, 8, 15)
    policy = NetworkPolicy.of(
        tiny_case(), layers, columns=columns, mean=mean, deviation=deviation, activation=activation, squashing=squashing
    )
    values = torch.tensor((observations[:, columns] - mean) / deviation)
    for number, layer in enumerate(layers):
        values = torch.nn.functional.linear(values, *map(torch.tensor, layer))
        values = squash(values) if number == 2 else getattr(torch.nn.functional, activation)(values)
    np.testing.assert_allclose(policy.prepare(tiny_case())(observations), values, atol=1e-12)


def test_a_network_on_local_entries_acts_alike_under_either_scope():
    full, local = tiny_case(), tiny_case(observation={"scope": "local"})
    policy = small_policy(full)
    assert dg.evaluate(policy, full).objective == dg.evaluate(policy, local).objective


def test_the_control_kind_survives_saving(tmp_path):
    policy = small_policy(tiny_case(), outputs=60, control="volt_var")
    policy.save(tmp_path / "p.json")
    loaded = policies.load_policy(tmp_path / "p.json", tiny_case())
    assert loaded == policy
    assert loaded.control == "volt_var"


def test_a_case_that_hides_an_input_is_refused():
    with pytest.raises(dg.PolicyError, match=r"reads 'load_kw\[.*scope"):
        small_policy(tiny_case(), reads="load_kw").prepare(tiny_case(observation={"scope": "local"}))


def test_a_case_without_the_devices_that_it_drives_is_refused():
    with pytest.raises(dg.PolicyError, match=r"other actions.*power_share"):
        small_policy(tiny_case(devices={"curtailment": True}), outputs=30).prepare(tiny_case())


def test_an_observation_of_another_environment_is_refused():
    with pytest.raises(dg.PolicyError, match="prepared for observations of"):
        small_policy(tiny_case()).prepare(tiny_case())(np.zeros(500))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data["layers"][1]["bias"].pop(), "layer 2"),
        (lambda data: data["inputs"].pop(), "input_centre"),
        (lambda data: data["outputs"].pop(), "14 outputs"),
        (lambda data: data.update(activation="relu6"), "Did you mean 'relu'"),
    ],
)
def test_a_damaged_file_is_refused_with_the_place(tmp_path, damage, message):
    path = tmp_path / "p.json"
    small_policy(tiny_case()).save(path)
    data = json.loads(path.read_text())
    damage(data)
    path.write_text(json.dumps(data))
    with pytest.raises(dg.PolicyError, match=message):
        policies.load_policy(path)
