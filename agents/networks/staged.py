"""Our network for the observation "links": it picks a set of beams, and then steers the UEs on it.

It treats all slots, links and RBLs alike, so it fits any cell. Untrained, it plays the heuristic.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor, nn

from agents.networks.controls import RBL_WIDTH, log_loyalty, rbl_inputs
from agents.networks.encoders import blank_head
from agents.settings import Settings
from mmwave_gym.config import Config
from mmwave_gym.controls import ActionLayout
from mmwave_gym.envs.observations.layout import (
    N_LINK_COLUMNS,
    N_SITE_COLUMNS,
    Observation,
    split_observation,
)

N_INPUTS = N_LINK_COLUMNS + 3 + N_SITE_COLUMNS
_BY_UE = ("weights", "margins", "backoff")
# The last four chains go to any four of the next eight beams: at most 70 sets, in any cell.
_OPEN_CHAINS, _RIVALS = 4, 8
_UNIT = 0.25  # of an action, for an output of 1


class Inputs(NamedTuple):
    """An observation as the network reads it. All have the batch first."""

    seen: Observation
    raw: Tensor  # [links, N_INPUTS]: a link's columns, its beam's, and those of other sites
    links: Tensor  # the same, standardised
    waiting: Tensor  # [links, 1]: 1 if the link has data
    own: Tensor  # [links, slots]: 1 at its beam
    leaders: Tensor  # [slots, links]: 1 for each beam's leading link
    leakage: tuple[Tensor, Tensor]  # [links, slots]: over the noise, and over its own beam


class Features(NamedTuple):
    """What both stages start from."""

    links: Tensor  # [links, width], 0 with no data
    on_beam: Tensor  # [slots, width]: their sum on each beam
    beams: Tensor  # [slots, width]
    worth: Tensor  # [slots]: each beam's logit, if no other were on


class StagedNetwork(nn.Module):
    """From observations to actions, for any controls."""

    mean: Tensor
    scale: Tensor  # It is 0 for an input that never varied in training.
    sets: Tensor  # [sets, shortlist]: 1 for a set's beams. The first set has the first places.
    pairs: Tensor  # [shortlist², sets]

    def __init__(self, settings: Settings, config: Config, layout: ActionLayout) -> None:
        super().__init__()
        width, self.layout, self._is_sticky = settings.width, layout, settings.start == "sticky"
        self._beam_pairs = config.beam_pairs
        self._by_ue = [name for name in _BY_UE if name in layout.shapes]
        self.register_buffer("mean", torch.zeros(N_INPUTS))
        self.register_buffer("scale", torch.zeros(N_INPUTS))
        self.embed = nn.Linear(N_INPUTS, width)
        self.beam = nn.Linear(N_INPUTS + 2 * width, width)
        self.worth_head = blank_head(N_INPUTS + width + 1, 1)
        self.pair_head = blank_head(width, 4)
        self.ue = nn.Linear(3 * width + 3, width)
        self.ue_head = blank_head(N_INPUTS + width, max(len(self._by_ue), 1))
        if {"users", "power"} & layout.shapes.keys():
            self.to_rbls, self.from_rbls = nn.Linear(width, RBL_WIDTH), nn.Linear(4, RBL_WIDTH)
            self.rbl_head = blank_head(RBL_WIDTH, 2)
        for layer in self.embed, self.beam, self.ue:
            nn.init.normal_(layer.weight, std=layer.in_features**-0.5)

        self._n_sure = sure = max(config.n_streams - _OPEN_CHAINS, 0)
        places = range(min(sure + _RIVALS, config.n_slots))
        chosen = itertools.combinations(places[sure:], config.n_streams - sure)
        sets = torch.tensor([[x < sure or x in each for x in places] for each in chosen]).float()
        # They follow from the cell, so they are not stored with the weights.
        self.register_buffer("sets", sets, persistent=False)
        pairs = (sets[:, :, None] * sets[:, None]).flatten(1).T.contiguous()
        self.register_buffer("pairs", pairs, persistent=False)

    def forward(self, observations: dict[str, Tensor]) -> Tensor:
        """Return the best actions [batch, size]."""
        inputs = self.read(observations)
        features, scores = self.features(inputs), None
        if "beams" in self.layout.shapes:
            listed = self.shortlist(features.worth)
            scores = self.scores(listed, self.set_logits(inputs, features, listed).argmax(1))
        others = self.steer(inputs, features, scores)[0].clamp(-1, 1)
        return others if scores is None else torch.cat([scores, others], 1)

    def read(self, observations: dict[str, Tensor]) -> Inputs:
        """Return the inputs, which no learnt weight has touched yet."""
        seen, rows = split_observation(observations), observations["links"]
        links, own = seen.links, seen.links.own_beam.contiguous()
        of_beam = torch.stack([(seen.relative_coefficient + 0.02).log(), own.sum(1)], -1)
        sites = observations.get("neighbours", 0 * rows[..., :N_SITE_COLUMNS])
        snr, leakage = links.rbl_snr.mean(-1, keepdim=True), links.leakage.contiguous()
        raw = torch.cat([rows[..., :N_LINK_COLUMNS], own @ of_beam, snr, sites], -1)
        relative = (2.5 * (leakage - links.mean_snr[..., None]).clamp(max=0)).exp()
        return Inputs(
            seen,
            raw,
            ((raw - self.mean) * self.scale).clamp(-4, 4),
            links.has_data[..., None].contiguous(),
            own,
            (own * links.leads[..., None]).mT,
            (leakage, relative * leakage.sign()),
        )

    def features(self, inputs: Inputs) -> Features:
        """A beam hears from its leading link, from all its links, and from the whole cell."""
        seen, links = inputs.seen, self.embed(inputs.links).relu() * inputs.waiting
        on_beam, leader = inputs.own.mT @ links, inputs.leaders @ inputs.links
        cell = links.mean(1, keepdim=True).expand_as(on_beam)
        beams = self.beam(torch.cat([leader, on_beam, cell], -1)).relu() * seen.in_use[..., None]
        rule = (seen.relative_coefficient + 0.02).log()
        rule = rule + log_loyalty(seen) if self._is_sticky else rule
        worth = rule + self.worth_head(torch.cat([leader, beams, rule[..., None]], -1))[..., 0]
        empty = -1e3 - torch.arange(worth.shape[1], dtype=worth.dtype)
        return Features(links, on_beam, beams, torch.where(seen.in_use > 0, worth, empty))

    def shortlist(self, worth: Tensor) -> Tensor:
        """Return [batch, places, slots]: 1 for the beam in each place, the worthiest first."""
        top = worth.topk(self.sets.shape[1]).indices
        return (top[..., None] == torch.arange(worth.shape[1])).to(worth.dtype)

    def set_logits(self, inputs: Inputs, features: Features, listed: Tensor) -> Tensor:
        """Return [batch, sets]: a term for each beam of a set, and one for each pair."""
        alone = (listed * features.worth[:, None]).sum(-1) @ self.sets.T
        return alone + self.pair_terms(inputs, features, listed).flatten(1) @ self.pairs

    def pair_terms(self, inputs: Inputs, features: Features, listed: Tensor) -> Tensor:
        """Return [batch, i, j]: j's leakage into i's leading link, at a price that both set."""
        leaders = listed @ (inputs.leaders * inputs.waiting.mT)
        prices = self.pair_head(listed @ features.beams) / 2
        over_noise, over_own = (leaders @ each @ listed.mT for each in inputs.leakage)
        terms: Tensor = over_noise * (prices[:, :, None, 0] + prices[:, None, :, 1])
        terms += over_own * (prices[:, :, None, 2] + prices[:, None, :, 3])
        return terms

    def scores(self, listed: Tensor, number: Tensor) -> Tensor:
        """Return the action's scores [batch, slots] for a set of the shortlist.

        They are 1 for a sure beam, 0.5 for the set's others, 0 for the rest of the shortlist, and
        else -1. So the shortlist of these scores is the same, with the set as its first.
        """
        is_sure = torch.arange(self.sets.shape[1]) < self._n_sure
        levels = 1 + (self.sets[number] + is_sure) / 2
        return (levels[:, None] @ listed)[:, 0] - 1

    def steer(
        self, inputs: Inputs, features: Features, scores: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the other controls' numbers [batch, size], and 1 for those that can matter.

        Without `scores`, the env picks the beams afterwards, so any link may be served.
        """
        chosen = inputs.seen.in_use if scores is None else (scores > 0).to(scores.dtype)
        served = (inputs.own @ chosen[..., None]) * inputs.waiting
        hidden = self.in_company(inputs, features, chosen[..., None], served)
        n_served = served.unflatten(1, (-1, self._beam_pairs)).sum(2)
        by_link = self.ue_head(torch.cat([inputs.links, hidden], -1)) * served * _UNIT
        by_ue = by_link.unflatten(1, (-1, self._beam_pairs)).sum(2) / n_served.clamp(min=1)
        heeded = n_served[..., 0].clamp(max=1)
        parts = {name: (by_ue[..., i], heeded) for i, name in enumerate(self._by_ue)}
        if "weights" in parts:  # Only their ratios count.
            level = parts["weights"][0].sum(1, keepdim=True) / heeded.sum(1, keepdim=True).clamp(1)
            parts["weights"] = parts["weights"][0] - level * heeded, heeded
        if hasattr(self, "rbl_head"):
            by_rbl = rbl_inputs(inputs.seen)
            hidden = (self.to_rbls(hidden)[:, None] + self.from_rbls(by_rbl)).relu()
            users, power = (self.rbl_head(hidden) * _UNIT).unbind(-1)
            heeded = served.mT.expand_as(power).flatten(1)
            parts["users"] = (users + by_rbl[..., 0] / 2).flatten(1), heeded
            parts["power"] = power.flatten(1), heeded
        found = [parts[name] for name in self.layout.shapes if name != "beams"]
        numbers, masks = zip(*found or [(chosen[:, :0], chosen[:, :0])], strict=True)
        return torch.cat(numbers, 1), torch.cat(masks, 1)

    def in_company(
        self, inputs: Inputs, features: Features, chosen: Tensor, served: Tensor
    ) -> Tensor:
        """Return [batch, links, width], for links that know who is on the air with them."""
        own, links = inputs.own, features.links
        over_noise, over_own = (each @ chosen for each in inputs.leakage)
        sharing = own @ (own.mT @ inputs.waiting) - 1
        others = (served.mT @ links / (2 + served.sum(1, keepdim=True))).expand_as(links)
        heard = [links, own @ features.on_beam, others, 3 * over_noise, 6 * over_own, 3 * sharing]
        hidden: Tensor = self.ue(torch.cat(heard, -1)).relu()
        return hidden

    @torch.no_grad()
    def standardise(self, rows: Tensor) -> None:
        """Take a mean and a scale from `rows` [any, N_INPUTS], for each input that has none yet."""
        if len(rows) < 2:
            return
        new = (self.scale == 0) & (rows.std(0) > 1e-3)
        if self.scale.any():  # A trained network must go on as it is, and learn to read these.
            for layer in self.embed, self.beam, self.worth_head, self.ue_head:
                layer.weight[:, :N_INPUTS][:, new] = 0
        self.mean[new], self.scale[new] = rows.mean(0)[new], 1 / rows.std(0)[new]


class Critic(nn.Module):
    """The value of a state. It shares no weight with the network, so neither drags the other."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.link, self.beam = nn.Linear(N_INPUTS, width), nn.Linear(width, width)
        self.cell = nn.Sequential(nn.Linear(2 * width, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, inputs: Inputs) -> Tensor:
        """Return [batch, 1]."""
        links = self.link(inputs.links).relu()
        beams = self.beam(inputs.own.mT @ (links * inputs.waiting)).relu()
        values: Tensor = 3 * self.cell(2 * torch.cat([links.mean(1), beams.mean(1)], -1))
        return values
