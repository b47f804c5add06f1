"""The networks. The graph ones treat all beam slots alike, so their weights fit any cell."""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.vector.utils import create_empty_array
from torch import Tensor, nn

from agents.design import Design
from agents.encoders import N_EDGES, SlotEncoder, blank_head, leakage_edges, make_encoder
from agents.link_network import ControlNetwork
from agents.own_network import Acting, Stock, as_tensors
from agents.settings import Settings
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_gym.controls import ActionLayout
from mmwave_gym.envs.actions import list_beam_sets
from mmwave_gym.envs.observations.layout import (
    N_FEATURES,
    Layout,
    split_observation,
)

MAX_INCIDENCE = 2**26


class ScoreNetwork(nn.Module):
    """PPO's network: a score for each slot, and the state's value as a sum over the slots."""

    def __init__(self, width: int, layers: int, wide: bool = False) -> None:
        super().__init__()
        self.encoder = SlotEncoder(width, layers, wide)
        self.head = blank_head(width, 2)

    def assess(self, observations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the logits [batch, slots], which slots are in use, and the values [batch, 1]."""
        seen = split_observation(observations)
        edges = leakage_edges(seen, self.encoder.wide)
        logits, values = self.head(self.encoder(seen, edges)).unbind(-1)
        return 4 * logits, seen.in_use > 0, (values * seen.in_use).sum(1, keepdim=True)

    def forward(self, observations: Tensor) -> Tensor:
        """Return the scores [batch, slots] of the likeliest beam set."""
        logits, in_use, _ = self.assess(observations)
        return to_scores(logits, in_use)


def to_scores(logits: Tensor, in_use: Tensor) -> Tensor:
    """Squeeze logits into the action box in their order. Clipping would make them tie."""
    return torch.where(in_use, nn.functional.softsign(logits), -1.0)


class SetNetwork(nn.Module):
    """DQN's network: a set's Q is a state value, plus a term for each of its beams and pairs."""

    incidence: Tensor  # [places², sets]: 1 where a set holds both places of the shortlist
    played: Tensor  # [places + 1, sets]: the set that is played when so many places are in use

    def __init__(
        self,
        width: int,
        layers: int,
        config: Config,
        wide: bool = False,
        links: bool = False,
        sites: bool = False,
    ) -> None:
        super().__init__()
        self.encoder = make_encoder(width, layers, wide, links, sites)
        self.head = blank_head(width, 2 + 2 * N_EDGES)
        sets = list_beam_sets(config.n_slots, config.n_rf_chains)
        self.n_places = int(sets.max()) + 1
        if len(sets) * self.n_places**2 > MAX_INCIDENCE:
            raise InputError(
                f"DQN cannot weigh {len(sets):,} sets of {self.n_places} beams in reasonable "
                "memory. Use PPO, or fewer beams."
            )
        member = np.zeros((len(sets), self.n_places), bool)
        np.put_along_axis(member, sets, True, axis=1)
        pairs = (member[:, :, None] & member[:, None]).reshape(len(sets), -1)
        # They follow from the cell, so they are not stored with the weights.
        self.register_buffer("incidence", torch.tensor(pairs.T).float(), persistent=False)
        self.register_buffer("played", torch.tensor(_played_sets(member)), persistent=False)

    def forward(self, observations: Tensor) -> Tensor:
        """Return Q [batch, sets]."""
        seen = split_observation(observations)
        edges = leakage_edges(seen, self.encoder.wide)
        out = self.head(self.encoder(seen, edges)) * seen.in_use[..., None]
        value, alone, near, far = out.split([1, 1, N_EDGES, N_EDGES], dim=-1)
        terms = (edges * near[..., None] * (1 + far.mT[:, None])).sum(2)
        terms = terms + torch.diag_embed(alone[..., 0])
        if self.n_places < terms.shape[1]:
            ranked = seen.relative_coefficient.argsort(dim=1, descending=True, stable=True)
            shortlist = ranked[:, : self.n_places].sort().values
            cells = torch.arange(len(terms))[:, None, None]
            terms = terms[cells, shortlist[:, :, None], shortlist[:, None]]
        q: Tensor = value.sum(1) + terms.flatten(1) @ self.incidence
        return q.gather(1, self.played[(seen.in_use > 0).sum(1).clamp(max=self.n_places)])


def _played_sets(member: np.ndarray) -> np.ndarray:
    """Apply the env's rule to `member` [sets, places]: the lowest others replace empty places."""
    number = {row.tobytes(): index for index, row in enumerate(member)}
    places, size = np.arange(member.shape[1]), member[0].sum()
    played = []
    for n_in_use in range(len(places) + 1):
        kept = member & (places < n_in_use)
        added = (~kept).cumsum(1) <= size - kept.sum(1, keepdims=True)
        played.append([number[row.tobytes()] for row in kept | added])
    return np.array(played)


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
    """Return an untrained network from observations to actions (PPO) or to Q-values (DQN).

    `wide` says whether it reads the columns of the wide layout. By default, if the cell has them.
    `sites` says the same of those about other sites. `space` is that of the observations, where a
    `design` is given.
    """
    wide = not config.is_ideal if wide is None else wide
    sites = config.n_sites > 1 if sites is None else sites
    if design is not None and not design.is_plain:
        return _open_network(settings, config, wide, design, space, sites)
    if settings.policy == "graph":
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
    graph = settings.policy == "graph" and design.has_graph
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
