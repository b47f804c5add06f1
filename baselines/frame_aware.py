"""A cheap scheduler for packets with deadlines, which gives up on those that cannot arrive."""

from typing import ClassVar

import numpy as np

from baselines.beam_choosers import rank_beams, serve_best_set
from baselines.scheduler import Baseline
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats, Ints
from mmwave_gym.config import Config
from mmwave_gym.radio.mcs import shared_rate
from mmwave_gym.scheduling.backlog import BLOCK_S
from mmwave_gym.scheduling.block import Allocation, MegaBlock, packed, with_weight
from mmwave_gym.scheduling.workspace import workspace

# Chosen on validation drops of xr. A UE's room is what a whole mega block would carry for it.
_REACH = 2.0  # a packet is given up if it needs this many times the room in the time that it has
_URGENCY = 3.0  # the weight of a packet in its last mega block, over that of a new one
_NOW, _USUAL = 0.67, 0.28  # the weight falls with these powers of the present and the usual room
_COMPANY = 0.3  # how much a beam's other links count, beside its best


class FrameAware(Baseline):
    """Weights and beam scores that know each packet's deadline, on `greedy`'s inner layers.

    1. It gives up on a packet that cannot arrive, which frees the beam for those that can.
    2. A UE's weight rises over a packet's life, and falls with its room. So a weak UE is served
       when its channel is good.
    3. A beam's score is its best UE's weight times room, and a part of that of its other UEs.
    """

    own_layers: ClassVar = {"user_selection": "greedy", "power": "mcs"}

    def check_cell(self, config: Config) -> None:
        """Refuse full buffers."""
        if not config.has_traffic:
            raise InputError(
                "traffic must be 'xr' or 'ftp' for a scheduler that knows deadlines, not "
                "'full-buffer'."
            )

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of one mega block."""
        weight, scores, _ = self._weigh(block)
        view, work = packed(with_weight(block, weight)), workspace(block, self.config.n_rf_chains)
        rank_beams(self._rules.table, view, work.ranking, work.plan.beams)
        beams = np.sort(np.argsort(-scores, kind="stable")[: len(work.plan.beams)])
        serve_best_set(self._rules, view, beams[None], work)
        return work.plan.allocation()

    def _weigh(self, block: MegaBlock) -> tuple[Floats, Floats, Floats]:
        """Return the UEs' weights, a score for each beam, and the UEs' usual room in Mbit."""
        (by_link, now, usual), life = self._rooms(block), self.config.packet_life
        later, oldest = life - block.waited, block.oldest_mbit
        hopeful = (oldest > 0) & (oldest < _REACH * (now + later * usual))
        weight = hopeful * _URGENCY ** (-later / max(life - 1, 1)) / (now**_NOW * usual**_USUAL)
        return weight, beam_scores(block, weight, by_link, _COMPANY), usual

    def _rooms(self, block: MegaBlock) -> tuple[Floats, Floats, Floats]:
        """Return each link's room, and each UE's: at present, and at the long-term gains."""
        own, rooms = np.arange(len(block.beam_of)), np.full((2, len(block.waited)), 1e-9)
        by_link = self._room(block, np.abs(block.channel[:, own, block.beam_of]) ** 2)
        usual = self._room(block, block.mean_gain[None, own, block.beam_of])
        np.maximum.at(rooms[0], block.ue_of, by_link)
        np.maximum.at(rooms[1], block.ue_of, usual)
        return by_link, rooms[0], rooms[1]

    def _room(self, block: MegaBlock, snr: Floats) -> Floats:
        """Return [links]: the Mbit of all RBLs on the tight curve, at an equal share of power."""
        n_streams = min(self.config.n_rf_chains, len(block.beam_gram))
        rate = shared_rate(self._rules.curve, snr, n_streams)
        room: Floats = rate.mean(axis=0) * len(block.channel) * BLOCK_S
        return room


def beam_scores(block: MegaBlock, weight: Floats, room: Floats, company: float) -> Floats:
    """Return [beams]: the best weight·room of its links, plus `company` times the others'."""
    on_beam = block.beam_of[:, None] == np.arange(len(block.beam_gram))
    gain = (weight[block.ue_of] * room)[:, None] * on_beam
    scores: Floats = (1 - company) * gain.max(axis=0) + company * gain.sum(axis=0)
    return scores


def first_beams(block: MegaBlock) -> Ints:
    """Return [UEs]: the beam of each one's first link."""
    beam = np.zeros(len(block.waited), np.int64)
    beam[block.ue_of[::-1]] = block.beam_of[::-1]
    return beam
