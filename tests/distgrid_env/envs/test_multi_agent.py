import pickle

import numpy as np
import pytest

import distgrid_env as dg
from distgrid_env.envs.single import FeederEnv
from tests.cases import tiny_case

zoo = pytest.importorskip("pettingzoo.test")

GROUPS = {"plant": ["675.3", "675.1"], "lateral": ["611.3"]}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options", [{}, {"groups": GROUPS, "control": "volt_var"}, {"observation": {"voltage_noise_pu": 0.01}}]
)
def test_pettingzoo_s_api_and_seed_tests_pass(options):
    zoo.parallel_api_test(dg.parallel_env(tiny_case(), **options), num_cycles=30)
    zoo.parallel_seed_test(lambda: dg.parallel_env(tiny_case(), **options), num_cycles=30)


@pytest.mark.parametrize("control", ["setpoint", "volt_var"])
def test_the_agents_together_play_the_single_environment(control):
    case = tiny_case(devices={"curtailment": True, "regulators": "all"})
    team, single = dg.parallel_env(case, groups=GROUPS, control=control), FeederEnv(case, control=control)
    team.reset(seed=3)
    single.reset(seed=3)
    rng, steps = np.random.default_rng(0), 0
    while team.agents:
        entries = dict(zip(single.action_names, single.simulator.actions.neutral, strict=True))
        entries |= {name: rng.uniform(-1, 1) for name in entries if not name.startswith("tap")}
        seen, rewards, _, ended, infos = team.step({a: [entries[n] for n in team.action_names[a]] for a in team.agents})
        observation, reward, _, truncated, info = single.step(np.array(list(entries.values())))
        by_name = dict(zip(single.observation_names, observation, strict=True))
        for agent in team.possible_agents:
            assert seen[agent].tolist() == [by_name[name] for name in team.observation_names[agent]]
            assert (rewards[agent], ended[agent], infos[agent]["cost"]) == (reward, truncated, info["cost"])
        np.testing.assert_array_equal(team.state(), observation)
        steps += 1
    assert steps == 24


def test_an_agent_sees_the_clock_and_its_own_inverters_alone():
    env = pickle.loads(pickle.dumps(dg.parallel_env(tiny_case(), groups=GROUPS)))
    assert len(env.possible_agents) == 14
    assert {name.partition("[")[2] for name in env.observation_names["plant"]} == {"", "675.3]", "675.1]"}
    assert env.action_names["plant"] == ("kvar[675.3]", "kvar[675.1]")


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"a": ["675.4"]}, "Did you mean '675"),
        ({"a": ["675.1"], "b": ["675.1"]}, "listed twice"),
        ({"a": "675.1"}, "list of one or more"),
        ({"611.3": ["675.1"]}, "Rename"),
        ([["675.1"]], "each agent's name"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(dg.InputError, match=message):
        dg.parallel_env(tiny_case(), groups=groups)


@pytest.mark.parametrize("bad", [[np.nan], [0, 0], None, "much"])
def test_a_bad_action_names_the_agent_and_the_step(bad):
    env = dg.parallel_env(tiny_case())
    env.reset(seed=0)
    idle = {agent: [0.0] for agent in env.agents}
    env.step(idle)
    with pytest.raises(dg.PolicyError, match=r"Agent '652\.1', at step 1"):
        env.step(idle | {"652.1": bad})
