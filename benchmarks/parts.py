"""Ways to take one part out of the staged policy, for the table that `learning.py` makes."""

from contextlib import nullcontext
from unittest.mock import patch

from agents.networks.staged import StagedNetwork
from agents.ppo import StagedPolicy

_steer, _build = StagedNetwork.steer, StagedPolicy._build


def _no_pairs(self, inputs, features, listed):
    return listed.new_zeros(len(listed), listed.shape[1], listed.shape[1])


def _steer_blindly(self, inputs, features, scores):
    return _steer(self, inputs, features, None)


def _fixed_scales(self, rows):
    """Those of the graph network, which takes 2x - 1."""
    self.mean.fill_(0.5), self.scale.fill_(2)


def _shared_layer(self, lr_schedule):
    _build(self, lr_schedule)
    self.critic.link = self.network.embed


PARTS = {  # name: its row in the table, the flags of train.py, and the change to the code
    "whole": ("Nothing", "", nullcontext()),
    "pairs": (
        "The terms for pairs of beams",
        "",
        patch.object(StagedNetwork, "pair_terms", _no_pairs),
    ),
    "stages": (
        "Steering after the beams are known",
        "",
        patch.object(StagedNetwork, "steer", _steer_blindly),
    ),
    "scales": (
        "Standardised inputs",
        "",
        patch.object(StagedNetwork, "standardise", _fixed_scales),
    ),
    "critic": (
        "The critic's own first layer",
        "",
        patch.object(StagedPolicy, "_build", _shared_layer),
    ),
    "drops": ("Shared drops", "--shared-drops 1", nullcontext()),
    "small": ("Its small size", "--width 64", nullcontext()),
    "graph": ("All of it", "--policy graph", nullcontext()),
}
