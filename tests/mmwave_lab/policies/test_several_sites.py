"""Policies on several sites: at each site or central, ours and a user's, scored and trained."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

import agents
import baselines
from agents.sb3.objective import Objective
from agents.sb3.site_vec_env import SiteVecEnv
from baselines.network_search import NetworkSearch
from mmwave_gym import TASKS, split_observation
from mmwave_gym.cell.cells import Cell
from mmwave_lab import Entry, Result, evaluate, replay, sweep

CELL = TASKS["dense"].replace(n_sites=3, n_ues=5, n_rf_chains=2, n_blocks=8, site_distance_m=60)
pytestmark = pytest.mark.filterwarnings("error")


def by_coefficient(observation):
    return split_observation(observation).relative_coefficient


def by_hand(act, seed=0, name="MmWave-v0", **options):
    env = gym.make(f"mmwave_gym:{name}", config=CELL, **options).unwrapped
    observation, over = env.reset(seed=seed)[0], False
    while not over:
        observation, _, _, over, info = env.step(act(observation, env))
    return info["gm_mbps"]


class Central:
    def __init__(self, config):
        self.heuristic = baselines.make("heuristic", config)

    def schedule_sites(self, blocks):
        return [self.heuristic.schedule(block) for block in blocks]


def test_every_way_to_be_the_heuristic_has_its_score(tmp_path):
    policies = {
        "at each site": by_coefficient,
        "central": Entry(by_coefficient, central=True),
        "wrapped": Entry(by_coefficient, central=True, wrap=gym.Wrapper),
        "scheduler": baselines.make("heuristic", CELL),
        "central scheduler": Central,
        "heuristic": "heuristic",
    }
    result = evaluate(policies, CELL, drops=1, seed=3)
    expected = by_hand(lambda seen, _: by_coefficient(seen), 3)
    assert {each.score for each in result.policies.values()} == {expected}
    assert result.policies["central"].throughput.shape == (1, 1, 15)
    result.save_json(tmp_path / "result.json")
    assert repr(Result.load(tmp_path / "result.json")) == repr(result)


def test_each_site_has_a_memory_of_its_own():
    class Smooth:
        memory = 0

        def __call__(self, observation):
            self.memory = 0.8 * self.memory + by_coefficient(observation)
            return self.memory

    one = Smooth()
    found = evaluate({"object": Smooth(), "class": Smooth}, CELL, drops=1).policies
    assert found["object"].score == found["class"].score == by_hand(lambda seen, _: one(seen))


def test_a_discrete_policy_gets_its_own_sites_masks():
    class Last:
        def predict(self, observation, action_masks):
            return np.flatnonzero(action_masks)[-1]

    def act(_, env):
        return [np.flatnonzero(each)[-1] for each in env.action_masks()]

    found = evaluate(Last, CELL, drops=1).policies["Last"].score
    assert found == by_hand(act, name="MmWaveDiscrete-v0")


@pytest.mark.filterwarnings("ignore:.*mini-batch")
@pytest.mark.parametrize("name", ["MmWave-v0", "MmWaveDiscrete-v0"])
def test_a_model_of_the_central_spaces_is_central(name):
    model = PPO("MlpPolicy", gym.make(f"mmwave_gym:{name}", config=CELL), seed=0, device="cpu")
    found = evaluate({"model": model}, CELL, drops=1).policies["model"].throughput
    env, total = gym.make(f"mmwave_gym:{name}", config=CELL), 0
    observation = env.reset(seed=0)[0]
    for _ in range(8):
        observation, *_, info = env.step(model.predict(observation, deterministic=True)[0])
        total += info["throughput"]
    assert np.array_equal(found.ravel(), total.ravel() / 8)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (Entry(by_coefficient, wrap=gym.Wrapper), "wrap needs central=True"),
        (lambda _: np.zeros((3, 5)), "central=True"),
        (Entry(baselines.make("heuristic", CELL), central=True), "needs schedule_sites"),
        (baselines.make("isolated", CELL), "Pass its name"),
    ],
)
def test_a_policy_that_is_played_the_wrong_way_is_refused(policy, message):
    with pytest.raises(ValueError, match=message):
        evaluate({"mine": policy}, CELL, drops=1)


def test_the_search_makes_only_swaps_that_raise_its_estimate():
    (cell := Cell(CELL)).start(1)
    search, block = NetworkSearch(cell.block(), CELL), cell.block()
    weight = np.random.default_rng(0).uniform(1, 3, (3, 5))

    def estimate(on):
        total = 0
        for site, slot in np.argwhere(on):
            gain = block.network_gain[site]
            heard = sum(gain[:, d][:, on[d]].mean(axis=1) for d in range(3) if d != site)
            worth = weight[site] * search.rates(gain[:, site, slot], heard)
            total += worth[block.network_beam_of[site] == slot].max()
        return total

    start = search.best_alone(-weight * search.mean_snr + 1e12)  # the worst beams
    values = [estimate(search.improve(start, weight, search.mean_snr, n)) for n in range(4)]
    assert values[0] < values[1] and all(a <= b for a, b in itertools.pairwise(values))


def test_the_sites_of_common_plan_agree_on_every_beam():
    (cell := Cell(CELL)).start(0)
    team = [baselines.make("common-plan", CELL) for _ in range(3)]
    for _ in range(8):
        cell.play_sites([x.schedule(block) for x, block in zip(team, cell.blocks(), strict=True)])
        assert all(np.array_equal(x._credit, team[0]._credit) for x in team)


def test_coordination_pays_and_isolation_pays_more():
    names = ["coordinated-beams", "coordinated", "isolated"]
    result = evaluate(names, {"n_blocks": 30}, drops=2, task="dense")
    ratios = [result.ratios[name].value for name in names]
    assert 1.02 < ratios[0] < ratios[1] < ratios[2]
    assert [x.track for x in result.policies.values()] == ["beams", "open", "open"]
    assert result.services["isolated"].failure_rate == 0 and "isolated *" in repr(result)
    with pytest.raises(ValueError, match="n_sites must be above 1"):
        baselines.make("coordinated")


def test_a_replay_and_a_sweep_equal_evaluate():
    expected = evaluate("coordinated", CELL, drops=1, seed=2).policies["coordinated"]
    trace = replay("coordinated", CELL, 2).to_frame()
    means = trace.groupby(["site", "ue"]).throughput_mbps.mean()
    assert np.allclose(means, expected.throughput.ravel())
    with pytest.warns(UserWarning, match="site_distance_m"):
        found = sweep("coordinated", {"n_sites": [1, 3]}, CELL, drops=1, seed=2)
    assert found.results[3,].policies["coordinated"].score == expected.score
    assert "above 1" in found.gaps["coordinated", (1,)]


def test_each_site_learns_from_its_own_reward_and_its_networks():
    settings = agents.PPOSettings(objective="env", reward_scale=1, cooperation=0.25)
    envs = Objective(SiteVecEnv(agents.SB3VecEnv(2, config=CELL)), settings, CELL)
    native = gym.make_vec("mmwave_gym:MmWave-v0", 2, config=CELL)
    native.reset(seed=envs.seed(0))
    scores = by_coefficient(envs.reset())
    seen, *_, info = native.step(scores.reshape(2, 3, 5))
    own, (flat, rewards, *_) = info["site_rewards"], envs.step(scores)
    assert np.allclose(rewards, (0.75 * own + 0.25 * own.mean(axis=1)[:, None]).ravel(), atol=1e-6)
    assert np.array_equal(flat, seen.reshape(6, -1))


@pytest.mark.parametrize("discrete", [False, True])
def test_one_network_is_trained_for_all_sites_and_acts_on_its_own(discrete, tmp_path):
    small = {"steps": 120, "n_envs": 6, "batch_size": 30, "validation_drops": 1}
    settings = agents.PPOSettings(**small, rollout_steps=10)
    if discrete:
        settings = agents.DQNSettings(**small, learning_starts=30)
    agents.train(settings, tmp_path, config=CELL, observation="links", keep="last")
    agent, name = agents.load(tmp_path), "MmWaveDiscrete-v0" if discrete else "MmWave-v0"

    def site_by_site(seen, _):
        return [agent({key: each[site] for key, each in seen.items()}) for site in range(3)]

    score = evaluate({"run": tmp_path}, drops=1).policies["run"].score
    assert score == by_hand(site_by_site, 0, name, observation="links")
    assert score == by_hand(lambda seen, _: agent(seen), 0, name, observation="links")
    with pytest.raises(ValueError, match="reads other sites"):
        agents.load(tmp_path, TASKS["walking"])
