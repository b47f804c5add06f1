"""Cells that play the same drop draw it once, and play as if each had drawn its own."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from mmwave_gym.envs.observations.observer import one_cell
from mmwave_gym.radio.clustered import ClusteredSource

ENV, SEEDS = "mmwave_gym:MmWave-v0", [7, 3, 7, 5, 3, 7]
LATE = {"task": "walking", "prediction_order": 3, "blockers": 2}


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize(
    "cell",
    [{"beam_pairs": 2}, LATE, {"task": "dense", "n_sites": 3, "n_ues": 4}],
    ids=["paper", "predicting", "sites"],
)
def test_each_plays_the_drop_of_a_single_env(cell, n_threads):
    cell = cell | {"observation": "links", "n_blocks": 8}
    envs = gym.make_vec(ENV, len(SEEDS), n_threads=n_threads, **cell)
    envs.action_space.seed(0)
    actions = np.array([envs.action_space.sample() for _ in range(8)])
    envs.reset(seed=100)  # Nothing of these earlier drops may show.
    for action in actions[:7]:
        envs.step(action)
    seen = [envs.reset(seed=SEEDS)[0], *(envs.step(action)[0] for action in actions)]
    for number, seed in enumerate(SEEDS):
        env = gym.make(ENV, **cell)
        alone = [env.reset(seed=seed)[0], *(env.step(x)[0] for x in actions[:, number])]
        assert data_equivalence(tuple(alone), tuple(one_cell(x, number) for x in seen), exact=True)


def test_it_is_drawn_once(monkeypatch):
    drawn, draw = [], ClusteredSource._draw

    def spy(self, cells, seeds):
        drawn.extend(seeds.tolist())
        draw(self, cells, seeds)

    monkeypatch.setattr(ClusteredSource, "_draw", spy)
    gym.make_vec(ENV, len(SEEDS)).reset(seed=SEEDS)
    assert sorted(drawn) == [3, 5, 7]
