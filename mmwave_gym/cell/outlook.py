"""What the layer `expected-rate` knows of each link, beside the belief and its error.

That is how far an old report still holds, what the other sites will send, and what failures have
taught. All of it comes from reports, long-term gains, the last beams and the UEs' feedback.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.cell.interference import Network, sites_beside
from mmwave_gym.cell.losses import attenuate
from mmwave_gym.cell.margins import Margins
from mmwave_gym.cell.prediction import Predictor
from mmwave_gym.compiled.jit import Floats, Ints, inner, unless_none, zeros
from mmwave_gym.compiled.lanes import abs2, lane_sum, load_complex, splat
from mmwave_gym.config import Config
from mmwave_gym.radio.alignment import Drop
from mmwave_gym.scheduling.risk import (
    DOUBT,
    FAILURES,
    HEARD,
    HEARD_VARIANCE,
    MARGIN,
    N_TERMS,
    OFFSET,
    SHADE,
    TRUST,
    Law,
    Risk,
)

_OFFSET_LIMITS = (-3.0, 20.0)


class Outlook(NamedTuple):
    """The layer's part of many cells. Under `threshold` it has no links."""

    law: Law
    is_on: bool  # whether the layer is `expected-rate`. `error-aware` reads the error alone.
    error: Floats  # [cells, links, slots]: the predictor's, or zeros with exact reports
    terms: Floats  # [cells, links, terms]: as `Risk` has them
    offset: Floats  # [cells, UEs]: how much lower ln SINR has turned out than was expected

    @classmethod
    def allocate(cls, config: Config, predictor: Predictor, n_cells: int) -> "Outlook":
        """Make room for many cells."""
        n_links, error = config.n_links * config.adapts_links, predictor.error
        if not (n_links and predictor.n_rbls):
            error = zeros(n_cells, n_links, config.n_slots)
        is_on = config.adapts_links and config.link_adaptation == "expected-rate"
        terms, offset = zeros(n_cells, n_links, N_TERMS), zeros(n_cells, config.n_ues * is_on)
        return cls(Law(), is_on, error, terms, offset)


@inner
def look_out(
    outlook: Outlook | None,
    predictor: Predictor | None,
    drops: Drop,
    cell: int,
    index: int,
) -> None:
    """Write a cell's terms, as if no other site sent."""
    if outlook is None:
        return
    if predictor is None:
        return
    law = outlook.law
    for link in range(outlook.terms.shape[1] * outlook.is_on):
        terms, slot = outlook.terms[cell, link], drops.beam_of[cell, link]
        terms[TRUST], terms[DOUBT], terms[HEARD], terms[HEARD_VARIANCE] = 1.0, 1.0, 0.0, 0.0
        terms[SHADE], terms[OFFSET] = 1.0, outlook.offset[cell, drops.ue_of[cell, link]]
        gain = drops.codebook_gain[cell, link, drops.beams[cell, slot]]
        age = index + 1 - predictor.learnt[cell, slot // predictor.span] if predictor.n_rbls else 0
        # Such an error marks a report that stands in for a prediction. A part of it still holds,
        # and its mean power says what a blocker has left of the rest.
        if age and predictor.error[cell, link, slot] == predictor.noise + gain:
            power = splat(0.0)
            for group in range(predictor.guess.shape[1]):
                power += abs2(load_complex(predictor.guess, cell, group, link, slot))
            level = lane_sum(power) / predictor.n_rbls / (gain + predictor.noise + 1e-100)
            is_fresh = age <= max(predictor.delay, 1)
            terms[TRUST] = law.fresh_trust if is_fresh else law.stale_trust
            terms[DOUBT] = (1 - terms[TRUST]) * level**law.level
            # Or a report that caught a fade would keep its beam from ever being sounded again.
            terms[SHADE] = math.sqrt(terms[TRUST] + terms[DOUBT] / max(level, 1e-6))


@inner
def expect_company(
    outlook: Outlook | None,
    network: Network | None,
    drops: Drop,
    last: tuple[NDArray[np.bool_], NDArray[np.bool_]],
    cell: int,
    n_chains: int,
) -> None:
    """Write what the other sites will send to each link, and finish its shade.

    Each beam is on with a chance. That is higher if it was on `last`, as far as the network then
    kept more beams than luck would have. The shade makes a link's belief promise about the rate
    that it will get, as if the noise held all that is expected to disturb it.
    """
    if outlook is None:
        return
    if not outlook.is_on:
        return
    (chosen, before), kept, most, law = last, 0.0, 1e-9, outlook.law
    first, end = sites_beside(network, cell)
    for site in range(first, end):
        luck = min(n_chains / drops.n_beams[site, 0], 1.0)
        for slot in range(drops.n_beams[site, 0]):
            kept += before[site, slot] * (chosen[site, slot] - luck)
            most += before[site, slot] * (1 - luck)
    staying = max(kept / most, 0.0)
    for site in range(first, end):
        size = min(drops.n_beams[site, 0], n_chains)
        for slot in range(drops.n_beams[site, 0] if site != cell else 0):
            chance = staying * chosen[site, slot] + (1 - staying) * size / drops.n_beams[site, 0]
            _hear(network, (cell, site - first, slot), chance, size, outlook.terms[cell])

    n_beams = drops.n_beams[cell, 0]
    size = min(n_beams, n_chains)
    for link, own in enumerate(drops.beam_of[cell]):
        terms, leak, total = outlook.terms[cell, link], 0.0, 1e-100
        for slot in range(n_beams):
            chance = (staying * chosen[cell, slot] + (1 - staying) * size / n_beams) * (slot != own)
            leak, total = leak + chance * outlook.error[cell, link, slot], total + chance
        leak *= terms[DOUBT] * (size - 1) / size / total
        noise = 1 + law.leak_caution * leak + law.site_caution * terms[HEARD]
        noise *= math.exp(law.offset_caution * terms[OFFSET])
        gain = drops.codebook_gain[cell, link, drops.beams[cell, own]]
        terms[SHADE] /= math.sqrt(max(min(noise, gain / size / law.least_snr), 1.0))


@inner
def _hear(
    network: Network | None, beam: tuple[int, int, int], chance: float, size: int, terms: Floats
) -> None:
    """Add a beam of another site, which has 1 / `size` of its power and fades by Rayleigh's law."""
    if network is None:
        return
    for link in range(len(terms)):
        heard = network.gain[beam[0], link, beam[1], beam[2]] / size
        terms[link, HEARD] += chance * heard
        terms[link, HEARD_VARIANCE] += chance * (2 - chance) * heard * heard


@inner
def shade(outlook: Outlook | None, cell: int, link: int, slot: int, belief: Floats) -> None:
    """Scale one entry of the belief by its link's factor."""
    if outlook is None:
        return
    if outlook.is_on:
        attenuate(outlook.terms[cell, link, SHADE], link, slot, belief)


@inner
def follow_margins(
    outlook: Outlook | None, margins: Margins | None, cell: int, ue_of: Ints
) -> None:
    """Write each link's margin, which an agent may have changed."""
    if outlook is None:
        return
    if margins is None:
        return
    for link in range(outlook.terms.shape[1] * outlook.is_on):
        outlook.terms[cell, link, MARGIN] = margins.amplitude[cell, ue_of[link]] ** 2


@inner
def learn_offsets(outlook: Outlook | None, margins: Margins | None, cell: int, ue_of: Ints) -> None:
    """Move each UE's offset by how many more of its streams failed than were expected to."""
    if outlook is None:
        return
    if margins is None:
        return
    offset, law, n_pairs = outlook.offset[cell], outlook.law, len(ue_of) // margins.streams.shape[1]
    for ue in range(len(offset)):
        expected = 0.0
        for link in range(ue * n_pairs, (ue + 1) * n_pairs):
            expected += outlook.terms[cell, link, FAILURES]
        if margins.streams[cell, ue] and expected >= 0:  # It is not, with a scheduler's own MCS.
            surprise = (margins.failures[cell, ue] - expected) / (
                margins.streams[cell, ue] + law.few
            )
            moved = law.memory * offset[ue] + law.step * surprise
            offset[ue] = min(max(moved, _OFFSET_LIMITS[0]), _OFFSET_LIMITS[1])


@inner
def note_failures(outlook: Outlook | None, cell: int, risk: Risk) -> None:
    """Keep the failures that the layer expects of a scheduler's plan, or -1 if it had no say."""
    if outlook is None:
        return
    for link in range(outlook.terms.shape[1]):
        outlook.terms[cell, link, FAILURES] = (
            risk.terms[link, FAILURES] if len(risk.terms) else -1.0
        )


@unless_none
def risk_of(outlook: Any, cell: int, room: Any) -> Risk | None:
    """Return a cell's part of the outlook, with room to work in. The ideal cell has none."""
    known = outlook.error[cell], outlook.terms[cell]
    return Risk(outlook.law, known[0], known[1], room.chance, room.reached, room.by_ue, room.prices)
