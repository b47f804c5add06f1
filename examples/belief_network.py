"""Train a network of your own on the raw belief: every beam's channel to every link."""

import argparse
import tempfile

import numpy as np
import torch
from torch import nn

import agents
from mmwave_lab import evaluate


def belief(view):
    weight = np.log(view.weight)  # Weights span decades, and only their ratios matter.
    weight -= weight.mean(axis=1, keepdims=True)
    return {
        "gain": np.log1p(abs(view.channel) ** 2) / 5,  # [cells, RBLs, links, slots]
        "own": view.beam_of[:, :, None] == np.arange(view.config.n_slots),  # [cells, links, slots]
        "weight": np.take_along_axis(weight, view.ue_of, axis=1),  # [cells, links]
    }


class Net(nn.Module):
    """Scores each beam alike, from the links that it serves and the links that it disturbs."""

    def __init__(self, observation_space, action_space):
        super().__init__()
        n_rbls = observation_space["gain"].shape[0]
        self.band = nn.Linear(n_rbls, 8)
        self.weight = nn.Linear(1, 8)
        self.head = nn.Linear(16, 2)

    def forward(self, seen):
        band = self.band(seen["gain"].movedim(1, -1))  # [batch, links, slots, 8]
        pairs = nn.functional.silu(band + self.weight(seen["weight"][:, :, None, None]))
        own = seen["own"][..., None]
        served, disturbed = (pairs * own).sum(dim=1), (pairs * (1 - own)).mean(dim=1)
        scores, values = self.head(torch.cat([served, disturbed], dim=-1)).unbind(-1)
        return scores, values.mean(dim=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--drops", type=int, default=50)
    options = parser.parse_args()

    settings = agents.PPOSettings.for_task(
        "paper",
        policy="mlp",
        learning_rate=1e-2,
        rollout_steps=32,
        steps=options.steps,
        validation_drops=options.drops,
    )
    with tempfile.TemporaryDirectory() as run:
        agents.train(settings, run, observation=belief, network=Net)
        agent = agents.load(run, observation=belief, network=Net)
    print(evaluate({"belief": agent, "random": "random"}, drops=options.drops))
