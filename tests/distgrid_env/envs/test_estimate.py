import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import distgrid_env as dg
from tests.sensed import sensed_case

ID = "distgrid_env/Feeder-v0"


def test_the_wrapper_appends_an_estimate_of_the_true_voltages():
    case = sensed_case()
    env, plain = dg.ObserveEstimate(gym.make(ID, case=case)), gym.make(ID, case=case)
    observation, before = env.reset(seed=3)[0], plain.reset(seed=3)[0]
    assert observation in env.observation_space
    assert len(env.observation_names) == len(observation)
    np.testing.assert_array_equal(observation[: len(before)], before)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(env)).observation(before), observation)
    true_pu = env.step(np.zeros(env.action_space.shape, dtype=np.float32))[-1]["voltage_pu"]
    deviation_pu = env.read(observation, "estimate_deviation_pu")
    assert (abs(env.read(observation, "estimate_pu") - true_pu) < 4 * deviation_pu + 1e-5).all()
    assert 0 < deviation_pu.max() < 0.005


def test_the_vector_wrapper_equals_the_single_one_through_an_automatic_reset():
    case = sensed_case({"dropout": 0.2}, days={"start": "11:00", "end": "13:00"})
    envs = dg.ObserveEstimate(gym.make_vec(ID, num_envs=2, case=case), threshold=5)
    env = dg.ObserveEstimate(gym.make(ID, case=case), threshold=5)
    actions = np.full(envs.action_space.shape, 0.2, dtype=np.float32)
    together = [envs.reset(seed=0)[0], *(envs.step(actions)[0] for _ in range(3))]
    alone = [env.reset(seed=1)[0], env.step(actions[1])[0], env.step(actions[1])[0], env.reset()[0]]
    assert together[-1] in envs.observation_space
    np.testing.assert_allclose(np.array(together)[:, 1], alone, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_the_wrapper_passes_gymnasiums_checks():
    check_env(dg.ObserveEstimate(gym.make(ID, case=sensed_case())), skip_render_check=True)


def test_the_wrapper_refuses_observations_that_are_not_the_environments_own():
    for env in (gym.make("CartPole-v1"), gym.wrappers.NormalizeObservation(gym.make(ID, case=sensed_case()))):
        with pytest.raises(dg.InputError, match="ObserveEstimate needs"):
            dg.ObserveEstimate(env)
