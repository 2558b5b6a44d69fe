import json

import gymnasium as gym
import numpy as np
import pytest

from distgrid_env.errors import PolicyError
from policies import load_policy
from policies.affine import AffinePolicy
from policies.base import inverters_of
from tests.cases import tiny_case


def make_policy():
    return AffinePolicy(
        inverters=inverters_of(tiny_case()),
        totals=("load_kw", "available_kw"),
        expected=[1000, 200],
        kvar=np.arange(15),
        gains=np.tile([0.01, -0.2], (15, 1)),
    )


def test_a_saved_policy_answers_the_true_totals_of_the_present_step(tmp_path):
    case = tiny_case()
    make_policy().save(tmp_path / "policy.json")
    policy, env = load_policy(tmp_path / "policy.json", case), gym.make("distgrid_env/Feeder-v0", case=case)
    observation, _ = env.reset(seed=0)
    for _ in range(23):
        now, action = env.unwrapped.simulator.conditions(), policy(observation)
        wanted = np.arange(15) + 0.01 * (now.load_kw.sum() - 1000) - 0.2 * (now.available_kw.sum() - 200)
        assert 100 * action == pytest.approx(wanted.clip(-100, 100), abs=1e-3)
        observation, *_ = env.step(action)


def test_a_case_that_hides_the_load_is_refused():
    with pytest.raises(PolicyError, match=r"total of load_kw.*does not observe"):
        make_policy().prepare(tiny_case(observation={"scope": "local"}))


def test_an_observation_of_another_size_is_refused():
    with pytest.raises(PolicyError, match="entries, not 4"):
        make_policy().prepare(tiny_case())(np.zeros(4))


@pytest.mark.parametrize("key", ["totals", "expected", "kvar", "gains"])
def test_a_file_with_an_entry_missing_is_refused(tmp_path, key):
    path = tmp_path / "policy.json"
    make_policy().save(path)
    data = json.loads(path.read_text())
    path.write_text(json.dumps(data | {key: data[key][1:]}))
    with pytest.raises(PolicyError, match=key):
        load_policy(path)
