"""What a rendered frame shows, read from a cell."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.cell.cells import Cells
from mmwave_gym.compiled.jit import Complexes, Floats, Ints, row
from mmwave_gym.config import Config
from mmwave_gym.radio.alignment import Drop
from mmwave_gym.radio.mcs import McsTable
from mmwave_gym.radio.sites import site_places

BLOCKED_DB = 3.0  # A UE with a loss above this is drawn as blocked.


class Scene(NamedTuple):
    """What a frame shows: a cell just after a mega block, or just after reset."""

    config: Config
    drop: Drop
    codebook: Complexes | None  # [beams, antennas], if it is a linear array's
    n_sent: int  # mega blocks
    gm: float  # Mbit/s
    average_rate: Floats  # [UEs]
    beams: Ints  # [streams]: the chosen beams, as places in the codebook
    mcs: Ints  # [streams, RBLs]: from 1, or 0 where nothing was sent
    ue: Ints  # [streams, RBLs]: who it was sent to
    stream_of: Ints  # [UEs]: the stream that carried the most to each, or -1
    failed: NDArray[np.bool_]  # [streams, RBLs]
    report_age: Ints  # [preferred beams]: as the next mega block finds it
    backlog_mbit: Floats  # [UEs]: likewise; empty with full buffers
    urgent: NDArray[np.bool_]  # [UEs]: whether the next is its oldest packet's last mega block
    on_time: float  # the share of the packets due so far; NaN if none
    loss_db: Floats  # [UEs]: by blockers and attenuation, on the link that served it or its first

    @classmethod
    def of(cls, cells: Cells, cell: int) -> "Scene":
        """Read it from one of `cells`."""
        config, history = cells.config, row(cells.history, cell)
        drop, plan = row(cells.source.drops, cell), row(cells.plans, cell)
        n_streams = int(history.chosen.sum())
        rate, ue = plan.rate[:, :n_streams].T, drop.ue_of[plan.links[:, :n_streams].T]
        failed, block = plan.failed[:, :n_streams].T, cells.mega_block(cell)
        counts = {name: x[cell // config.n_sites].sum() for name, x in cells.counts().items()}
        # Row 0 stands for no stream, and wins for a UE that got nothing.
        carried = np.zeros((1 + n_streams, config.n_ues))
        np.add.at(carried, (1 + np.arange(n_streams)[:, None], ue), rate * ~failed)
        stream_of, loss_db = carried.argmax(axis=0) - 1, np.zeros(config.n_ues)
        if cells.loss_db.size:
            is_used = drop.beam_of == np.append(plan.beams, -1)[stream_of[drop.ue_of]]
            pair = is_used.reshape(config.n_ues, -1).argmax(axis=1)
            links = np.arange(config.n_ues) * config.beam_pairs + pair
            loss_db = cells.loss_db[cell, links, max(int(history.index) - 1, 0)]
        return cls(
            config=config,
            drop=drop,
            codebook=cells.source.linear_codebook,
            n_sent=int(history.index),
            gm=float(history.gm),
            average_rate=history.average_rate,
            beams=drop.beams[plan.beams[:n_streams]],
            mcs=np.searchsorted(McsTable.of(config).rates, rate, side="right"),
            ue=ue,
            stream_of=stream_of,
            failed=failed,
            report_age=block.report_age,
            backlog_mbit=cells.state.backlog[cell],
            urgent=block.waited >= config.packet_life,
            on_time=counts["on_time"] / counts["due"] if counts.get("due") else np.nan,
            loss_db=loss_db,
        )


class NetworkScene(NamedTuple):
    """What a frame of several sites shows."""

    cells: list[Scene]
    sites: Floats  # [sites, 2], in metres
    places: Floats  # [sites, UEs, 2]
    heard: Floats  # [sites, UEs, sites]: the mean long-term SNR of each other site's chosen beams

    @classmethod
    def of(cls, cells: Cells, number: int) -> "NetworkScene":
        """Read it from one of the networks of `cells`."""
        config, own = cells.config, cells.cells_of(np.array([number]))
        known = {name: each[number] for name, each in cells.network_knowledge().items()}
        on = known["network_chosen"]
        shares = on / np.maximum(on.sum(axis=1, keepdims=True), 1)
        heard = (known["network_gain"][:, :: config.beam_pairs] * shares).sum(axis=-1)
        heard *= 1 - np.eye(config.n_sites)[:, None]
        scenes = [Scene.of(cells, int(cell)) for cell in own]
        return cls(scenes, site_places(config), cells.source.crossings.places[own], heard)
