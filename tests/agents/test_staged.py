"""The staged policy: its sets, its probabilities and its inputs, against plain sums."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch

import agents
from agents.design import Design
from agents.networks.own import as_tensors
from agents.networks.staged import N_INPUTS, StagedNetwork
from agents.ppo import StagedPolicy
from agents.runs import Run
from mmwave_gym import TASKS, Config
from mmwave_gym.controls import CONTROLS, ActionLayout

SETTINGS = agents.PPOSettings(width=6, policy="staged")
SMALL = {"steps": 64, "n_envs": 4, "batch_size": 16, "validation_drops": 2, "rollout_steps": 8}
pytestmark = pytest.mark.filterwarnings("ignore:.*before any training")


def observed(cell, controls, n=6):
    envs = gym.make_vec(
        "mmwave_gym:MmWave-v0", n, config=cell, controls=controls, observation="links"
    )
    envs.reset(seed=3), envs.action_space.seed(0)
    for _ in range(3):
        seen = envs.step(envs.action_space.sample())[0]
    return envs, as_tensors(seen)


@torch.no_grad()
def shaken(module, network, size):
    torch.manual_seed(0)
    network.scale.fill_(1)
    for weights in module.parameters():
        weights += size * torch.randn_like(weights)
    return module.requires_grad_(False)


def network_for(cell, controls):
    network = StagedNetwork(SETTINGS, cell, ActionLayout(controls, cell))
    return shaken(network, network, 0.3)


@pytest.mark.parametrize(("n_ues", "n_chains"), [(7, 3), (16, 4), (24, 7), (3, 5), (1, 1)])
def test_the_env_plays_the_best_set_of_the_shortlist_by_brute_force(n_ues, n_chains):
    cell = Config(n_ues=n_ues, n_rf_chains=n_chains, n_rbls=3)
    (envs, seen), network = observed(cell, ("beams",)), network_for(cell, ("beams",))
    inputs = network.read(seen)
    features = network.features(inputs)
    pairs = network.pair_terms(inputs, features, torch.eye(n_ues).expand(6, -1, -1)).numpy()
    played, n_reordered = envs.step(network(seen).numpy())[-1]["beams"], 0
    for worth, both, beams in zip(features.worth.numpy(), pairs, played, strict=True):
        ranked = [x for x in np.argsort(-worth) if worth[x] > -500]
        size, sure = min(n_chains, len(ranked)), ranked[: max(n_chains - 4, 0)]
        rivals = ranked[len(sure) : len(sure) + 8]
        sets = [[*sure, *x] for x in itertools.combinations(rivals, size - len(sure))]
        best = max(sets, key=lambda x: worth[x].sum() + both[np.ix_(x, x)].sum())
        assert set(np.flatnonzero(beams)) == set(best)
        n_reordered += set(best) != set(ranked[:size])
    assert n_reordered or n_ues <= n_chains


@pytest.mark.parametrize("controls", [("beams", "weights", "power"), ("beams",), ("backoff",)])
@pytest.mark.parametrize("n_chains", [2, 6])
def test_the_probability_of_an_action_is_that_with_which_it_is_drawn(controls, n_chains):
    """Then E[p'(a) / p(a)] is 1 for another policy p', and would not be with a wrong density."""
    cell, n = Config(n_ues=12, n_rf_chains=n_chains, n_rbls=1), 4000
    envs, seen = observed(cell, controls, 1)
    seen = {key: x.expand(n, *x.shape[1:]) for key, x in seen.items()}
    spaces = envs.single_observation_space, envs.single_action_space
    options = {"settings": SETTINGS, "config": cell, "design": Design(controls, "links")}
    model = StagedPolicy(*spaces, lambda _: 0.1, space=None, log_std_init=-1.0, **options)
    actions, _, before = shaken(model, model.network, 0.05)(seen)
    torch.testing.assert_close(model.evaluate_actions(seen, actions)[1], before)
    ratio = (shaken(model, model.network, 0.04).evaluate_actions(seen, actions)[1] - before).exp()
    assert ratio.std() > 0.05 and abs(ratio.mean() - 1) < 4 * ratio.std() / n**0.5


@pytest.mark.filterwarnings("ignore:.*does nothing")
def test_numbers_that_do_not_explore_change_nothing():
    cell = TASKS["headset"].replace(n_ues=8, n_rf_chains=2, n_rbls=3, beam_pairs=2)
    network, outcomes = network_for(cell, CONTROLS), []
    for inside, outside in (0, 0), (0, 1), (1, 0):
        envs, seen = observed(cell, CONTROLS)
        actions, inputs = network(seen), network.read(seen)
        heeded = network.steer(inputs, network.features(inputs), actions[:, :16])[1]
        noise = 0.5 * torch.randn_like(heeded)
        actions[:, 16:] += noise * torch.where(heeded > 0, inside, outside)
        outcomes.append(envs.step(actions.clamp(-0.99, 1).numpy())[-1]["throughput"])
    assert 0 < heeded.mean() < 0.5
    assert np.array_equal(outcomes[0], outcomes[1]) and not np.array_equal(outcomes[0], outcomes[2])


def test_an_input_that_begins_to_vary_leaves_a_trained_network_as_it_is():
    cell, controls = TASKS["xr"].replace(n_rbls=3), ("beams", "weights")
    network, seen = network_for(cell, controls), observed(cell, controls)[1]
    network.scale[::2] = 0
    before, rows = network(seen), 3 * torch.randn(50, N_INPUTS) + 1
    network.standardise(rows)
    assert torch.equal(network(seen), before) and (network.scale[1::2] == 1).all()
    torch.testing.assert_close(
        ((rows - network.mean) * network.scale).std(0)[::2].min(), torch.ones(())
    )


def test_it_is_the_default_on_links_and_an_older_network_goes_on_as_it_was(tmp_path):
    options = {"config": Config(n_ues=4, n_rbls=2, n_blocks=8), "observation": "links"}
    for given, policy in ("auto", "staged"), ("graph", "graph"):
        agents.train(agents.PPOSettings(policy=given, **SMALL), tmp_path / given, **options)
        longer = agents.PPOSettings(**SMALL | {"steps": 128})
        agents.train(longer, tmp_path / given, resume=True, **options)
        agents.train(longer, tmp_path / "next", init=tmp_path / given, overwrite=True, **options)
        assert {Run.read(tmp_path / x).settings.policy for x in (given, "next")} == {policy}
    network = agents.load(tmp_path / "auto").module
    seen = observed(options["config"], ("beams",), 64)[1]
    assert (network.scale > 0).sum() > 10 and network.read(seen).links.mean().abs() < 0.3
    with pytest.raises(ValueError, match="'staged' needs PPO or evolution strategies"):
        agents.train(SETTINGS, tmp_path / "slots")


def test_cells_that_share_drops_stay_in_step():
    envs = agents.SB3VecEnv(6, staggered=True, shared_drops=2, n_ues=3, n_rbls=2, n_blocks=6)
    envs.reset()
    for _ in range(14):
        seen = envs.step(np.zeros((6, 3), np.float32))[0]
        assert np.array_equal(seen[::2], seen[1::2]) and len(np.unique(seen, axis=0)) == 3


def test_it_learns_a_reward_in_any_unit(tmp_path):
    def thrift(view):
        return 1e7 - 1e5 * view.radiated

    settings = agents.PPOSettings.for_task(
        "paper", policy="staged", steps=1600, n_envs=16, rollout_steps=10, batch_size=80, gamma=0
    )
    cell = Config(n_ues=4, n_rf_chains=2, n_rbls=2, n_blocks=10)
    options = {"controls": ("beams", "backoff"), "observation": "links", "reward": thrift}
    first, last = agents.train(settings, tmp_path, config=cell, **options)["validations"]
    assert 1e8 - last["reward"] < 0.3 * (1e8 - first["reward"])
