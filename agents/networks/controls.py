"""The graph network for every control. It treats all slots, links and RBLs alike."""

import torch
from torch import Tensor, nn

from agents.networks.encoders import LinkEncoder, blank_head, leakage_edges, make_encoder
from agents.settings import Settings
from mmwave_gym.config import Config
from mmwave_gym.controls import ActionLayout
from mmwave_gym.envs.observations.layout import Observation, split_observation

RBL_WIDTH = 8  # There are hundreds of pairs of an RBL and a link, so each gets few features.
# Of the start `sticky`: the factor on a beam that is on, and the age that doubles another's worth.
_LOYALTY, _PATIENCE = 5.0, 25.0


class ControlNetwork(nn.Module):
    """Gives each control's numbers as a learnt correction to what the heuristic would do.

    Power is the exception: it starts from equal shares.
    """

    def __init__(
        self,
        settings: Settings,
        config: Config,
        layout: ActionLayout,
        observation: str,
        wide: bool,
        sites: bool = False,
    ) -> None:
        super().__init__()
        self.layout, self._sizes, width = (
            layout,
            (config.n_rbls, config.n_ues, config.beam_pairs),
            settings.width,
        )
        self._start = settings.start
        self.has_links = observation != "slots"
        self.encoder = make_encoder(width, settings.layers, wide, self.has_links, sites)
        self.slot_head, self.ue_head = blank_head(width, 2), blank_head(width, 2)
        self.to_rbls, self.from_rbls = nn.Linear(width, RBL_WIDTH), nn.Linear(4, RBL_WIDTH)
        self.rbl_head = blank_head(RBL_WIDTH, 2)
        if "backoff" in layout.shapes:  # Runs without this control have no weights for it.
            self.backoff_head = blank_head(width, 1)

    def forward(self, observations: Tensor | dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Return the outputs [batch, size], which for the beams are logits, and values [batch]."""
        seen, (_, n_ues, beam_pairs) = split_observation(observations), self._sizes
        edges = leakage_edges(seen, self.encoder.wide)
        if isinstance(self.encoder, LinkEncoder):
            slots, links = self.encoder.slots_and_links(seen, edges)
        else:  # Nothing tells the links apart.
            slots = self.encoder(seen, edges)
            links = (slots * seen.in_use[..., None]).sum(1, keepdim=True) / seen.in_use.sum(1)[
                :, None, None
            ]
            links = links.expand(-1, n_ues * beam_pairs, -1)
        logits, values = self.slot_head(slots).unbind(-1)
        parts = {"beams": 4 * logits + 3 * (seen.relative_coefficient + 0.02).log()}
        if self._start == "sticky":
            parts["beams"] = parts["beams"] + 3 * log_loyalty(seen)
        by_ue = self.ue_head(links).unflatten(1, (n_ues, beam_pairs)).mean(2)
        parts["weights"], parts["margins"] = (by_ue / 2).unbind(-1)
        if "backoff" in self.layout.shapes:
            parts["backoff"] = (
                self.backoff_head(links).unflatten(1, (n_ues, beam_pairs)).mean(2) / 2
            )
        if {"users", "power"} & self.layout.shapes.keys():
            blank = len(links), self._sizes[0], links.shape[1], 4
            inputs = rbl_inputs(seen) if self.has_links else links.new_ones(blank)
            hidden = nn.functional.silu(self.to_rbls(links)[:, None] + self.from_rbls(inputs))
            users, parts["power"] = (self.rbl_head(hidden) / 2).unbind(-1)
            parts["users"] = users + inputs[..., 0] / 2
        outputs = torch.cat([parts[name].flatten(1) for name in self.layout.shapes], dim=1)
        return outputs, (values * seen.in_use).sum(1)

    def heeded(self, observations: Tensor | dict[str, Tensor], chosen: Tensor | None) -> Tensor:
        """Return [batch, size]: false for the numbers of an action that can change nothing.

        `chosen` [batch, slots] marks the action's beams, if it has that control.
        """
        seen = split_observation(observations)
        mask = torch.ones(len(seen.in_use), self.layout.size, dtype=torch.bool)
        parts = self.layout.split(mask)._asdict()
        if self.has_links:
            waiting = served = seen.links.has_data > 0
            if chosen is not None:
                served = waiting & ((seen.links.own_beam * chosen[:, None]).sum(-1) > 0)
            for name in parts.keys() & {"weights", "margins", "backoff"}:
                parts[name] &= waiting[:, :: self._sizes[2]]
            for name in parts.keys() & {"users", "power"}:
                parts[name] &= served[:, None]
        return mask


def log_loyalty(seen: Observation) -> Tensor:
    """Return [batch, slots]: the log of the factor by which the start `sticky` favours a beam."""
    age = (2 * seen.report_age).expm1()
    return torch.where(seen.chosen_last > 0, _LOYALTY, 1 + (age / _PATIENCE) ** 2).log()


def rbl_inputs(seen: Observation) -> Tensor:
    """Return [batch, RBLs, links, 4]. The first ranks a beam's links as the heuristic does."""
    own, worth = seen.links.own_beam, seen.links.rbl_coefficient.mT
    best = (worth[..., None] * own[:, None]).amax(2) @ own.mT
    leakage = torch.zeros_like(worth)
    if (channel := vars(seen).get("channel")) is not None:
        leakage = (channel.norm(dim=-1) * (1 - own[:, None])).amax(-1)
    return torch.stack([worth / best.clamp(min=1e-30), worth, seen.links.rbl_snr.mT, leakage], -1)
