"""From a built-in observation to features of each beam slot and each link."""

import torch
from torch import Tensor, nn

from mmwave_gym.envs.observations.layout import (
    CELL_COLUMNS,
    N_FEATURES,
    N_LINK_COLUMNS,
    N_SITE_COLUMNS,
    WIDE_COLUMNS,
    Links,
    Observation,
)

N_EDGES = 4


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

    def forward(self, seen: Observation, edges: Tensor, more: Tensor | float = 0.0) -> Tensor:
        """Return [batch, slots, width]. Nothing that an empty slot holds reaches another.

        `more` is added to the slots' first features.
        """
        batch, slots = seen.in_use.shape
        # A crowded cell has more neighbours, and their sum must stay in the range seen in training.
        edges = 2 * edges / (1 + edges.sum(-1, keepdim=True))
        # One more kind of edge takes the mean over the slots in use, so each knows its rivals.
        mean = seen.in_use / seen.in_use.sum(1, keepdim=True).clamp(min=1)
        edges = torch.cat([edges, mean[:, None, None].expand(-1, slots, -1, -1)], dim=2)
        edges = edges.view(batch, -1, slots)
        features: Tensor = self.embed(slot_inputs(seen, self.wide)) + more
        for send, update in zip(self.send, self.update, strict=True):
            heard = (edges @ send(features)).view(batch, slots, -1)
            features = features + update(torch.cat([features, heard], dim=-1))
        return features


class LinkEncoder(nn.Module):
    """A `SlotEncoder` that also hears from each slot's links, and then gives those features too."""

    def __init__(self, width: int, layers: int, wide: bool = False, sites: bool = False) -> None:
        super().__init__()
        self.wide, self.slots = wide, SlotEncoder(width, layers, wide)
        self._n_site_columns = N_SITE_COLUMNS * sites
        # A network of the ideal cell has never seen the later columns, so it must not read them.
        self._n_columns = N_LINK_COLUMNS if wide else Links._fields.index("report_age")
        self.embed = nn.Sequential(
            nn.Linear(self._n_columns + self._n_site_columns, width),
            nn.SiLU(),
            nn.Linear(width, width),
        )
        self.to_slots = nn.Linear(width, width)
        self.update = nn.Sequential(nn.Linear(4 * width, width), nn.SiLU(), nn.Linear(width, width))

    def slots_and_links(self, seen: Observation, edges: Tensor) -> tuple[Tensor, Tensor]:
        """Return [batch, slots, width] and [batch, links, width]."""
        rows, own = seen.links, seen.links.own_beam
        columns = rows[: self._n_columns]
        if self._n_site_columns:
            columns += seen.sites[: self._n_site_columns]
        links = self.embed(2 * torch.stack(columns, dim=-1) - 1)
        waiting = (own * rows.has_data[..., None]).mT
        pooled = 2 * (waiting @ links) / (1 + waiting.sum(-1, keepdim=True))
        slots = self.slots(seen, edges, self.to_slots(pooled))
        leakage = rows.leakage
        if (channel := vars(seen).get("channel")) is not None:  # This block's, not the long term's.
            leakage = channel.norm(dim=-1).mean(1) * (1 - own)
        lost = torch.minimum(leakage, leakage - rows.mean_snr[..., None] + 1).clamp(0, 1)
        lost = 2 * lost / (1 + lost.sum(-1, keepdim=True))
        rivals = links.mean(1, keepdim=True).expand_as(links)
        return slots, links + self.update(torch.cat([links, own @ slots, lost @ slots, rivals], -1))

    def forward(self, seen: Observation, edges: Tensor) -> Tensor:
        """Return the slots' features alone."""
        return self.slots_and_links(seen, edges)[0]


def make_encoder(
    width: int, layers: int, wide: bool, links: bool, sites: bool
) -> SlotEncoder | LinkEncoder:
    """Return the encoder of an observation. Only one with `links` shows other `sites`."""
    return LinkEncoder(width, layers, wide, sites) if links else SlotEncoder(width, layers, wide)


def blank_head(width: int, n_outputs: int) -> nn.Linear:
    """Start with no preference. Random weights can rank beams much like the heuristic, by luck."""
    head = nn.Linear(width, n_outputs)
    for weights in head.parameters():
        nn.init.zeros_(weights)
    return head
