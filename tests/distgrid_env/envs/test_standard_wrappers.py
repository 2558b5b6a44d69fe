import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AutoresetMode

import distgrid_env as dg
from tests.cases import tiny_case

ID, DAY = "distgrid_env/Feeder-v0", 24
TIGHT = {"limits": {"voltage_min_pu": 0.98, "vuf_max_pct": 0.8}}


def play(env, *, steps):
    env.reset(seed=0)
    return [env.step(np.zeros(env.action_space.shape, dtype=np.float32)) for _ in range(steps)]


def test_gymnasium_s_wrappers_work_on_the_single_environment():
    plain = play(gym.make(ID, case=tiny_case()), steps=DAY)
    env = wrappers.RecordEpisodeStatistics(gym.make(ID, case=tiny_case()))
    env = wrappers.FrameStackObservation(wrappers.NormalizeReward(wrappers.NormalizeObservation(env)), 3)
    *_, before, (stack, _, terminated, truncated, info) = play(env, steps=DAY)
    assert (terminated, truncated, info["episode"]["l"]) == (False, True, DAY)
    assert info["episode"]["r"] == pytest.approx(sum(step[1] for step in plain))
    np.testing.assert_array_equal(stack[1], before[0][2])
    assert np.isfinite(stack).all()


def test_gymnasium_s_vector_wrappers_treat_the_native_environment_like_their_own():
    def run(mode):
        env = wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ID, 3, vectorization_mode=mode, case=tiny_case()))
        env = wrappers.vector.NormalizeReward(wrappers.vector.NormalizeObservation(wrappers.vector.ClipAction(env)))
        return play(wrappers.vector.DictInfoToList(env), steps=2 * DAY + 1)

    native, theirs = run("vector_entry_point"), run("sync")
    for ours, wanted in zip(native, theirs, strict=True):
        np.testing.assert_equal(ours[:4], wanted[:4])
    assert [(i["episode"]["r"], i["episode"]["l"]) for i in native[-1][4]] == [
        (i["episode"]["r"], DAY) for i in theirs[-1][4]
    ]


@pytest.mark.parametrize("kind", ["joint", "voltage", "unbalance"])
def test_the_safety_step_s_cost_is_one_where_a_limit_of_its_kind_is_broken(kind):
    env = dg.SafetyStep(gym.make(ID, case=tiny_case(**TIGHT)), kind=kind)
    costs = []
    for _, _, cost, _, _, info in play(env, steps=DAY):
        broken = {"voltage": info["voltage_pu"].min() < 0.98, "unbalance": info["vuf_pct"].max() > 0.8}
        assert cost == broken.get(kind, any(broken.values()))
        costs.append(cost)
    assert 0 < sum(costs) < DAY


@pytest.mark.parametrize(
    ("options", "last"),
    [({}, 0.0), ({"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": AutoresetMode.SAME_STEP}}, 1.0)],
)
def test_the_vector_safety_step_has_a_cost_at_every_step_but_a_reset(options, last):
    env = dg.SafetyStep(gym.make_vec(ID, 2, case=tiny_case(limits={"voltage_min_pu": 1.04}), **options))
    assert [step[2].tolist() for step in play(env, steps=DAY + 1)] == [[1.0, 1.0]] * DAY + [[last, last]]


def test_an_unknown_kind_of_cost_is_refused():
    with pytest.raises(dg.InputError, match="Did you mean 'voltage'"):
        dg.SafetyStep(gym.make(ID, case=tiny_case()), kind="volts")
