"""Running the studies' drops, with each finished one kept on disk."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mmwave_gym.config import Config
from mmwave_lab.experiments.store import Store
from mmwave_lab.paper.claims import Measured
from mmwave_lab.paper.studies import Point
from mmwave_lab.playing.players import BaselinePlayer
from mmwave_lab.playing.workers import run_tasks
from mmwave_lab.playing.world import World


def cell_of(point: Point, base: Config) -> Config:
    """Return the whole configuration of a point."""
    if not base.require_coverage:  # Nobody is drawn again, so all codebooks have the same UEs.
        point = point._replace(coverage_bs_beams=0, coverage_ue_beams=0)
    return base.replace(**{name: getattr(point, name) for name in Point._fields[1:]})


def measure(drops: Mapping[Point, int], base: Config, store: Store, **workers: Any) -> Measured:
    """Play so many drops of each point, but for those already in `store`."""
    cells = {point: cell_of(point, base) for point in drops}
    found, tasks, n_older = {}, {}, 0
    # Drop by drop, so that an interrupted run has whole drops for a smaller one to use.
    for seed, point in ((x, p) for x in range(max(drops.values())) for p in drops if x < drops[p]):
        if (record := next(store.get((point.policy, cells[point], seed)), None)) is None:
            record = _older_record(store.folder, point.policy, cells[point], seed)
            n_older += record is not None
        if record is None:
            tasks[point, seed] = partial(
                BaselinePlayer(point.policy).play, World(cells[point]), [seed]
            )
        else:
            found[point, seed] = record["gm_mbps"], record["ms_per_block"]
    older = (
        f" {n_older:,} are of an earlier release, and assumed to be the same." if n_older else ""
    )
    total = len(found) + len(tasks)
    print(f"{len(found):,} of {total:,} drops are in {store.folder} already.{older}", flush=True)
    for point in {point for point, _ in tasks}:
        BaselinePlayer(point.policy).check(World(cells[point]), range(drops[point]))
    for (point, seed), (played,) in run_tasks(tasks, progress="Drops", **workers):
        found[point, seed] = played.gm, played.ms_per_block
        record = {"policy": point.policy, "seed": seed, "config": cells[point].to_dict()}
        record |= {"gm_mbps": played.gm, "ms_per_block": played.ms_per_block}
        record["throughput_mbps"] = played.throughput.tolist()
        store.put((point.policy, cells[point], seed), record, for_good=True)
    return {p: np.array([found[p, seed] for seed in range(n)]).T for p, n in drops.items()}


def _older_record(folder: Path, policy: str, config: Config, seed: int) -> dict[str, Any] | None:
    """Return a drop as formats 1 to 4 kept it: in a folder for its policy and its cell."""
    changed = {k: value for k, value in config.to_dict().items() if value != getattr(Config, k)}
    key = hashlib.sha256(json.dumps(changed, sort_keys=True).encode()).hexdigest()
    with suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads((folder / f"{policy}-{key[:16]}" / f"{seed}.json").read_bytes())
        if saved["format_version"] < 5 and Config(**saved["config"]) == config:
            return {name: float(saved[name]) for name in ("gm_mbps", "ms_per_block")}
    return None
