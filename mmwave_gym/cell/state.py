"""The arrays behind a batch of cells, as kernels see them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.cell.fairness import Fairness
from mmwave_gym.cell.interference import Network, allocate_on_air
from mmwave_gym.cell.margins import Margins
from mmwave_gym.cell.outlook import Outlook
from mmwave_gym.cell.prediction import Predictor
from mmwave_gym.cell.queues import Queues
from mmwave_gym.cell.reports import Reports
from mmwave_gym.compiled.jit import Floats, Ints, zeros
from mmwave_gym.compiled.lanes import LANES, n_groups
from mmwave_gym.config import Config
from mmwave_gym.radio.alignment import Drop
from mmwave_gym.radio.source import ChannelSource, Fading
from mmwave_gym.scheduling.reception import OnAir
from mmwave_gym.scheduling.risk import Risk
from mmwave_gym.scheduling.rules import Rules, rules_of
from mmwave_gym.scheduling.workspace import Plan, Ranking, Streams
from mmwave_gym.world.own_world import OwnWorld


class History(NamedTuple):
    """What each cell's UEs have had, in Mbit/s."""

    index: Ints  # type: ignore[assignment]  # [cells]: the present mega block
    average_rate: Floats  # [cells, UEs]: R
    earlier_rate: Floats  # [cells, UEs]: R before the last mega block
    throughput: Floats  # [cells, UEs]: of the last mega block
    delivered: Floats  # [cells, UEs]: throughput summed over the drop
    gm: Floats  # [cells]: of the drop so far, over the UEs of all sites
    chosen: NDArray[np.bool_]  # [cells, slots]: the beams of the last mega block
    chosen_before: NDArray[np.bool_]  # and of the one before it

    @classmethod
    def allocate(cls, config: Config, n_cells: int) -> "History":
        """Make room for many cells."""
        by_ue = [zeros(n_cells, config.n_ues) for _ in range(4)]
        beams = zeros(2, n_cells, config.n_slots, dtype=np.bool_)
        return cls._make([zeros(n_cells, dtype=np.int64), *by_ue, zeros(n_cells), *beams])


class State(NamedTuple):
    """Cells that share a Config. Their arrays have the cells on the first axis."""

    rules: Rules
    fairness: Fairness
    fading: Fading
    amplitude: Floats  # [cells, links, blocks]: the factor on each link's channels; see `losses.py`
    drops: Drop
    history: History
    reports: Reports | None  # These five are None in the ideal cell, whose kernels leave them out.
    margins: Margins | None
    queues: Queues | None
    predictor: Predictor | None
    outlook: Outlook | None
    backlog: Floats  # [cells, UEs]: Mbit in the present mega block; no UEs with full buffers
    weight: Floats  # [cells, links]: in the present mega block
    rankings: Ranking  # its coefficients
    plans: Plan  # what was last sent
    n_chosen: Ints  # [cells]: the beams of that plan
    network: Network | None  # These two are None with one site.
    air: OnAir | None

    @classmethod
    def allocate(
        cls, config: Config, source: ChannelSource, n_cells: int, world: OwnWorld
    ) -> "State":
        """Make room for the cells of a source."""
        history, network = History.allocate(config, n_cells), None
        if source.crossings is not None:
            delivered = history.delivered.reshape(-1, config.n_sites * config.n_ues)
            sizes, between = (config.n_sites, config.beam_pairs), source.crossings
            network = Network(*sizes, False, between.fading, between.gain, delivered)
        has_packets, has_losses = bool(world.arrivals), config.blockers or world.attenuation
        predictor = None if config.is_ideal else Predictor.allocate(config, n_cells)
        return cls(
            rules=rules_of(config),
            fairness=Fairness.of(config),
            fading=source.fading,
            amplitude=zeros(n_cells, config.n_links, config.n_blocks + 1 if has_losses else 0),
            drops=source.drops,
            history=history,
            reports=None if config.is_ideal else Reports.allocate(config, n_cells),
            margins=None if config.is_ideal else Margins.allocate(config, n_cells),
            queues=None if config.is_ideal else Queues.allocate(config, n_cells, has_packets),
            predictor=predictor,
            outlook=predictor and Outlook.allocate(config, predictor, n_cells),
            backlog=zeros(n_cells, config.n_ues * config.has_traffic),
            weight=zeros(n_cells, config.n_links),
            rankings=Ranking.allocate(config.n_rbls, config.n_links, config.n_slots, n_cells),
            plans=Plan.allocate(config.n_rbls, config.n_streams, n_cells),
            n_chosen=zeros(n_cells, dtype=np.int64),
            network=network,
            air=None if network is None else allocate_on_air(config, n_cells),
        )


class Scratch(NamedTuple):
    """A thread's room to work in. It serves one cell after another, so it stays in the cache."""

    streams: Streams
    channel: Floats  # [RBL groups, links, slots, 2, LANES]: only the entries that will be read
    truth: Floats  # the same of the true channel; no groups where the belief is true
    fetched: Ints  # [links]: 1 where `truth` has the link's row
    crossing: Floats  # [RBL groups, links * other sites, streams, 2, LANES]: their true channels
    heard: Floats  # [links, RBL groups, LANES]: their interference
    risk: Risk | None  # None in the ideal cell

    @classmethod
    def allocate(cls, config: Config) -> "Scratch":
        """Make room for one cell."""
        groups, entries = n_groups(config.n_rbls), (config.n_links, config.n_slots, 2, LANES)
        sizes = config.n_rbls, config.n_streams, config.n_ues
        return cls(
            Streams.allocate(config.n_streams, config.n_links, config.n_ues),
            channel=zeros(groups, *entries),
            truth=zeros(0 if config.knows_truth else groups, *entries),
            fetched=zeros(config.n_links, dtype=np.int64),
            crossing=zeros(
                groups, config.n_links * (config.n_sites - 1), config.n_streams, 2, LANES
            ),
            heard=zeros(config.n_links, groups, LANES),
            risk=None if config.is_ideal else Risk.allocate(*sizes, len(config.mcs_efficiencies)),
        )
