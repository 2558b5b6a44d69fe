import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import distgrid_env as dg
import training
from distgrid_env.evaluation.playing import _groups
from tests.cases import tiny_case

ID = "distgrid_env/Feeder-v0"


@pytest.fixture(scope="module")
def case():
    """It breaks every kind of limit."""
    limits = {"vuf_max_pct": 1.0, "voltage_max_pu": 1.02, "line_loading": 0.4}
    return tiny_case(limits=limits, inverters={"priority": "overload"})


def droop(observation):
    return np.clip(0.5 - observation[..., -15:], -0.9, 0.9)


def test_wrappers_evaluate_and_a_plain_recount_agree(case):
    days = len(case.days_of("test"))
    env = dg.RecordViolations(gym.make(ID, case=case, split="test"))
    infos = []
    for day in range(days):
        observation, _ = env.reset(options={"day": day})
        for _ in range(24):
            observation, *_, info = env.step(droop(observation))
            infos.append(info)
    envs = dg.RecordViolations(gym.make_vec(ID, num_envs=days, case=case, split="test"))
    observations, _ = envs.reset(options={"day": np.arange(days)})
    for _ in range(25):  # the last is the automatic reset, which is no step
        observations, *_ = envs.step(droop(observations))

    steps = {key: np.array([info[key] for info in infos]) for key in infos[0]}
    outside = (steps["voltage_pu"] < 0.95) | (steps["voltage_pu"] > 1.02)
    overloaded = np.hypot(steps["inverter_kw"], steps["inverter_kvar"]) > 100
    by_day = outside.reshape(days, 24, -1).mean(axis=1)
    for stats in (dg.evaluate(droop, case), dg.evaluate(droop, case, batched=True), env.statistics, envs.statistics):
        assert stats.steps == 24 * days
        assert 0 < stats.voltage_violation == outside.mean(axis=0).max()
        assert 0 < stats.unbalance_violation == (steps["vuf_pct"] > 1).mean(axis=0).max()
        assert 0 < stats.inverter_violation == overloaded.mean(axis=0).max()
        assert 0 < stats.thermal_violation <= steps["cost_thermal"].mean()
        assert stats.joint_violation == steps["cost"].mean()
        assert stats.nodes["under"].tolist() == (steps["voltage_pu"] < 0.95).mean(axis=0).tolist()
        assert stats.nodes["max_pu"].tolist() == steps["voltage_pu"].max(axis=0).tolist()
        assert stats.nodes["worst_depth_pu"].max() == pytest.approx(steps["voltage_excess_pu"].max())
        assert stats.days["voltage_violation"].tolist() == by_day.max(axis=1).tolist()
        assert stats.times["voltage_violation"].tolist() == outside.any(axis=1).reshape(days, 24).mean(axis=0).tolist()
        assert stats.losses_kw == pytest.approx(steps["losses_kw"].mean())
        assert stats.objective == pytest.approx((steps["vuf_pct"] ** 2).sum(axis=1).mean())
        assert stats.vuf_pct == pytest.approx(steps["vuf_pct"].mean())
        assert stats.voltage_bound == pytest.approx(max(dg.violation_bound(rates) for rates in by_day.T))
        assert not stats.within_budget


def test_a_policy_that_reads_only_the_clock_is_judged_like_any_other(case):
    policy = training.train("ieee1547", case)
    quick, plain = dg.evaluate(policy, case), dg.evaluate(lambda seen: policy(seen), case, control="volt_var")
    assert quick.summary() == pytest.approx(plain.summary())
    pd.testing.assert_frame_equal(quick.nodes, plain.nodes)


def test_curtailed_energy_is_what_the_circle_cuts_in_a_day():
    case = tiny_case(inverters={"priority": "var"})
    available_kw = case.conditions("test").available_kw
    expected = np.maximum(available_kw - 60, 0).sum() / len(case.days_of("test"))
    assert dg.evaluate(lambda _: np.full(15, 0.8), case).curtailed_kwh == pytest.approx(expected)


def test_a_violation_ends_with_its_day():
    stats = dg.evaluate(lambda _: np.zeros(15), tiny_case(limits={"voltage_min_pu": 1.04}))
    assert stats.nodes["longest_minutes"].max() == 1440


def test_failed_solves_are_counted_as_violations_and_still_have_a_cost():
    case = tiny_case(load={"peak": 5.0})
    stats = dg.evaluate(training.train("none", case), case)
    assert stats.failed_steps == np.count_nonzero(~case.solve(case.conditions("test")).converged) > 0
    assert stats.nodes["violation"].min() >= stats.failed_steps / stats.steps
    assert np.isfinite(stats.losses_kw)


def test_the_wrappers_memory_does_not_grow_with_the_steps():
    envs = dg.RecordViolations(gym.make_vec(ID, num_envs=4, case=tiny_case()))
    envs.reset(seed=0)
    sizes = []
    for _ in range(2):
        for _ in range(250):
            envs.step(np.zeros((4, 15)))
        sizes.append(len(pickle.dumps(envs._recorder)))
    assert envs.statistics.steps == 2 * 10 * 24 * 4
    assert sizes[1] < 1.001 * sizes[0]


def test_there_is_no_bound_on_days_that_a_policy_has_seen():
    case = tiny_case()
    policy = training.train("none", case)
    assert np.isnan(dg.evaluate(policy, case, split="train").voltage_bound)
    assert dg.evaluate(policy, case).voltage_bound > 0
    policy.seen_days = (str(case.days.dates[case.days_of("test")[0]]),)
    assert np.isnan(dg.evaluate(policy, case).voltage_bound)


def test_an_agent_with_memory_gets_its_state_back_and_a_fresh_one_each_day():
    class Counting:
        def __init__(self):
            self.calls = []

        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            self.calls.append((state, bool(episode_start[0]), deterministic))
            return np.zeros(15), (state or 0) + 1

    agent = Counting()
    dg.evaluate(agent, tiny_case())
    assert agent.calls[22:26] == [(22, False, True), (23, False, True), (None, True, True), (1, False, True)]


@pytest.mark.parametrize(
    ("action", "message"), [(np.full(15, np.nan), r"kvar\[634.1\] is nan"), (np.zeros(3), r"\(15,\)")]
)
def test_a_bad_action_names_the_agent_and_the_step(action, message):
    def faulty(observation):
        return action if observation[0] >= 0 else np.zeros(15)

    with pytest.raises(dg.PolicyError, match=rf"'faulty', at step 12 \(12:00\) of 20.*{message}"):
        dg.evaluate(faulty, tiny_case())


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123"])
def test_doing_nothing_breaks_the_budget_of_each_bundled_case(name):
    assert not dg.evaluate(training.train("none", name), name).within_budget


def test_a_wrapper_round_an_agent_is_asked_for_deterministic_actions():
    class Wrapper:
        def predict(self, observation, **options):
            return np.full(15, 0.0 if options["deterministic"] else np.nan), None

    as_function = dg.evaluate(lambda seen: Wrapper().predict(seen, deterministic=True), tiny_case())
    assert dg.evaluate(Wrapper(), tiny_case()).summary() == as_function.summary()


def test_a_crash_in_a_policy_keeps_its_traceback_and_names_the_step():
    with pytest.raises(ZeroDivisionError, match=r"Policy '<lambda>', at step 0 \(00:00\)"):
        dg.evaluate(lambda _: 1 / 0, tiny_case())


@pytest.mark.parametrize("most", [1, 8, 58, 128])
@pytest.mark.parametrize("days", [0, 1, 9, 199, 452])
def test_the_groups_hold_every_episode_once_and_fill_the_kernels_blocks(days, most):
    groups = _groups(np.arange(days), most)
    assert [start for group in groups for start in group] == list(range(days))
    assert all(len(group) == 1 if most == 1 else len(group) < most + 8 for group in groups)
    assert most == 1 or all(len(group) % 8 == 0 for group in groups[:-1])
