"""Every kind of policy scores what a plain loop over the same drop gives it, or is refused."""

import collections
import functools
import itertools
import os
import random
import sys
import threading
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import FlattenObservation, NormalizeObservation, TransformAction
from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import agents
import baselines
from mmwave_gym import Allocation, Config, split_observation
from mmwave_lab import evaluate
from mmwave_lab.cli import main

from helpers.loops import (
    CELL,
    FLAGS,
    SCORES,
    SEEDS,
    SETS,
    TINY,
    by_chance,
    loop,
    sb3_loop,
    seed_everything,
    vec_env,
    worth,
)

pytestmark = pytest.mark.usefixtures("in_a_new_folder")


def frozen(path):
    def wrap(envs):
        envs = VecNormalize.load(path, envs)
        envs.training = False
        return envs

    return wrap


class Weighted:
    def __init__(self, weight=1.0):
        self.weight = weight

    def __call__(self, observation):
        return worth(observation) - self.weight * split_observation(observation).log_average_rate


class Smoothing:
    """Has memory and no reset, and can be neither copied, compared nor tested for truth."""

    __slots__ = ("lock", "total")

    def __init__(self):
        self.lock, self.total = threading.Lock(), np.zeros(6)

    def __call__(self, observation):
        self.total += worth(observation)
        return -self.total

    def __eq__(self, other):
        raise NotImplementedError

    def __bool__(self):
        raise NotImplementedError


class SlowLearner:
    """Its reset leaves a count, which starts to matter only in a second drop."""

    steps = 0

    def reset(self, batch_size=1):
        self.sign = 2 - batch_size

    def predict(self, state):
        SlowLearner.steps += 1
        return self.sign * worth(state) * (1 if self.steps <= 20 else -1)


class BatchOnly:
    def predict(self, observations, deterministic=False):
        assert deterministic
        return -observations.reshape(len(observations), 6, 14)[:, :, 5], None


class Turns:
    """A scheduler that takes the beams in turn."""

    def __init__(self, step=1, *, config: Config):
        self.turn, self.step, self.n_rbls = 0, step, config.n_rbls

    def reset(self):
        self.began = True

    def beams(self, block):
        self.turn += self.step * self.began
        return np.array([self.turn % len(block.beam_gram)])

    def schedule(self, block):
        beams = self.beams(block)
        link = np.flatnonzero(block.beam_of == beams[0])[0]
        return Allocation(beams, np.full((self.n_rbls, 1), link), np.ones((self.n_rbls, 1)))


def turns_by_hand():
    from mmwave_gym import transmit

    env, drops = gym.make(SCORES, config=CELL), []
    for seed in SEEDS:
        env.reset(seed=seed)
        scheduler, total = Turns(config=CELL), 0
        scheduler.reset()
        for _ in range(CELL.n_blocks):  # Channels do not depend on actions, nor Turns on averages.
            block = env.unwrapped.mega_block()
            total = total + transmit(block, scheduler.schedule(block), CELL).throughput
            env.step(np.zeros(6))
        drops.append(total / CELL.n_blocks)
    return np.array(drops)


class Recurrent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.cell = torch.nn.GRUCell(84, 6)
        self.register_buffer("hidden", torch.zeros(6))

    def forward(self, observation):
        self.hidden.copy_(self.cell(observation, self.hidden.clone()).detach())
        return self.hidden


class SinceStart:
    def reset(self, observation):
        self.first = worth(observation)

    def __call__(self, observation):
        return worth(observation) - self.first


def since_start(*_):
    seen = []
    return lambda observation: seen.append(worth(observation)) or seen[-1] - seen[0]


def delayed():
    frames = collections.deque(maxlen=3)
    return lambda observation: frames.append(observation) or worth(frames[0])


def cycling():
    numbers = itertools.cycle(range(7))
    return lambda observation: next(numbers)


def exploring():
    generator = np.random.default_rng(1)
    return lambda observation: generator.random(6)


POLICY_FILE = """
import argparse, dataclasses, threading
import helpers

argparse.ArgumentParser().parse_args()
LOCK, calls = threading.Lock(), 0

def policy(observation):
    global calls
    with LOCK:
        calls += 1
    return helpers.choose(calls)
"""
HELPERS = """
past = []

def choose(calls):
    past.append(calls)
    return (sum(past) * {}) % 15
"""


def counting(factor):
    calls = itertools.count(1)
    return lambda _: (sum(range(next(calls) + 1)) * factor) % 15


def every_kind():
    """Return each policy with the throughputs of a loop by hand."""
    for folder, factor in ("a", 1), ("b", 2):
        Path(folder).mkdir()
        Path(folder, "p.py").write_text(POLICY_FILE)
        Path(folder, "helpers.py").write_text(HELPERS.format(factor))
    Path("own_module.py").write_text(
        "def policy(observation, seen=[]):\n    seen.append(0)\n    return len(seen) % 15\n"
    )
    normal = PPO("MlpPolicy", VecNormalize(vec_env()), **TINY).learn(32)
    normal.save("normal")
    normal.get_env().save("statistics.pkl")
    stacked = PPO("MlpPolicy", VecFrameStack(VecNormalize(vec_env(), clip_obs=2), 3), **TINY)
    stacked.learn(16).save("stacked")
    stacked.get_vec_normalize_env().save("other.pkl")
    lstm = RecurrentPPO(
        "MlpLstmPolicy", vec_env(), **TINY, policy_kwargs={"lstm_hidden_size": 8}
    ).learn(16)
    lstm.save("lstm")
    masked = MaskablePPO("MlpPolicy", vec_env(discrete=True), **TINY)
    quantile = QRDQN("MlpPolicy", vec_env(discrete=True), buffer_size=10, seed=0)
    quantile.save("quantile")
    agent, turns = agents.load("pretrained-dqn", CELL), turns_by_hand()

    def masking(_, env):
        return lambda seen: masked.predict(
            seen, deterministic=True, action_masks=env.action_masks()
        )[0]

    def on_tensors(*_):
        network = Recurrent()
        return lambda observation: network(torch.from_numpy(observation)).numpy()

    def modulo(*_):
        calls = itertools.count(1)
        return lambda _: next(calls) % 15

    normalised, with_state = sb3_loop(normal, frozen("statistics.pkl")), sb3_loop(lstm)
    with_frames = sb3_loop(stacked, lambda envs: VecFrameStack(frozen("other.pkl")(envs), 3))
    assert not np.array_equal(normalised, sb3_loop(normal))
    assert not np.array_equal(
        with_state, loop(lambda *_: lambda seen: lstm.predict(seen, deterministic=True)[0])
    )
    heuristic = loop(lambda *_: worth)
    return {
        "baseline": ("heuristic", heuristic),
        "baseline object": (baselines.make("heuristic", CELL), heuristic),
        "shipped agent": ("pretrained-dqn", loop(lambda *_: agent, SETS)),
        "function": (worth, heuristic),
        "closure": (delayed(), loop(lambda *_: delayed())),
        "factory": (delayed, loop(lambda *_: delayed())),
        "iterator": (cycling(), loop(lambda *_: cycling(), SETS)),
        "own generator": (exploring(), loop(lambda *_: exploring())),
        "global generators": (by_chance, loop(seed_everything)),
        "class": (Weighted, loop(lambda *_: Weighted())),
        "partial class": (functools.partial(Weighted, 3), loop(lambda *_: Weighted(3))),
        "no copies": (Smoothing(), loop(lambda *_: Smoothing())),
        "class memory": (SlowLearner(), heuristic),
        "batches": (BatchOnly(), loop(lambda *_: lambda o: -split_observation(o).log_average_rate)),
        "torch module": (Recurrent(), loop(on_tensors)),
        "torch method": (Recurrent().forward, loop(on_tensors)),
        "first observation": (SinceStart(), loop(since_start)),
        "scheduler class": (Turns, turns),
        "scheduler": (Turns(config=CELL), turns),
        "scheduler's method": (Turns(config=CELL).schedule, turns),
        "file": ("a/p.py:policy", loop(lambda *_: counting(1), SETS)),
        "other file": ("b/p.py:policy", loop(lambda *_: counting(2), SETS)),
        "module": ("own_module:policy", loop(modulo, SETS)),
        "normalised": (normal, normalised),
        "normalised zip": ("normal.zip", normalised),
        "stacked": (stacked, with_frames),
        "stacked zip": ("stacked.zip+other.pkl", with_frames),
        "recurrent": (lstm, with_state),
        "recurrent zip": ("lstm", with_state),
        "masked": (masked.predict, loop(masking, SETS)),
        "quantile zip": (Path("quantile.zip"), sb3_loop(quantile, env_id=SETS)),
    }


def test_every_kind_scores_as_in_a_plain_loop_with_one_job_and_with_two():
    kinds = every_kind()
    policies = {name: policy for name, (policy, _) in kinds.items()}
    for jobs in (1, 2):
        with warnings.catch_warnings(record=True, action="always") as said:
            result = evaluate(policies, CELL, len(SEEDS), SEEDS.start, jobs=jobs)
        wrong = [
            name
            for name, (_, expected) in kinds.items()
            if not np.array_equal(result.policies[name].throughput[0], expected)
        ]
        assert wrong == []
        expected = ["VecFrameStack(n_stack=3)", "Workers cannot play Smoothing"][:jobs]
        assert len(said) == len(expected), [str(each.message) for each in said]
        assert all(part in str(each.message) for part, each in zip(expected, said, strict=True))


def test_a_worker_that_would_act_otherwise_leaves_the_policy_to_the_caller():
    Path("tuned.py").write_text("SET = 0\ndef policy(observation):\n    return SET\n")
    sys.path.insert(0, os.getcwd())  # noqa: PTH109
    import tuned

    tuned.SET = 9
    policies = {"object": tuned.policy, "name": "tuned:policy"}
    with pytest.warns(UserWarning, match="acts differently there") as said:
        result = evaluate(policies, CELL, len(SEEDS), SEEDS.start, jobs=2)
    assert len(said) == 1  # The object goes to the workers with its module's values.
    for scores in result.policies.values():
        assert np.array_equal(scores.throughput[0], loop(lambda *_: lambda _: 9, SETS))


def random_states():
    key = np.random.get_state()[1:3]  # noqa: NPY002
    return random.getstate(), key[0].tolist(), key[1], torch.get_rng_state().tolist()


def test_notes_are_kept_and_the_callers_random_numbers_left_alone():
    times = []

    def logging(observation):
        times.append(split_observation(observation).time[0])
        return worth(observation)

    class Spy(Turns):
        def reset(self, number):
            self.seeds.append(number)
            self.turn, self.began = 0, True

    spy = Spy(config=CELL)
    spy.seeds = []
    PPO("MlpPolicy", vec_env(), **TINY).save("model")
    before = random_states()
    evaluate([logging, spy, by_chance, "model.zip"], CELL, 3, 5)
    assert times == pytest.approx([block / 12 for block in range(12)] * 3)
    assert spy.seeds == [5, 6, 7]
    assert random_states() == before


def test_what_cannot_start_anew_is_named():
    numbers = (number % 15 for number in itertools.count())
    with pytest.raises(ValueError, match="<lambda>: It keeps memory in a generator"):
        evaluate([lambda _: next(numbers)], CELL, 1)
    with pytest.warns(UserWarning, match="plays the same drop differently"):
        evaluate([lambda _: np.random.default_rng().random(6)], CELL, 1)


def test_one_policy_may_be_a_collection_too():
    network = torch.nn.Sequential(torch.nn.Linear(84, 6), torch.nn.Tanh())
    result = evaluate(network, CELL, len(SEEDS), SEEDS.start)
    expected = loop(lambda *_: lambda seen: network(torch.from_numpy(seen)).detach().numpy())
    assert np.array_equal(result.policies["Sequential"].throughput[0], expected)


def refusal(capsys, *arguments):
    assert main(["evaluate", *FLAGS, *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_statistics_are_found_only_if_they_are_the_models_own(capsys):
    model = PPO("MlpPolicy", VecNormalize(vec_env()), **TINY)
    model.learn(16, CheckpointCallback(4, "kept", save_vecnormalize=True)).save("early")
    model.learn(16).get_env().save("vecnormalize.pkl")
    assert "as in early.zip+vecnormalize.pkl" in refusal(capsys, "early.zip")
    with pytest.raises(ValueError, match=r"PPO: .*behind VecNormalize"):
        evaluate([PPO.load("early")], CELL, 1)
    with pytest.warns(UserWarning, match="without its statistics"):
        evaluate([PPO.load("early", vec_env())], CELL, 1)
    assert "cannot be read as a saved VecNormalize" in refusal(capsys, "early.zip+early.zip")

    checkpoint = "kept/rl_model_8_steps.zip"
    expected = sb3_loop(PPO.load(checkpoint), frozen("kept/rl_model_vecnormalize_8_steps.pkl"))
    # Statistics that lie beside a model are not its own if it saw the observations as they are.
    raw = PPO("MlpPolicy", VecNormalize(vec_env(), norm_obs=False), **TINY).learn(16)
    raw.save("raw")
    result = evaluate([checkpoint, "raw.zip"], CELL, len(SEEDS), SEEDS.start)
    assert np.array_equal(result.policies[checkpoint].throughput[0], expected)
    assert np.array_equal(result.policies["raw.zip"].throughput[0], sb3_loop(raw))


def test_a_saved_network_finds_its_classes_beside_it(capsys, monkeypatch):
    Path("project").mkdir()
    Path("project/own_layers.py").write_text("import torch\nclass Own(torch.nn.Tanh): ...\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend("project")
        layer = __import__("own_layers").Own
        model = PPO("MlpPolicy", vec_env(), **TINY, policy_kwargs={"activation_fn": layer})
        model.save("project/model"), model.save("far")
    del sys.modules["own_layers"]
    assert "needs the module 'own_layers'" in refusal(capsys, "far.zip")
    result = evaluate({"own": "project/model.zip"}, CELL, len(SEEDS), SEEDS.start)
    assert np.array_equal(result.policies["own"].throughput[0], sb3_loop(model))


def test_a_model_of_another_cell_is_refused_with_the_likely_cause(capsys):
    def dqn(**fields):
        return DQN("MlpPolicy", vec_env(discrete=True, **fields), buffer_size=10)

    dqn(n_rf_chains=3).save("three")
    assert "20 beam sets, which are not the 15" in (line := refusal(capsys, "three.zip"))
    assert "trained with n_rf_chains=3:" in line
    for policy, cause in [
        (dqn(n_rf_chains=4), "trained with n_rf_chains=4:"),  # as many sets as with two
        (dqn(n_ues=7), "as with n_ues=7"),
        (agents.load("pretrained-dqn", CELL.replace(n_rf_chains=1)), "n_rf_chains=1"),
    ]:
        with pytest.raises(ValueError, match=cause):
            evaluate([policy], CELL, 1)


def test_wrappers_of_single_envs_are_refused_if_they_matter():
    def behind(wrapper, *arguments):
        return PPO("MlpPolicy", wrapper(gym.make(SCORES, config=CELL), *arguments), **TINY)

    normalising = behind(NormalizeObservation).learn(8)
    normalising.save("model")
    for policy, cause in [
        (normalising, "behind NormalizeObservation"),
        ("model.zip", "changed observations"),
        (behind(TransformAction, np.negative, None), "behind TransformAction"),
    ]:
        with pytest.raises(ValueError, match=cause):
            evaluate([policy], CELL, 1)
    flat = behind(FlattenObservation)
    result = evaluate([flat], CELL, len(SEEDS), SEEDS.start)
    assert np.array_equal(result.policies["PPO"].throughput[0], sb3_loop(flat))


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("class P:\n def __init__(self, config, path): ...", "needs 'path'"),
        ("class P:\n def __init__(self, weight: float): ...", "needs 'weight'"),
        (
            "class P:\n def __init__(self, weight): weight + 1",
            "(at mine.py, line 2). It was given the Config as its 'weight'",
        ),
        ("class P:\n def schedule(self, block): ...\n def reset(self, a, b): ...", "needs 'b'"),
        ("class P:\n def act(self, observation): ...", "as in agent.act"),
        ("def P(observation, info): ...", "needs 'info'"),
        ("def P(observation): return [0, 1]", "mine.py:P: action must have shape (6,)"),
        ("def P(observation): return observation[:6], None", "Return the action alone"),
        ("1 / 0", "cannot be imported: ZeroDivisionError: division by zero (at mine.py, line 1)"),
    ],
)
def test_a_policy_that_cannot_be_called_gets_one_line(capsys, source, cause):
    Path("mine.py").write_text(source)
    assert cause in refusal(capsys, "mine.py:P")
