"""Making the network that a run's settings and design call for."""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.vector.utils import create_empty_array
from torch import Tensor, nn

from agents.design import Design
from agents.networks.beams import ScoreNetwork, SetNetwork
from agents.networks.controls import ControlNetwork
from agents.networks.own import Acting, Stock, as_tensors
from agents.networks.staged import StagedNetwork
from agents.settings import Settings
from mmwave_gym.config import Config
from mmwave_gym.controls import ActionLayout
from mmwave_gym.envs.actions import list_beam_sets
from mmwave_gym.envs.observations.layout import (
    N_FEATURES,
    Layout,
    split_observation,
)


class _NarrowMlp(nn.Sequential):
    """The stock layers of an ideal cell, which read their part of a wide observation."""

    def forward(self, input: Tensor) -> Tensor:
        seen = split_observation(input)
        rows = torch.cat([torch.stack(seen[:N_FEATURES], -1), seen.leakage], -1)
        output: Tensor = super().forward(rows.flatten(1))  # type: ignore[no-untyped-call]
        return output


def make_network(
    settings: Settings,
    config: Config,
    wide: bool | None = None,
    design: Design | None = None,
    space: Any = None,
    sites: bool | None = None,
) -> nn.Module:
    """Return an untrained network from observations to actions, or for DQN to Q-values.

    `wide` says whether it reads the columns of the wide layout. By default, if the cell has them.
    `sites` says the same of those about other sites. `space` is that of the observations, where a
    `design` is given.
    """
    wide = not config.is_ideal if wide is None else wide
    sites = config.n_sites > 1 if sites is None else sites
    design = design or Design()
    if (policy := design.policy_for(settings)) == "staged":
        return StagedNetwork(settings, config, ActionLayout(design.controls, config))
    if not design.is_plain:
        return _open_network(settings, config, wide, design, space, sites)
    if policy == "graph":
        sizes = settings.width, settings.layers
        return SetNetwork(*sizes, config, wide) if settings.discrete else ScoreNetwork(*sizes, wide)
    # The layers of Stable-Baselines3's MlpPolicy that choose the action.
    n_inputs, n_outputs = Layout(config.n_slots, wide).size, config.n_slots
    if settings.discrete:
        n_outputs = len(list_beam_sets(config.n_slots, config.n_rf_chains))
    bend = nn.ReLU() if settings.discrete else nn.Tanh()
    layers = [nn.Linear(n_inputs, 64), bend, nn.Linear(64, 64), bend, nn.Linear(64, n_outputs)]
    kind = nn.Sequential if wide else _NarrowMlp
    return kind(*layers, nn.Identity() if settings.discrete else nn.Hardtanh())


def _open_network(
    settings: Settings, config: Config, wide: bool, design: Design, space: Any, sites: bool
) -> nn.Module:
    layout, name = ActionLayout(design.controls, config), str(design.network or "The network")
    graph = design.policy_for(settings) == "graph"
    if graph and settings.discrete:
        return SetNetwork(settings.width, settings.layers, config, wide, True, sites)
    actions: Any = Box(-1, 1, (layout.size,), np.float32)
    if settings.discrete:
        actions = Discrete(len(list_beam_sets(config.n_slots, config.n_rf_chains)))
    if graph:
        body = ControlNetwork(settings, config, layout, str(design.observation), wide, sites)
        return Acting(body, name, space, actions, layout)
    kind = design.network.function if design.network else Stock
    network = Acting(kind(space, actions), name, space, actions, layout)
    # A first call finds a wrong shape now, and gives lazy layers their weights.
    blank = as_tensors(create_empty_array(space, 2))
    with torch.no_grad():
        network.eval()(blank)
    return network.train()
