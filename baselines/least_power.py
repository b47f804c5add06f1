"""A scheduler whose precoder needs the least power for its MCS levels, and so affords higher ones.

That precoder is the MMSE receiver of the dual uplink (Rashid-Farrokhi, Liu and Tassiulas, 1998).
Given levels fit the budget if the uplink's powers q = threshold / gain(q) sum to at most 1.
"""

from typing import Any, NamedTuple

import numpy as np

from baselines.greedy import GreedyForecast
from baselines.scheduler import refuse_sites, refuse_traffic
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Complexes, Floats, Ints, inner, kernel
from mmwave_gym.config import Config
from mmwave_gym.scheduling.block import Allocation, MegaBlock
from mmwave_gym.scheduling.transmission import transmit

# Chosen on validation drops of crowded.
_MOVES, _TRIES = 40, 8  # the most changes in an RBL, and the most that are tried for each
_RISE, _FIRST_RISE = 2, 5  # the most levels that a stream gains at once, if on and if off
_RELIEF = 1.1  # the power that a lower level is hoped to free, over the stream's own saving

_ROUGH, _FINE = 1e-4, 1e-10  # changes of the summed power at which the fixed point is taken
_SURELY = 1 + 1e-7  # so that rounding leaves no stream under its threshold


class Room(NamedTuple):
    """The MCS table from level 0 up, and room for the search in one RBL."""

    thresholds: Floats  # [levels + 1]
    rates: Floats  # [levels + 1]
    matrix: Complexes  # [L + 1, L]
    gains: Floats  # [2, L]: SINR for each unit of power, at the kept levels and at the tried ones
    merit: Floats  # [L, rises, L]: of raising one stream, and lowering another unless it is itself


class LeastPower(GreedyForecast):
    """The beams and links of `greedy-forecast`, with that precoder in place of ZF.

    Idle beams serve as antennas too, and offer a link. A local search raises one stream's level, or
    trades another's for it, while the power fits. No power is left to spare, so it needs exact
    reports and a single site.
    """

    @property
    def method(self) -> dict[str, Any]:
        """Its user selection and priority. The powers are its own."""
        return {name: value for name, value in super().method.items() if name != "power"}

    def check_cell(self, config: Config) -> None:
        """Refuse a cell in which a stream at its very threshold would fail, or run out of data."""
        refuse_traffic(config, "least-power", "it raises rates as if data were endless")
        refuse_sites(config, "least-power")
        if not config.has_exact_reports:
            raise InputError(
                "report_delay and report_noise must be 0 for least-power, which leaves no power to "
                f"spare, not {config.report_delay} and {config.report_noise}. Try predictive-tuned."
            )

    def schedule(self, block: MegaBlock) -> Allocation:
        """Return the allocation of one mega block."""
        block, table = self.weighed(block), self._rules.table
        start = self.schedule_by_weight(block)
        beams, levels = start.beams, transmit(block, start, self.config).mcs
        n, links = len(beams), _fill_idle_beams(block, beams, np.where(levels > 0, start.links, -1))
        h = block.channel[np.arange(len(links))[:, None, None], links[..., None], beams]
        h = h * (links >= 0)[..., None]
        gram, transposed = block.beam_gram[np.ix_(beams, beams)], h.conj().swapaxes(1, 2)
        gram = gram + 1e-9 * np.eye(n)  # Beams may be as good as dependent.

        steps = np.append(0, table.thresholds * _SURELY), np.append(0, table.rates)
        merit, uplink = np.zeros((n, _FIRST_RISE, n)), np.zeros(links.shape)
        room = Room(*steps, np.zeros((n + 1, n), complex), np.zeros((2, n)), merit)
        weight = block.weight[block.ue_of[links]] * (links >= 0)
        raise_levels(h @ np.linalg.solve(gram, transposed), weight, levels, uplink, room)

        cost = gram + (transposed * uplink[:, None]) @ h
        columns = np.linalg.solve(cost, transposed).astype(complex)
        radiated = np.einsum("qiu,ij,qju->qu", columns.conj(), gram, columns).real
        columns /= np.sqrt(np.maximum(radiated, 1e-300))[:, None]
        # Each downlink SINR at its threshold is a linear equation in the powers.
        through, needed = np.abs(h @ columns) ** 2, room.thresholds[levels][..., None]
        equations = np.where(np.eye(n, dtype=bool), through + (needed == 0), -needed * through)
        power = np.maximum(np.linalg.solve(equations, needed)[..., 0], 0) * (levels > 0)
        power /= np.maximum(power.sum(axis=1, keepdims=True), 1e-300)
        return Allocation(beams, np.where(levels > 0, links, -1), power, columns)


def _fill_idle_beams(block: MegaBlock, beams: Ints, links: Ints) -> Ints:
    """Return `links` [RBLs, L], with each idle beam's best link whose UE is free in that RBL."""
    snr = np.abs(block.channel[:, np.arange(len(block.beam_of)), block.beam_of]) ** 2
    worth, links = block.weight[block.ue_of] * np.log1p(snr / len(beams)), links.copy()
    for u, beam in enumerate(beams):
        served = np.where(links >= 0, block.ue_of[links], -1)
        free = (block.beam_of == beam) & (served[..., None] != block.ue_of).all(axis=1)
        best = np.where(free.any(axis=1), np.where(free, worth, -1).argmax(axis=1), -1)
        links[:, u] = np.where(links[:, u] >= 0, links[:, u], best)
    return links


@kernel
def raise_levels(
    overlap: Complexes, weight: Floats, levels: Ints, uplink: Floats, room: Room
) -> None:
    """Improve `levels` [RBLs, L], which must fit, and write the dual uplink's powers for them.

    `overlap` [RBLs, L, L] is H·C⁻¹·Hᴴ, with C the beams' Gram matrix.
    """
    kept, tried, n = room.gains[0], room.gains[1], weight.shape[1]
    for rbl in range(len(levels)):
        own, level, power = overlap[rbl], levels[rbl], uplink[rbl]
        for u in range(n):
            kept[u] = own[u, u].real + 1e-100
        used, n_moves, n_tries = _least_power(own, level, kept, power, room, _ROUGH / 10), 0, 0
        while n_moves < _MOVES and n_tries < _TRIES:
            if not n_tries:
                _judge_moves(weight[rbl], level, 1 - used, room)
            u, rise, other = _take_best(room.merit)
            if not rise:
                break
            n_tries += 1
            level[u] += rise
            level[other] -= other != u
            for v in range(n):
                tried[v] = kept[v]
            total = _least_power(own, level, tried, power, room, _ROUGH)
            if total < 1 - 3 * _ROUGH:
                used, n_moves, n_tries = total, n_moves + 1, 0
                for v in range(n):
                    kept[v] = tried[v]
            else:
                level[u] -= rise
                level[other] += other != u
        _least_power(own, level, kept, power, room, _FINE)


@inner
def _judge_moves(weight: Floats, level: Ints, spare: float, room: Room) -> None:
    """Write the merit of each move that may fit. Plain rises come first, by rate for each watt."""
    thresholds, rates, gain = room.thresholds, room.rates, room.gains[0]
    for u in range(len(level)):
        most = min(_RISE if level[u] else _FIRST_RISE, len(rates) - 1 - level[u])
        for rise in range(1, _FIRST_RISE + 1):
            to = level[u] + rise * (rise <= most)
            more = weight[u] * (rates[to] - rates[level[u]])
            needed = (thresholds[to] - thresholds[level[u]]) / gain[u]
            for v in range(len(level)):
                below = max(level[v] - 1, 0)
                freed = _RELIEF * (thresholds[level[v]] - thresholds[below]) / gain[v]
                merit = more - weight[v] * (rates[level[v]] - rates[below])
                if v == u:
                    merit = 1e6 * more / (needed + 1e-100) * (needed < spare)
                elif not level[v] or needed - freed >= spare or merit < 1e-9 * more:
                    merit = 0.0
                room.merit[u, rise - 1, v] = merit


@inner
def _take_best(merit: Floats) -> tuple[int, int, int]:
    """Strike out the best move, and return its stream, rise and other stream. None rises by 0."""
    best, move = 0.0, (0, 0, 0)
    for u in range(len(merit)):
        for rise in range(1, _FIRST_RISE + 1):
            for v in range(len(merit)):
                if merit[u, rise - 1, v] > best:
                    best, move = merit[u, rise - 1, v], (u, rise, v)
    merit[move[0], move[1] - 1, move[2]] = 0.0
    return move


@inner
def _least_power(
    overlap: Complexes, level: Ints, gain: Floats, power: Floats, room: Room, tolerance: float
) -> float:
    """Find the fixed point from the given `gain`, and return its sum, or a sum that is over 1."""
    n, matrix, last, total = len(level), room.matrix, -1.0, 0.0
    for _ in range(60):
        total = 0.0
        for u in range(n):
            power[u] = room.thresholds[level[u]] / gain[u]
            total += power[u]
        if abs(total - last) < tolerance or 1 < last < total:
            break
        last = total
        # H·(C + Hᴴ·Q·H)⁻¹·Hᴴ, one stream at a time by Sherman and Morrison's formula. It is
        # Hermitian, so its lower half will do. The last row holds the stream's column.
        for i in range(n):
            for j in range(i + 1):
                matrix[i, j] = overlap[i, j]
        for u in range(n):
            if power[u] > 0:
                for i in range(n):
                    matrix[n, i] = matrix[i, u] if i >= u else matrix[u, i].conjugate()
                share = power[u] / (1 + power[u] * matrix[u, u].real)
                for i in range(n):
                    for j in range(i + 1):
                        matrix[i, j] -= share * matrix[n, i] * matrix[n, j].conjugate()
        for u in range(n):
            gain[u] = max(matrix[u, u].real / (1 - power[u] * matrix[u, u].real), 1e-100)
    return total
