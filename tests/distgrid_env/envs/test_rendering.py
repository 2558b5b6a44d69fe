import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import distgrid_env as dg
from distgrid_env.feeder.drawing import bus_positions
from tests.cases import tiny_case

IDLE = np.zeros(15, dtype=np.float32)


def make(case):
    return gym.make("distgrid_env/Feeder-v0", case=case, render_mode="rgb_array")


def test_buses_are_blue_when_vars_are_absorbed_and_red_when_injected():
    env, redness = make(tiny_case()), []
    for action in (IDLE - 1, IDLE + 1):
        env.reset(seed=0)
        env.step(action)
        feeder_map = env.render()[50:390, :500].astype(int)
        redness.append((feeder_map[..., 0] - feeder_map[..., 2]).sum())
    assert redness[0] < 0 < redness[1]


def test_a_pickled_environment_draws_the_same_frame():
    env = make(tiny_case()).unwrapped
    env.reset(seed=0)
    first = env.render()
    env.step(IDLE)
    frame = env.render()
    assert (frame.shape, frame.dtype) == ((480, 960, 3), np.uint8)
    assert (frame != first).any()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(env)).render(), frame)


@pytest.mark.filterwarnings("error")
def test_a_step_with_no_solution_can_be_drawn():
    env = make(tiny_case(load={"peak": 500}))
    env.reset(seed=0)
    assert not env.step(IDLE)[4]["converged"]
    assert env.render().shape == (480, 960, 3)


def test_record_video_writes_a_frame_for_each_step(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = gym.wrappers.RecordVideo(make(tiny_case()), str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(7):
        env.step(IDLE)
    env.close()
    with moviepy.VideoFileClip(next((tmp_path / "videos").glob("*.mp4"))) as clip:
        assert (clip.n_frames, clip.size) == (8, [960, 480])


@pytest.mark.parametrize("share_placed", [0.0, 0.1, 0.5, 1.0])
def test_every_bus_gets_a_place_of_its_own_and_given_coordinates_are_kept(share_placed):
    feeder = dg.load_case("ieee37").feeder
    placed = np.random.default_rng(0).random(len(feeder.bus_names)) < share_placed
    xy = bus_positions(replace(feeder, bus_xy=np.where(placed[:, None], feeder.bus_xy, np.nan)))
    assert np.isfinite(xy).all()
    assert len(np.unique(xy, axis=0)) == len(xy)
    if share_placed >= 0.5:
        np.testing.assert_array_equal(xy[placed], feeder.bus_xy[placed])


def test_a_very_long_feeder_with_a_loop_and_an_island_is_laid_out():
    count = 50_000
    links = np.vstack([np.column_stack([np.arange(count - 2), np.arange(1, count - 1)]), [[0, 9]]])
    changes = {"bus_names": tuple(map(str, range(count))), "bus_xy": np.full((count, 2), np.nan), "bus_links": links}
    xy = bus_positions(replace(tiny_case().feeder, source_buses=np.array([0]), **changes))
    assert len(np.unique(xy, axis=0)) == count
