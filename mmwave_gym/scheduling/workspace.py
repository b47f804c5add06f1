"""The arrays that the kernels write to. Kernels allocate nothing themselves."""

import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.compiled.jit import Floats, Ints, zeros
from mmwave_gym.compiled.lanes import LANES, n_groups
from mmwave_gym.config import MAX_MCS_LEVELS
from mmwave_gym.scheduling.block import Allocation, MegaBlock
from mmwave_gym.scheduling.risk import PLAIN_TERMS, Risk


class Ranking(NamedTuple):
    """What links and beams are ranked by: the coefficients of a trial water-filling."""

    weight: Floats  # [links, LANES]
    gain: Floats  # [RBL groups, links, LANES]: own-beam gains
    power: Floats  # [links, LANES]: the trial powers of the group in hand
    best: Floats  # [beams, LANES]: its best coefficient on each beam
    coefficient: Floats  # [RBL groups, links, LANES]
    beam_power: Floats  # [RBL groups, beams, LANES]: trial power summed over a beam's links
    link_total: Floats  # [links]: the coefficient summed over RBLs
    beam_total: Floats  # [beams]: the beam's coefficient
    share: Floats  # [RBL groups, links, LANES]: an agent's shares of the power, if it gives any
    backoff: Floats  # [links]: an agent's factor on each link's power, likewise

    @classmethod
    def allocate(cls, n_rbls: int, n_links: int, n_beams: int, *cells: int) -> "Ranking":
        """Make room for one cell, or for many on a new first axis."""
        groups = n_groups(n_rbls)
        return cls(
            weight=zeros(*cells, n_links, LANES),
            gain=zeros(*cells, groups, n_links, LANES),
            power=zeros(*cells, n_links, LANES),
            best=zeros(*cells, n_beams, LANES),
            coefficient=zeros(*cells, groups, n_links, LANES),
            beam_power=zeros(*cells, groups, n_beams, LANES),
            link_total=zeros(*cells, n_links),
            beam_total=zeros(*cells, n_beams),
            share=zeros(*cells, groups, n_links, LANES),
            backoff=zeros(*cells, n_links),
        )


class Streams(NamedTuple):
    """The streams of one group of RBLs: one for each chosen beam."""

    link: Floats  # [streams, LANES]: the link served, or -1
    weight: Floats  # [streams, LANES]: 0 for an idle stream
    gain: Floats  # [streams, LANES]: from the stream to its own link, after precoding
    power: Floats  # [streams, LANES]
    rate: Floats  # [streams, LANES]: Mbit/s
    cross: Floats  # [streams, streams, LANES]: from stream n to link u; unused with ZF
    matrix: Floats  # [streams, 2·streams, 2, LANES]: H, and beside it room for its inverse
    spare: Floats  # [8 + streams, streams, LANES]: for the power rules to work in
    eligible: Floats  # [links, LANES]: the turn in which to try the link next, or 0 once it is out
    candidates: Ints  # [links, 2]: the links on the chosen beams, each with its stream
    busy: Ints  # [streams]: the chosen beams that have any such link
    left: Floats  # [UEs]: the rate that would carry what earlier RBLs leave of each backlog

    @classmethod
    def allocate(cls, n_streams: int, n_links: int, n_ues: int) -> "Streams":
        """Make room for up to `n_streams`."""
        link, weight, gain, power, rate = zeros(5, n_streams, LANES)
        return cls(
            link,
            weight,
            gain,
            power,
            rate,
            cross=zeros(n_streams, n_streams, LANES),
            matrix=zeros(n_streams, 2 * n_streams, 2, LANES),
            spare=zeros(8 + n_streams, n_streams, LANES),
            eligible=zeros(n_links, LANES),
            candidates=zeros(n_links, 2, dtype=np.int64),
            busy=zeros(n_streams, dtype=np.int64),
            left=zeros(n_ues),
        )


class Plan(NamedTuple):
    """An allocation, and what comes of it."""

    beams: Ints  # [streams]
    links: Ints  # [RBLs, streams]
    power: Floats  # [RBLs, streams]
    rate: Floats  # [RBLs, streams]: that of the stream's MCS
    failed: NDArray[np.bool_]  # [RBLs, streams]

    @classmethod
    def allocate(cls, n_rbls: int, n_streams: int, *cells: int) -> "Plan":
        """Make room for one cell, or for many on a new first axis."""
        return cls(
            beams=zeros(*cells, n_streams, dtype=np.int64),
            links=zeros(*cells, n_rbls, n_streams, dtype=np.int64),
            power=zeros(*cells, n_rbls, n_streams),
            rate=zeros(*cells, n_rbls, n_streams),
            failed=zeros(*cells, n_rbls, n_streams, dtype=np.bool_),
        )

    def allocation(self) -> Allocation:
        """Return a copy of the decisions."""
        return Allocation(self.beams.copy(), self.links.copy(), self.power.copy())


class Workspace(NamedTuple):
    """Room to schedule one mega block."""

    ranking: Ranking
    streams: Streams
    plan: Plan
    risk: Risk


def workspace(block: MegaBlock, n_rf_chains: int) -> Workspace:
    """Return room for L = min(K, beams) streams. This thread's next call may reuse it."""
    n_rbls, n_links, n_beams = block.channel.shape
    sizes = n_rbls, n_links, len(block.average_rate), n_beams, min(n_rf_chains, n_beams)
    work = _workspace(threading.get_ident(), *sizes)
    if (terms := block._given.get("terms")) is None:
        if "error" not in block._given or not block.error.any():
            return work
        terms = np.tile(PLAIN_TERMS, (n_links, 1))
    return work._replace(risk=work.risk._replace(error=block.error.copy(), terms=terms.copy()))


@lru_cache(maxsize=16)
def _workspace(
    _thread: int, n_rbls: int, n_links: int, n_ues: int, n_beams: int, n_streams: int
) -> Workspace:
    return Workspace(
        Ranking.allocate(n_rbls, n_links, n_beams),
        Streams.allocate(n_streams, n_links, n_ues),
        Plan.allocate(n_rbls, n_streams),
        Risk.allocate(n_rbls, n_streams, n_ues, MAX_MCS_LEVELS),
    )
