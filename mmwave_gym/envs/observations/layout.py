"""The built-in observations: a row for each beam slot, and if asked one for each link."""

import math
from collections import namedtuple
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Dict
from numpy.typing import NDArray

from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_gym.controls import OBSERVATIONS
from mmwave_gym.user_code.code import Code, as_code, is_code

Singles = NDArray[np.float32]
LIMIT = 5.0


class Columns(NamedTuple):
    """What all layouts have. Each is [..., slots], but `leakage` is [..., slots, slots].

    Those from `rate_alone` on are about the slot's leading link: the one whose coefficient, summed
    over RBLs, is highest. R is its UE's average rate in Mbit/s. An empty slot is all zeros, and
    every value is clipped to ±5.

    Attributes:
        in_use: 1 if the slot holds a preferred beam.
        log_coefficient: ln(1 + the beam's coefficient) / 2.
        relative_coefficient: The beam's coefficient over the largest.
        time: The share of the drop's mega blocks that have passed.
        rate_alone: ln(1 + its throughput if it were served alone, over R) / 2.
        log_average_rate: ln(R / 50) / 2.
        snr: ln(1 + its SNR at full power, averaged over this block's RBLs) / 5.
        average_over_mean: ln(R / its mean throughput so far). The mean counts the initial R as
            one mega block, so that it is never zero.
        leakage: [i, j] is ln(1 + the long-term SNR from slot j's beam at slot i's link) / 5, and
            0 where i = j.
    """

    in_use: Any
    log_coefficient: Any
    relative_coefficient: Any
    time: Any
    rate_alone: Any
    log_average_rate: Any
    snr: Any
    average_over_mean: Any
    leakage: Any


class Links(NamedTuple):
    """The parts of the links' rows. Each is [..., links], but the last four have one more axis.

    Rates are in Mbit/s, and every value is clipped to ±5. The ideal cell has zeros from
    `report_age` to `missed`.

    Attributes:
        has_data: 1 if the link's UE has something to send.
        log_weight: ln(its weight over the largest) / 2, or 0 with no data.
        relative_coefficient: Its coefficient, summed over the RBLs, over the largest.
        leads: 1 if that is the highest on its beam.
        rate_alone: ln(1 + its throughput if it were served alone / 50) / 2.
        log_average_rate: ln(R / 50) / 2.
        log_mean_rate: ln(its UE's mean throughput so far / 50) / 2.
        throughput: ln(1 + what its UE received in the last step / 50) / 2.
        snr: ln(1 + its SNR at full power, averaged over this block's RBLs) / 5.
        mean_snr: ln(1 + its long-term SNR) / 5.
        chosen_last: 1 if its beam was chosen in the last step.
        time: The share of the drop's mega blocks that have passed.
        report_age: ln(1 + the mega blocks since its beam's report was taken) / 2.
        margin: Its UE's margin in dB, over 10.
        failures: The moving average of the share of its UE's streams that failed.
        error: ln(1 + the variance by which the belief of its own beam may be off) / 5, if the
            method estimates that.
        backlog: ln(1 + 4·the mega blocks that its UE's backlog would take, served alone) / 2.
        oldest: The same for what is left of the oldest packet.
        waited: The mega blocks that its UE has waited, over a packet's life.
        missed: The share of its UE's due packets that were late.
        own_beam: [slots], 1 at the slot of its own beam.
        leakage: [slots], ln(1 + the long-term SNR from each other beam) / 5.
        rbl_snr: [RBLs], ln(1 + its SNR at full power) / 5.
        rbl_coefficient: [RBLs], its coefficient over the largest of any link and RBL.
    """

    has_data: Any
    log_weight: Any
    relative_coefficient: Any
    leads: Any
    rate_alone: Any
    log_average_rate: Any
    log_mean_rate: Any
    throughput: Any
    snr: Any
    mean_snr: Any
    chosen_last: Any
    time: Any
    report_age: Any
    margin: Any
    failures: Any
    error: Any
    backlog: Any
    oldest: Any
    waited: Any
    missed: Any
    own_beam: Any
    leakage: Any
    rbl_snr: Any
    rbl_coefficient: Any


N_LINK_COLUMNS = Links._fields.index("own_beam")


class Sites(NamedTuple):
    """What a site sees of the others. Gains are long-term SNRs, shown as ln(1 + gain) / 5.

    The first five are [..., links], and sum up the last three.

    Attributes:
        heard_last: The gain at the link from the other sites' beams of the last step: for each
            site the mean over those beams, summed over the sites.
        heard_rest: The same from their other beams.
        heard_worst: The gain from the one beam that disturbs it most, at a stream's share of power.
        harm_last: The shares of their rates that the link's beam would take from the other sites'
            beams of the last step, summed.
        harm_rest: The same for as many of their other beams.
        incoming: [links, sites, slots], the gain at each link from every other site's beams.
        outgoing: [sites, links, slots], the gain from each beam at every other site's links.
        chosen: [sites, slots], 1 for the beams of the last step.
    """

    heard_last: Any
    heard_rest: Any
    heard_worst: Any
    harm_last: Any
    harm_rest: Any
    incoming: Any
    outgoing: Any
    chosen: Any


N_SITE_COLUMNS = Sites._fields.index("incoming")


class Observation(Columns):
    """An observation's parts: the tuple of `Columns`, and those of the wide layout as attributes.

    The ideal cell does not show these, and they are zeros there. Each is [..., slots], but the last
    two are [...]. Those from `margin` to `waited` are about the slot's leading link.

    Attributes:
        report_age: ln(1 + the mega blocks since the beam's report was taken) / 2.
        chosen_last: 1 if the beam was chosen in the last mega block.
        margin: Its UE's margin in dB, over 10.
        failures: The share of its UE's streams that failed: a moving average over the mega blocks
            in which it had any, with a weight of 0.3 on the latest.
        mean_snr: ln(1 + its long-term SNR) / 5, which no report's age or noise affects.
        backlog: ln(1 + 4·the mega blocks that its UE's backlog would take, served alone) / 2.
        waited: The mega blocks that its UE has waited, over a packet's life.
        beam_backlog: ln(1 + the backlog of all the beam's links in Mbit / 0.25) / 2.
        busy: The share of UEs with packets. Like the three above, it is 0 with full buffers.
        cell_failures: The share of the last mega block's streams that failed.
        links: The `Links` of the observations "links" and "channel". The default one lacks them.
        sites: Their `Sites`, if there are several sites.
        channel: Of "channel" alone, [..., RBLs, links, slots, 2]: the real and imaginary parts of
            the belief, with each entry scaled to the size ln(1 + |h|²) / 5.
    """

    links: Links
    sites: Sites
    more: dict[str, Any] | None = None

    def __getattr__(self, name: str) -> Any:
        if name not in WIDE_COLUMNS + CELL_COLUMNS:
            raise AttributeError(f"An observation has no part {name!r}.")
        if self.more is not None:
            return self.more[name]
        return 0 * (self.in_use if name in WIDE_COLUMNS else self.in_use[..., 0])


N_FEATURES = len(Columns._fields) - 1
WIDE_COLUMNS = (
    *("report_age", "chosen_last", "margin", "failures"),
    *("mean_snr", "backlog", "waited", "beam_backlog"),
)
CELL_COLUMNS = ("busy", "cell_failures")


def _places(names: tuple[str, ...]) -> Any:
    return namedtuple("Places", names)(*range(len(names)))


SLOT, LINK = _places(Columns._fields[:-1] + WIDE_COLUMNS), _places(Links._fields[:N_LINK_COLUMNS])
"""Where each column lies in a slot's row and in a link's, for the kernels that fill them in."""
CELL = _places(CELL_COLUMNS)


class Layout(NamedTuple):
    """A row of columns and leakage for each slot, and in the wide layout two more numbers.

    No size fits both layouts: that would take two squares that differ by 46.
    """

    n_slots: int
    wide: bool

    @classmethod
    def of(cls, config: Config) -> "Layout":
        """Return the layout of a cell."""
        return cls(config.n_slots, not config.is_ideal)

    @classmethod
    def of_size(cls, size: int) -> "Layout | None":
        """Return the layout with so many entries, if there is one."""
        for wide in (False, True):
            empty = cls(0, wide)
            half = empty.n_columns // 2
            layout = cls(math.isqrt(max(size - empty.size, 0) + half**2) - half, wide)
            if layout.n_slots and layout.size == size:
                return layout
        return None

    @property
    def n_columns(self) -> int:
        """The columns before a row's leakage."""
        return N_FEATURES + self.wide * len(WIDE_COLUMNS)

    @property
    def size(self) -> int:
        """The entries of an observation."""
        return self.n_slots * (self.n_columns + self.n_slots) + self.wide * len(CELL_COLUMNS)


def observation_space(config: Config) -> Box:
    """Return the space of one cell's observations."""
    return Box(-LIMIT, LIMIT, (Layout.of(config).size,), np.float32)


def built_in_space(name: str, config: Config) -> Box | Dict:
    """Return the space of one of `OBSERVATIONS`, for one cell."""
    if name == "slots":
        return observation_space(config)
    shapes: dict[str, tuple[int, ...]] = {
        "links": (config.n_links, N_LINK_COLUMNS + 2 * (config.n_slots + config.n_rbls))
    }
    if name == "channel":
        shapes["channel"] = (config.n_rbls, config.n_links, config.n_slots, 2)
    if config.n_sites > 1:
        links, sites, slots = config.n_links, config.n_sites, config.n_slots
        shapes |= {"neighbours": (links, N_SITE_COLUMNS), "chosen": (sites, slots)}
        shapes |= {"incoming": (links, sites, slots), "outgoing": (sites, links, slots)}
    boxes = {key: Box(-LIMIT, LIMIT, shape, np.float32) for key, shape in shapes.items()}
    return Dict({**boxes, "slots": observation_space(config)})


def check_observation(observation: Any) -> str | Code:
    """Return the name of a built-in observation, or the user's function."""
    if is_code(observation):
        return as_code("observation", observation)
    return checks.choice("observation, unless it is a function,", observation, OBSERVATIONS)


def split_observation(observation: Any) -> Observation:
    """Name the parts of a built-in observation, or of a batch. It may hold arrays or tensors."""
    if isinstance(observation, Mapping) and {"slots", "links"} <= observation.keys():
        seen, rows = split_observation(observation["slots"]), observation["links"]
        n_slots = seen.in_use.shape[-1]
        n_rbls = (rows.shape[-1] - N_LINK_COLUMNS) // 2 - n_slots
        ends = np.cumsum([N_LINK_COLUMNS, n_slots, n_slots, n_rbls, n_rbls]).tolist()
        wide = [rows[..., start:end] for start, end in pairwise(ends)]
        seen.links = Links(*(rows[..., i] for i in range(N_LINK_COLUMNS)), *wide)
        if "neighbours" in observation:
            columns = (observation["neighbours"][..., i] for i in range(N_SITE_COLUMNS))
            whole = (observation[key] for key in Sites._fields[N_SITE_COLUMNS:])
            seen.sites = Sites._make([*columns, *whole])
        vars(seen).update({key: observation[key] for key in observation.keys() & {"channel"}})
        return seen
    if not hasattr(observation, "reshape"):
        observation = np.asarray(observation)
    *batch, size = observation.shape or (0,)
    if (layout := Layout.of_size(size)) is None:
        raise InputError(
            f"observation must have slots * ({N_FEATURES} + slots) entries on its last axis, or "
            f"slots * (16 + slots) + 2, not {size}."
        )
    n_slots, n_columns = layout.n_slots, layout.n_columns
    end = n_slots * (n_columns + n_slots)
    rows = observation[..., :end].reshape(*batch, n_slots, n_columns + n_slots)
    seen = Observation._make([*(rows[..., i] for i in range(N_FEATURES)), rows[..., n_columns:]])
    if layout.wide:
        seen.more = {name: rows[..., i] for i, name in enumerate(WIDE_COLUMNS, N_FEATURES)}
        seen.more |= {name: observation[..., i] for i, name in enumerate(CELL_COLUMNS, end)}
    return seen
