"""The networks. The graph ones treat all beam slots alike, so their weights fit any cell."""

import numpy as np
import torch
from torch import Tensor, nn

from agents.settings import Settings
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_gym.envs.actions import list_beam_sets
from mmwave_gym.envs.observation import (
    CELL_COLUMNS,
    N_FEATURES,
    WIDE_COLUMNS,
    Layout,
    Observation,
    split_observation,
)

N_EDGES = 4
MAX_INCIDENCE = 2**26


def leakage_edges(seen: Observation, wide: bool = False) -> Tensor:
    """Return weights [batch, slots, N_EDGES, slots] from 0 to 1, which are 0 without leakage.

    Two measure what slot j's beam does to slot i's link: the share of the link's useful range of
    SINR (about e⁵) that it can take away, and its amplitude beside the link's own beam. The other
    two are the same from i to j.
    """
    snr = (seen.mean_snr if wide else seen.snr)[..., None]  # A stale report's says little.
    excess = seen.leakage - snr
    lost = torch.minimum(seen.leakage, excess + 1).clamp(0, 1)
    amplitude = ((2.5 * excess).exp() - (-2.5 * snr).exp()).clamp(0, 1)
    return torch.stack([lost, amplitude, lost.mT, amplitude.mT], dim=2)


def slot_inputs(seen: Observation, wide: bool) -> Tensor:
    """Return [batch, slots, inputs]: the first eight columns, or with `wide` all of them."""
    columns = list(seen[:N_FEATURES])
    if wide:
        columns += [getattr(seen, name) for name in WIDE_COLUMNS]
        columns += [getattr(seen, name)[:, None].expand_as(seen.in_use) for name in CELL_COLUMNS]
        # Beams are compared by ratios, which a small network learns slowly from plain values.
        columns.append(1 + (seen.relative_coefficient + 0.02).log() / 3)
        so_far = (2 * seen.log_average_rate - seen.average_over_mean) * seen.in_use
        mean = so_far.sum(1, keepdim=True) / seen.in_use.sum(1, keepdim=True).clamp(min=1)
        columns.append(0.5 + (so_far - mean).clamp(-4, 4) / 2)
    return 2 * torch.stack(columns, dim=-1) - 1


class SlotEncoder(nn.Module):
    """Gives each slot `width` features, by passing messages along the leakage between beams."""

    def __init__(self, width: int, layers: int, wide: bool = False) -> None:
        super().__init__()
        self.wide, n_inputs = wide, N_FEATURES + wide * (len(WIDE_COLUMNS + CELL_COLUMNS) + 2)
        heard = (N_EDGES + 1) * (width // 2)
        self.embed = nn.Sequential(nn.Linear(n_inputs, width), nn.SiLU())
        self.send = nn.ModuleList(nn.Linear(width, width // 2) for _ in range(layers))
        self.update = nn.ModuleList(
            nn.Sequential(nn.Linear(width + heard, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(layers)
        )

    def forward(self, seen: Observation, edges: Tensor) -> Tensor:
        """Return [batch, slots, width]. Nothing that an empty slot holds reaches another."""
        batch, slots = seen.in_use.shape
        # A crowded cell has more neighbours, and their sum must stay in the range seen in training.
        edges = 2 * edges / (1 + edges.sum(-1, keepdim=True))
        # One more kind of edge takes the mean over the slots in use, so each knows its rivals.
        mean = seen.in_use / seen.in_use.sum(1, keepdim=True).clamp(min=1)
        edges = torch.cat([edges, mean[:, None, None].expand(-1, slots, -1, -1)], dim=2)
        edges = edges.view(batch, -1, slots)
        features: Tensor = self.embed(slot_inputs(seen, self.wide))
        for send, update in zip(self.send, self.update, strict=True):
            heard = (edges @ send(features)).view(batch, slots, -1)
            features = features + update(torch.cat([features, heard], dim=-1))
        return features


def _blank_head(width: int, n_outputs: int) -> nn.Linear:
    """Start with no preference. Random weights can rank beams much like the heuristic, by luck."""
    head = nn.Linear(width, n_outputs)
    for weights in head.parameters():
        nn.init.zeros_(weights)
    return head


class ScoreNetwork(nn.Module):
    """PPO's network: a score for each slot, and the state's value as a sum over the slots."""

    def __init__(self, width: int, layers: int, wide: bool = False) -> None:
        super().__init__()
        self.encoder = SlotEncoder(width, layers, wide)
        self.head = _blank_head(width, 2)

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

    def __init__(self, width: int, layers: int, config: Config, wide: bool = False) -> None:
        super().__init__()
        self.encoder = SlotEncoder(width, layers, wide)
        self.head = _blank_head(width, 2 + 2 * N_EDGES)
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


def make_network(settings: Settings, config: Config, wide: bool | None = None) -> nn.Module:
    """Return an untrained network from observations to scores (PPO) or to Q-values (DQN).

    `wide` says whether it reads the columns of the wide layout. By default, if the cell has them.
    """
    wide = not config.is_ideal if wide is None else wide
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
