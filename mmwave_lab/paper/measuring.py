"""Running the studies' drops, with each finished one kept on disk."""

import hashlib
import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mmwave_gym import checks, files
from mmwave_gym.checks import FORMAT_VERSION
from mmwave_gym.config import Config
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


def folder_of(store: Path, policy: str, config: Config) -> Path:
    """Return where the drops of a policy on a cell are kept. Any change of a field moves it."""
    # Defaults are left out, so that a field added by a later release keeps the old keys.
    default = Config().to_dict()
    changed = {name: value for name, value in config.to_dict().items() if value != default[name]}
    key = hashlib.sha256(json.dumps(changed, sort_keys=True).encode()).hexdigest()
    return store / f"{policy}-{key[:16]}"


def read_drop(path: Path, config: Config) -> tuple[float, float] | None:
    """Return a stored drop's GM and time, or None if it has to be run."""
    try:
        saved = json.loads(path.read_bytes())
        version = saved["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    checks.format_version(str(path), version)
    try:
        same = Config(**saved["config"]) == config
        return (float(saved["gm_mbps"]), float(saved["ms_per_block"])) if same else None
    except (ValueError, KeyError, TypeError):
        return None


def measure(drops: Mapping[Point, int], base: Config, store: Path, **workers: Any) -> Measured:
    """Play so many drops of each point, but for those already in `store`."""
    cells = {point: cell_of(point, base) for point in drops}
    folders = {point: folder_of(store, point.policy, cell) for point, cell in cells.items()}
    # Drop by drop, so that an interrupted run has whole drops for a smaller one to use.
    found = {
        (point, seed): read_drop(folders[point] / f"{seed}.json", cells[point])
        for seed in range(max(drops.values()))
        for point in drops
        if seed < drops[point]
    }
    tasks = {
        (point, seed): partial(BaselinePlayer(point.policy).play, World(cells[point]), [seed])
        for (point, seed), outcome in found.items()
        if outcome is None
    }
    print(
        f"{len(found) - len(tasks):,} of {len(found):,} drops are in {store} already.", flush=True
    )
    for point in {point for point, _ in tasks}:
        BaselinePlayer(point.policy).check(World(cells[point]), range(drops[point]))
    for (point, seed), (played,) in run_tasks(tasks, progress="Drops", **workers):
        found[point, seed] = played.gm, played.ms_per_block
        record = {
            "format_version": FORMAT_VERSION,
            "policy": point.policy,
            "seed": seed,
            "gm_mbps": played.gm,
            "ms_per_block": played.ms_per_block,
            "throughput_mbps": played.throughput.tolist(),
            "config": cells[point].to_dict(),
        }
        with files.replacing(folders[point] / f"{seed}.json") as file:
            file.write(json.dumps(record).encode() + b"\n")
    return {p: np.array([found[p, seed] for seed in range(n)]).T for p, n in drops.items()}
