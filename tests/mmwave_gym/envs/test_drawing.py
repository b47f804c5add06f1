"""The pictures: that they are real, and show what happened."""

import os
import pickle
import subprocess
import sys

import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

from mmwave_gym import import_channels
from mmwave_gym.envs.drawing.cell_picture import Scene, _patterns
from mmwave_gym.envs.drawing.viewer import HEIGHT, WIDTH

from helpers import DATA

ENV = "mmwave_gym:MmWave-v0"
SAMPLE = DATA / "channels-v1.npz"
CELL, GRID, RATES = np.s_[55:485, :350], np.s_[62:235, 440:880], np.s_[325:494, 440:940]


def after(n_steps, **options):
    env = gym.make(ENV, render_mode="rgb_array", **options).unwrapped
    info = env.reset(seed=3)[1]
    env.action_space.seed(0)
    for _ in range(n_steps):
        info = env.step(env.action_space.sample())[4]
    return env, info


def coloured(pixels):
    """Count the pixels that are not white, grey or black."""
    return (np.ptp(pixels, axis=-1) > 40).sum()


def own_codebook():
    """Two UEs on a 2 x 2 panel, one of them without any signal."""
    responses = np.zeros((2, 2, 22, 1, 4), complex)
    responses[:, 1] = 10
    beams = {"bs_codebook": np.kron([[1, 1], [1, -1]], [[1, -1], [1, 1]]), "ue_codebook": [[1]]}
    with pytest.warns(UserWarning, match="No signal"):
        return import_channels(responses, layout="plain", scale="snr", **beams)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_ues": 1, "n_rbls": 1},
        {"n_ues": 1000, "n_rf_chains": 32, "n_rbls": 40},
        {"beam_pairs": 2, "precoder": "none"},
        {"channels": SAMPLE},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_frame_shows_the_beams_the_grid_and_the_rates(options):
    frame = after(2, **options)[0].render()
    assert frame.shape == (HEIGHT, WIDTH, 3) and frame.dtype == np.uint8
    assert coloured(frame[CELL]) > 500
    assert coloured(frame[GRID]) > 10_000
    assert coloured(frame[RATES]) > 20


def test_a_frame_needs_neither_an_array_nor_a_signal():
    env, info = after(2, channels=own_codebook())
    assert info["throughput"][0] == 0 < info["throughput"][1]
    assert coloured(env.render()[RATES]) > 1000


@pytest.mark.parametrize(
    "options", [{"n_ues": 20}, {"n_ues": 3, "beam_pairs": 2, "n_rf_chains": 8}]
)
def test_the_scene_adds_up_to_the_steps_throughput(options):
    env, info = after(3, **options)
    scene, config = Scene.of(env._cells, 0), env.config
    rates = config.rbl_bandwidth_mhz * np.array([0, *config.mcs_efficiencies])[scene.mcs]
    throughput = np.bincount(scene.ue.ravel(), rates.ravel(), config.n_ues)
    np.testing.assert_allclose(throughput, info["throughput"])
    np.testing.assert_array_equal(scene.stream_of >= 0, info["throughput"] > 0)
    for ue in np.flatnonzero(scene.stream_of >= 0):
        assert scene.beams[scene.stream_of[ue]] in scene.drop.pairs[scene.drop.ue_of == ue, 0]


def test_a_beam_is_drawn_towards_the_ues_that_it_serves():
    one_path = {"mean_clusters": 0, "paths_per_cluster": 1}
    scene = Scene.of(after(1, **one_path)[0]._cells, 0)
    served = np.flatnonzero(scene.stream_of >= 0)
    gains = _patterns(scene, scene.drop.position[:, 1])
    assert len(served) >= 3
    assert (gains[scene.stream_of[served], served] == 1).sum() >= 3


def test_a_frame_depends_on_the_cell_alone():
    env, fresh = after(2)[0], after(0)[0].render()
    frame = env.render()
    for panel in (CELL, GRID, RATES):
        assert coloured(fresh[panel]) == 0 < coloured(frame[panel])
    settings = {"figure.facecolor": "black", "font.size": 30, "figure.dpi": 300}
    with matplotlib.rc_context(settings):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(env)).render(), frame)
        assert matplotlib.rcParams["font.size"] == 30
    env.reset(seed=3)
    np.testing.assert_array_equal(env.render(), fresh)


def test_the_vector_env_draws_every_cell():
    envs = gym.make_vec(ENV, 2, render_mode="rgb_array")
    with pytest.raises(ResetNeeded):
        envs.render()
    envs.reset(seed=2)
    first, second = envs.render()
    np.testing.assert_array_equal(second, after(0)[0].render())
    assert (first != second).any()


WITHOUT_A_DISPLAY = f"""
import sys
import gymnasium as gym
from gymnasium.utils.env_checker import check_env

env = gym.make({ENV!r}, render_mode="rgb_array")
env.reset(seed=0)
assert env.render().std() > 10 and "matplotlib.pyplot" not in sys.modules
env = gym.make({ENV!r}, render_mode="human")
env.reset(seed=0)
env.step(env.action_space.sample())
assert env.render() is None
env.close()
check_env(gym.make({ENV!r}, render_mode="rgb_array").unwrapped)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere there is always a display.")
def test_without_a_display_frames_are_real_and_a_window_is_a_warning():
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "MPLBACKEND")
    variables = {name: value for name, value in os.environ.items() if name not in hidden}
    command = [sys.executable, "-c", WITHOUT_A_DISPLAY]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("WARN") == done.stderr.count("'human' shows nothing") > 0
