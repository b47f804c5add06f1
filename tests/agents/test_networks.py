"""The graph networks: their symmetries, and their agreement with what the envs play."""

import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
import torch

from agents import Agent, DQNSettings, PPOSettings
from agents.networks.beams import ScoreNetwork, to_scores
from agents.networks.making import make_network
from agents.ppo import set_log_prob
from mmwave_gym import Config, split_observation
from mmwave_gym.checks import InputError
from mmwave_gym.envs.actions import list_beam_sets


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def observations(config, n_cells=16):
    envs = gym.make_vec("mmwave_gym:MmWave-v0", num_envs=n_cells, config=config)
    seen, _ = envs.reset(seed=0)
    for _ in range(5):
        seen = envs.step(split_observation(seen).relative_coefficient)[0]
    return torch.tensor(seen)


def with_preferences(network):
    network.head.reset_parameters()
    return network


def reorder(seen, order):
    """Put slot order[i] in place i. An entry of -1 makes an empty slot."""
    *features, leakage = (part.numpy() for part in split_observation(seen))
    rows = np.concatenate([np.stack(features, -1)[:, order], leakage[:, order][:, :, order]], -1)
    empty = np.array(order) < 0
    rows[:, empty] = 0
    rows[:, :, len(features) :][:, :, empty] = 0
    return torch.tensor(rows.reshape(len(seen), -1))


def test_scores_follow_their_slots_and_empty_slots_change_nothing():
    seen, network = observations(Config()), with_preferences(ScoreNetwork(16, 2))
    order = [3, -1, 9, 0, 1, 7, -1, 2, 8, 5, 4, 6, -1]
    logits, in_use, values = network.assess(seen)
    moved_logits, _, moved_values = network.assess(reorder(seen, order))
    kept = np.array(order) >= 0
    assert logits[in_use].std() > 0.01
    torch.testing.assert_close(moved_logits[:, kept], logits[:, np.array(order)[kept]])
    torch.testing.assert_close(moved_values, values)


@pytest.mark.parametrize("settings", [PPOSettings(), DQNSettings()])
def test_an_untrained_network_prefers_no_beam(settings):
    seen = observations(Config(n_ues=12, n_bs_beams=4, n_rf_chains=2))
    full = seen[split_observation(seen).in_use.all(1)]
    assert len(full) and not make_network(settings, Config(n_ues=4, n_rf_chains=2))(full).any()


def test_a_score_depends_on_leakage():
    seen, network = observations(Config()), with_preferences(ScoreNetwork(16, 2))
    without = seen.clone()
    split_observation(without).leakage.zero_()
    assert (network(seen) - network(without)).abs().max() > 1e-3


def test_large_logits_keep_their_order_inside_the_box():
    scores = to_scores(torch.tensor([[-90.0, 2, 3, 80, 81, 99]]), torch.arange(6) < 5)[0]
    assert scores[5] == -1
    assert (scores[:5].diff() > 0).all() and scores[:5].abs().max() < 1


@pytest.mark.parametrize(("n_slots", "size"), [(2, 1), (6, 3), (7, 6), (9, 4)])
@pytest.mark.parametrize("spread", [0.5, 4.0])
def test_set_probability_is_that_of_drawing_without_replacement(n_slots, size, spread):
    logits = spread * torch.randn(n_slots + 2)
    in_use = torch.arange(n_slots + 2) < n_slots
    weights = logits[:n_slots].double().exp().tolist()
    for chosen in itertools.combinations(range(n_slots), size):
        exact = sum(
            math.prod(
                weights[slot] / (sum(weights) - sum(weights[s] for s in order[:place]))
                for place, slot in enumerate(order)
            )
            for order in itertools.permutations(chosen)
        )
        scores = to_scores(
            torch.isin(torch.arange(n_slots + 2), torch.tensor(chosen)) * 1.0, in_use
        )
        found = set_log_prob(logits[None], in_use[None], scores[None], size)
        assert found.item() == pytest.approx(math.log(exact), abs=2e-3)


@pytest.mark.parametrize(("n_slots", "size"), [(32, 16), (200, 150)])
def test_large_sets_of_equal_logits_are_equally_likely(n_slots, size):
    in_use = torch.ones(1, n_slots, dtype=torch.bool)
    found = set_log_prob(torch.zeros(1, n_slots), in_use, torch.rand(1, n_slots), size)
    assert found.item() == pytest.approx(-math.log(math.comb(n_slots, size)), abs=2e-3)


def test_a_forced_choice_is_certain_and_has_no_gradient():
    logits = torch.randn(2, 4, requires_grad=True)
    in_use = torch.tensor([[True, True, False, False], [True, True, True, False]])
    log_prob = set_log_prob(logits, in_use, to_scores(logits, in_use), 3)
    log_prob.sum().backward()
    assert not log_prob.any() and not logits.grad.any()


def test_q_values_follow_their_sets():
    config = Config(n_ues=5, n_rf_chains=2, n_bs_beams=64)
    seen, order = observations(config), [2, 4, 0, 1, 3]
    seen = seen[split_observation(seen).in_use.all(1)]
    network, sets = (
        with_preferences(make_network(DQNSettings(), config)),
        list_beam_sets(5, 2).tolist(),
    )
    same_set = [sets.index(sorted(order[slot] for slot in each)) for each in sets]
    assert len(seen) > 4
    torch.testing.assert_close(network(reorder(seen, order)), network(seen)[:, same_set])


@pytest.mark.parametrize(
    "fields",
    [
        {"n_ues": 7, "n_rf_chains": 3, "n_bs_beams": 8},  # many empty slots
        {"n_ues": 4, "n_rf_chains": 3, "n_bs_beams": 4},  # fewer beams than chains, at times
        {"n_ues": 30, "n_rf_chains": 8},  # a shortlist
    ],
)
def test_a_q_value_is_about_the_beams_that_the_env_plays(fields):
    config = Config(**fields)
    network = make_network(DQNSettings(width=8, layers=0), config)
    # Make Q the sum of one feature over the set: the slots' SNR.
    snr = split_observation(observations(config, 1))._fields.index("snr")
    network.encoder.embed, network.head = torch.nn.Identity(), torch.nn.Linear(8, 10, bias=False)
    with torch.no_grad():
        network.head.weight.zero_()[1, snr] = 1
    envs = gym.make_vec("mmwave_gym:MmWaveDiscrete-v0", num_envs=32, config=config)
    envs.action_space.seed(0)
    seen, _ = envs.reset(seed=0)
    for _ in range(6):
        actions = envs.action_space.sample()
        q, parts = network(torch.tensor(seen)).detach().numpy(), split_observation(seen)
        seen = envs.step(actions)[0]
        for cell, action in enumerate(actions):
            beams = envs.unwrapped._cells.plans.beams[cell, : int(parts.in_use[cell].sum())]
            expected = (2 * parts.snr[cell, beams] - 1).sum()
            assert q[cell, action] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("settings", [PPOSettings(), DQNSettings()])
def test_an_action_does_not_depend_on_its_batch(settings):
    agent, seen = Agent(settings, Config()), observations(Config()).numpy()
    agent.set_weights(with_preferences(make_network(settings, Config())).state_dict())
    np.testing.assert_array_equal(agent.act(seen), [agent(one.tolist()) for one in seen])
    with pytest.raises(InputError, match="size=180"):
        agent.act(seen[:, :-1])
    with pytest.raises(InputError, match="finite"):
        agent(np.full(180, np.nan))


def test_dqn_refuses_a_table_of_sets_that_would_not_fit():
    with pytest.raises(InputError, match="Use PPO"):
        make_network(DQNSettings(), Config(n_ues=1000, n_bs_beams=1000, n_rf_chains=1))
