"""The native vector environments, against Gymnasium's own over single envs."""

import copy
import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import RecordEpisodeStatistics

from mmwave_gym.checks import InputError

from helpers.tours import only, play, same, tour

SCORES, DISCRETE = "mmwave_gym:MmWave-v0", "mmwave_gym:MmWaveDiscrete-v0"
BOTH = pytest.mark.parametrize("name", [SCORES, DISCRETE])
MODES = pytest.mark.parametrize("mode", list(AutoresetMode))
pytestmark = pytest.mark.filterwarnings("error")


@BOTH
@MODES
@pytest.mark.parametrize("length", [{"n_blocks": 4}, {"max_episode_steps": 4}], ids=str)
def test_it_equals_sync_vector_env(name, mode, length):
    native = gym.make_vec(name, 3, autoreset_mode=mode, **length)
    reference = SyncVectorEnv([lambda: gym.make(name, **length)] * 3, autoreset_mode=mode)
    assert not isinstance(native, SyncVectorEnv)
    assert native.metadata["autoreset_mode"] is mode
    for space in ("observation", "action", "single_observation", "single_action"):
        assert getattr(native, f"{space}_space") == getattr(reference, f"{space}_space")
    results = tour(native)
    for place, (ours, theirs) in enumerate(zip(results, tour(reference), strict=True)):
        assert same(ours, theirs), place
    has_final = any({"final_obs", "final_info"} <= result[-1].keys() for result in results)
    assert has_final == (mode is AutoresetMode.SAME_STEP)


def test_cell_i_gets_seed_plus_i_and_its_own_masks():
    envs, env = gym.make_vec(DISCRETE, 5, n_bs_beams=12), gym.make(DISCRETE, n_bs_beams=12)
    observations, _ = envs.reset(seed=np.int64(10))
    for cell in range(5):
        assert np.array_equal(observations[cell], env.reset(seed=10 + cell)[0])
        assert np.array_equal(envs.action_masks()[cell], env.unwrapped.action_masks())


def test_no_drop_comes_twice_in_a_run():
    envs = gym.make_vec(SCORES, 8)
    firsts = [envs.reset(seed=0)[0], envs.reset()[0], envs.reset()[0]]
    assert len(np.unique(np.concatenate(firsts), axis=0)) == 24


def test_a_registered_episode_limit_reaches_the_vector_env():
    spec = copy.deepcopy(gym.make(SCORES).spec)
    spec.max_episode_steps = 2
    envs = gym.make_vec(spec, 3)
    envs.reset(seed=0)
    assert [step[3].tolist() for step in play(envs, 2)] == [[False] * 3, [True] * 3]


def test_gymnasiums_statistics_wrapper_sees_whole_episodes():
    envs = RecordEpisodeStatistics(gym.make_vec(SCORES, 2, n_blocks=3))
    envs.reset(seed=0)
    steps = play(envs, 7)
    assert steps[-1][4]["episode"]["l"].tolist() == [3, 3]
    np.testing.assert_allclose(steps[-1][4]["episode"]["r"], sum(step[1] for step in steps[4:]))


@BOTH
@pytest.mark.parametrize("n_threads", [2, 3, 64])
def test_threads_change_nothing(name, n_threads):
    options = {"n_blocks": 4, "n_ues": 40, "precoder": "none", "user_selection": "greedy"}
    threaded = gym.make_vec(name, 3, n_threads=n_threads, **options)
    assert same(tour(threaded), tour(gym.make_vec(name, 3, **options)))
    threaded.close()


def test_threads_are_opt_in_and_end_on_close():
    before = set(threading.enumerate())
    plain, threaded = gym.make_vec(SCORES, 3), gym.make_vec(SCORES, 3, n_threads=2)
    tour(plain)
    assert set(threading.enumerate()) <= before
    tour(threaded)
    assert set(threading.enumerate()) - before
    threaded.close()
    assert set(threading.enumerate()) <= before


@MODES
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_continues_identically(mode, clone):
    envs = gym.make_vec(DISCRETE, 3, n_blocks=4, autoreset_mode=mode, n_threads=2)
    assert same(clone(envs).reset(seed=1), envs.reset(seed=1))
    play(envs, 2)
    envs.reset(options=only(0))
    play(envs, 2)
    assert same(play(clone(envs), 9), play(envs, 9))


@MODES
def test_later_steps_change_no_earlier_result(mode):
    envs = gym.make_vec(SCORES, 3, n_blocks=2, autoreset_mode=mode)
    kept = [envs.reset(seed=0), *play(envs, 2)]
    before = copy.deepcopy(kept)
    play(envs, 5)
    assert same(kept, before)


@pytest.mark.parametrize("spelling", ["SameStep", "same_step", "SAME-STEP"])
def test_the_mode_can_be_named_and_belongs_to_one_instance(spelling):
    envs, other = gym.make_vec(SCORES, 2, autoreset_mode=spelling), gym.make_vec(SCORES, 2)
    assert envs.metadata["autoreset_mode"] is envs.autoreset_mode is AutoresetMode.SAME_STEP
    assert other.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    with pytest.raises(AttributeError):
        envs.autoreset_mode = AutoresetMode.DISABLED


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_envs": 0}, "num_envs must"),
        ({"num_envs": 100_000, "n_ues": 1000}, "GiB"),
        ({"n_threads": 0}, "n_threads must"),
        ({"n_thread": 2}, "Did you mean 'n_threads'"),
        ({"max_episode_steps": 0}, "max_episode_steps must"),
        ({"autoreset_mode": "samstep"}, "Did you mean 'same-step'"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        gym.make_vec(SCORES, **options)


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        (SCORES, lambda envs: envs.step(np.zeros(10)), r"shape \(3, 10\)"),
        (SCORES, lambda envs: envs.step([[0] * 10] * 2 + [[np.nan] * 10]), r"\[2, 0\] is NaN"),
        (DISCRETE, lambda envs: envs.step([0, 1, 210]), "from 0 to 209"),
        (DISCRETE, lambda envs: envs.step(1), "shape"),
        (SCORES, lambda envs: envs.reset(seed=[1, 2]), "seed must"),
        (SCORES, lambda envs: envs.reset(seed=[1, [2], 3]), "seed must"),
        (SCORES, lambda envs: envs.reset(seed=[1, 2, -3]), "seed must"),
        (SCORES, lambda envs: envs.reset(options=only()), "reset_mask must"),
        (SCORES, lambda envs: envs.reset(options={"reset_mask": [0, 1, 2]}), "reset_mask must"),
        (SCORES, lambda envs: envs.reset(options={"resetmask": [True] * 3}), "mean 'reset_mask'"),
    ],
)
def test_a_bad_call_is_refused_and_changes_nothing(name, call, message):
    envs, twin = (gym.make_vec(name, 3, n_blocks=2) for _ in range(2))
    for each in (envs, twin):
        each.reset(seed=0)
        play(each, 2)
    with pytest.raises(InputError, match=message):
        call(envs)
    assert same(play(envs, 4), play(twin, 4))


def test_every_cell_must_be_in_an_episode_to_step():
    envs = gym.make_vec(DISCRETE, 3, n_blocks=1, autoreset_mode="disabled")
    envs.reset(options=only(0, 2))
    for call in (lambda: envs.step([0] * 3), envs.action_masks):
        with pytest.raises(ResetNeeded):
            call()
    envs.reset(options=only(1))
    envs.step([0] * 3)
    envs.reset(options=only(1))
    with pytest.raises(ResetNeeded, match=r"cells \[0, 2\] have ended"):
        envs.step([0] * 3)
