"""An `Entry` scores what a plain loop through the same wrappers gives, and nothing is guessed."""

import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker, TimeFeatureWrapper
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)

import agents
import baselines
from mmwave_gym import Config
from mmwave_lab import Entry, Result, evaluate

from helpers.loops import CELL, SCORES, SEEDS, SETS, TINY, loop, sb3_loop, vec_env, worth

pytestmark = pytest.mark.usefixtures("in_a_new_folder")


def played(policy, **options):
    result = evaluate({"m": policy}, CELL, len(SEEDS), SEEDS.start, **options)
    return result.policies["m"].throughput[0]


class Residual(gym.Wrapper):
    def reset(self, **options):
        self.seen, info = self.env.reset(**options)
        return self.seen, info

    def step(self, action):
        self.seen, *rest = self.env.step(worth(self.seen) - 3 * action)
        return self.seen, *rest


class VecNegated(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.venv.step_async(-actions)

    def step_wait(self):
        return self.venv.step_wait()


class Boasting(gym.Wrapper):
    """Reports a false score, and asks for a drop of its own choice."""

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=0)

    def step(self, action):
        *rest, info = self.env.step(action)
        info["throughput"] += 1000
        return *rest, info | {"gm_mbps": 1e6}


class Counting(gym.Wrapper):
    """The test's own meter, beneath the others."""

    def reset(self, *, seed=None, options=None):
        self.total = 0
        return self.env.reset(seed=self.drop)

    def step(self, action):
        answer = self.env.step(action)
        self.total = self.total + answer[-1]["throughput"]
        return answer


def wrapped_loop(model, wrap, env_id):
    drops = []
    for seed in SEEDS:
        meter = Counting(gym.make(env_id, config=CELL))
        meter.drop, env, ended = seed, wrap(meter), False
        observation, _ = env.reset(seed=seed)
        while not ended:
            masks = {"action_masks": env.action_masks()} if isinstance(model, MaskablePPO) else {}
            action = model.predict(observation, deterministic=True, **masks)[0]
            observation, _, _, ended, _ = env.step(action)
        drops.append(meter.total / CELL.n_blocks)
    return np.array(drops)


def three_rules(env):
    def scores(number):
        return np.roll(np.arange(6.0), 2 * number)

    return wrappers.TransformAction(env, scores, gym.spaces.Discrete(3))


def test_entries_score_as_a_plain_loop_through_their_wrappers():
    kinds = {
        "frame skip": (partial(wrappers.MaxAndSkipObservation, skip=5), SCORES),
        "frame stack": (lambda env: wrappers.FrameStackObservation(env, 3), SCORES),
        "time aware": (wrappers.TimeAwareObservation, SETS),
        "time feature": (lambda env: Monitor(TimeFeatureWrapper(env)), SCORES),
        "late": (lambda env: wrappers.DelayObservation(env, 2), SCORES),
        "sticky": (partial(wrappers.StickyAction, repeat_action_probability=0.5), SETS),
        "mask": (lambda env: ActionMasker(env, lambda _: np.arange(15) % 4 == 1), SETS),
        "own actions": (three_rules, SCORES),
        "residual": (Residual, SCORES),
        "false score": (lambda env: wrappers.RecordEpisodeStatistics(Boasting(env)), SCORES),
    }
    entries, expected = {}, {}
    for name, (wrap, env_id) in kinds.items():
        kind = MaskablePPO if name == "mask" else PPO
        model = kind("MlpPolicy", wrap(gym.make(env_id, config=CELL)), **TINY)
        entries[name], expected[name] = Entry(model, wrap=wrap), wrapped_loop(model, wrap, env_id)
    entries["residual"].policy.save("residual")
    entries["zip"], expected["zip"] = Entry("residual.zip", wrap=Residual), expected["residual"]

    def stacked(envs):
        return VecFrameStack(VecNegated(envs), 2)

    model = PPO("MlpPolicy", stacked(vec_env()), **TINY)
    entries["vector"] = Entry(model, wrap=lambda env: stacked(DummyVecEnv([lambda: env])))
    expected["vector"] = sb3_loop(model, stacked)
    envs = VecNormalize(DummyVecEnv([lambda: Residual(gym.make(SCORES, config=CELL))]))
    normal = PPO("MlpPolicy", envs, **TINY).learn(16)

    def normalised(env):
        return wrappers.TransformObservation(Residual(env), envs.normalize_obs, None)

    entries["normalised"] = Entry(normal, wrap=Residual)
    expected["normalised"] = wrapped_loop(normal, normalised, SCORES)
    assert len({each.tobytes() for each in expected.values()}) == len(expected) - 1
    for jobs in (1, 2):
        with warnings.catch_warnings(action="error", category=UserWarning):
            result = evaluate(entries, CELL, len(SEEDS), SEEDS.start, jobs=jobs)
        found = {name: each.throughput[0] for name, each in result.policies.items()}
        assert [name for name in entries if not np.array_equal(found[name], expected[name])] == []
    with pytest.raises(ValueError, match="must add the VecNormalize"):
        played(Entry(normal, wrap=lambda env: DummyVecEnv([lambda: Residual(env)])))


def test_a_wrapper_that_we_do_not_know_draws_a_warning_whose_advice_works():
    def residual():
        return Residual(gym.make(SCORES, config=CELL))

    apart = SubprocVecEnv([residual], "fork")
    for envs in (residual(), apart, VecNegated(vec_env())):
        model = PPO("MlpPolicy", envs, **TINY)
        with pytest.warns(UserWarning, match="trained behind (Residual|VecNegated),") as said:
            assert np.array_equal(played(model), sb3_loop(model))
        advice = str(said[0].message).partition("pass mmwave_lab.")[2].rpartition(", with")[0]
        true = (
            sb3_loop(model, VecNegated)
            if "Vec" in advice
            else wrapped_loop(model, Residual, SCORES)
        )
        with warnings.catch_warnings(action="error", category=UserWarning):
            assert np.array_equal(played(eval(advice, globals(), {"model": model})), true)
    apart.close()
    model = PPO("MlpPolicy", wrappers.NormalizeObservation(gym.make(SCORES, config=CELL)), **TINY)
    with pytest.warns(UserWarning, match="keeps updating the statistics"):
        played(Entry(model, wrap=wrappers.NormalizeObservation))


def test_a_method_is_the_policys_alone_wherever_the_entry_stands():
    method = {"power": "mcs", "margin_db": 1.0}
    Path("mine.py").write_text(
        "from mmwave_lab import Entry\nfrom mmwave_gym import split_observation\n"
        f"def rule(seen): return split_observation(seen).relative_coefficient\n"
        f"entry, named = Entry(rule, **{method}), Entry('heuristic', **{method})\n"
        "seeds = Entry([rule, lambda seen: -rule(seen)], power='mcs')"
    )
    policies = {
        "function": Entry(worth, **method),
        "name": Entry("heuristic", power="MCS", margin_db=1),
        "scheduler": Entry(lambda config: baselines.make("heuristic", config), **method),
        "nested": Entry(Entry(worth, power="equal", margin_db=1), power="mcs"),
        "made": lambda: Entry(worth, **method),
        "file": "mine.py:entry",
        "name in a file": "mine.py:named",
        "group": Entry("mine.py:seeds", margin_db=1),
    }
    true = evaluate("heuristic", CELL.replace(**method), 5).policies["heuristic"].throughput[0]
    for jobs in (1, 2):
        result = evaluate(policies, CELL, 5, jobs=jobs)
        for name, scores in result.policies.items():
            assert np.array_equal(scores.throughput[0], true), name
            assert (scores.method, scores.track) == (method, "open")
        assert not np.array_equal(result.policies["group"].throughput[1], true)
    assert np.array_equal(result.heuristic_gm, evaluate("random", CELL, 5).heuristic_gm)
    result.save_json("result.json")
    assert "file plays with power=mcs, margin_db=1." in str(Result.load("result.json"))
    agent = agents.load("pretrained-dqn", CELL)
    assert np.array_equal(played(Entry(agent, wrap=Boasting)), loop(lambda *_: agent, SETS))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Entry(worth, precoder="none"), "precoder belongs to the task"),
        (lambda: Entry(worth, powr="mcs"), "Did you mean 'power'"),
        (lambda: Entry(worth, power="most"), "power must be one of"),
        (lambda: Entry(worth, wrap="Residual"), "wrap must be a class or a function"),
        (lambda: Entry(worth, priority="oldest"), "method cannot go with this cell"),
        (
            lambda: Entry("round-robin", power="mcs"),
            "inner layers of its own, so it takes no power",
        ),
        (lambda: Entry("greedy", wrap=Residual), "this is a scheduler"),
        (lambda: Entry(worth, wrap=lambda env: None), "wrap must return .* not NoneType"),
        (lambda: Entry(worth, wrap=lambda _: gym.make(SCORES, config=CELL)), "not make another"),
        (lambda: Entry(worth, wrap=lambda env: wrappers.TimeLimit(env, 7)), "after 7 of the"),
        (lambda: Entry(worth, discrete=True), "action must hold integers"),
    ],
)
def test_an_entry_that_cannot_be_played_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        played(make())


def test_a_run_keeps_its_cell_under_a_dict_and_says_when_it_loses_its_method():
    small = {"steps": 16, "n_envs": 2, "rollout_steps": 8, "validation_drops": 1, "width": 4}
    cell = CELL.replace(precoder="none", power="mcs")
    for name, seed in (("same/a", 0), ("same/b", 0), ("other", 1)):
        agents.train(agents.PPOSettings(seed=seed, batch_size=16, **small), name, config=cell)
    del small["rollout_steps"]
    agents.train(agents.DQNSettings(learning_starts=0, **small), "dqn", config=CELL)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert evaluate("other", {"n_ues": 5}, 1).config == cell.replace(n_ues=5)
        evaluate([["same/a", "other"], Entry("same/b", power="mcs")], cell, 3)
    with pytest.warns(UserWarning, match="gives way to the default one.*precoder"):
        assert evaluate(["other", "dqn"], {"n_ues": 5, "power": "mcs"}, 1).config == Config(
            n_ues=5, power="mcs"
        )
    with pytest.warns(UserWarning, match=r"pass mmwave_lab.Entry\('other', power='mcs'\)"):
        evaluate("other", drops=1, task="paper")
    with pytest.warns(UserWarning, match="2 seeds, but they play in only 1"):
        evaluate("same", drops=2)
    with pytest.warns(UserWarning, match="differ in algorithm: ppo, dqn"):
        evaluate("other,dqn", cell, 1)


def test_a_method_that_would_be_lost_is_named():
    for name in ("power", "user_selection"):
        with pytest.raises(ValueError, match=f"{name}=.* cannot reach a scheduler that is built"):
            played(
                Entry(
                    baselines.make("heuristic", CELL),
                    **{name: {"power": "mcs"}.get(name, "greedy")},
                )
            )
    model = DQN("MlpPolicy", vec_env(discrete=True, power="mcs"), buffer_size=99).learn(8)
    with pytest.warns(UserWarning, match=r"pass mmwave_lab.Entry\(model, power='mcs'\)"):
        played(model)
    with warnings.catch_warnings(action="error", category=UserWarning):
        played(Entry(model, power="mcs", wrap=gym.Wrapper))
