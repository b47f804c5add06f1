"""Our networks that choose only beams. They treat all slots alike, so they fit any cell."""

import numpy as np
import torch
from torch import Tensor, nn

from agents.networks.encoders import N_EDGES, SlotEncoder, blank_head, leakage_edges, make_encoder
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_gym.envs.actions import list_beam_sets
from mmwave_gym.envs.observations.layout import (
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
