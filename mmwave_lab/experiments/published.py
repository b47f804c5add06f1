"""The scores of our own baselines and agents on the test drops, which ship with the package."""

import json
from pathlib import Path

import numpy as np

from mmwave_gym import checks, files
from mmwave_gym.checks import FORMAT_VERSION
from mmwave_lab.results.scores import Scores

HOME = Path(__file__).parent / "scores"
_TRAITS = ("ms_per_block", "achievable", "own_precoder", "method", "beams_only", "drops_at_once")


def save_row(task: str, policy: str, scores: Scores) -> None:
    """Store a row that was played on the test drops from 0 up."""
    traits = json.dumps({name: getattr(scores, name) for name in _TRAITS})
    counts = {name: each.astype(np.int32) for name, each in scores.counts.items()}
    about = {"format_version": FORMAT_VERSION, "traits": traits}
    with files.replacing(HOME / task / f"{policy}.npz") as file:
        np.savez_compressed(file, gm=scores.gm, throughput=scores.throughput, **counts, **about)  # type: ignore[arg-type]


def load_row(task: str, policy: str, n_drops: int, timed: bool = False) -> Scores | None:
    """Return a stored row's first drops, if it has that many. Its time is another machine's."""
    if not (path := HOME / task / f"{policy}.npz").is_file():
        return None
    with np.load(path) as file:
        arrays = dict(file)
    checks.format_version(str(path), arrays.pop("format_version").item())
    traits = json.loads(arrays.pop("traits").item()) | ({} if timed else {"ms_per_block": np.nan})
    gm, throughput = (arrays.pop(name)[:, :n_drops] for name in ("gm", "throughput"))
    counts = {name: each[:, :n_drops].astype(np.int64) for name, each in arrays.items()}
    return Scores(gm, throughput, counts=counts, **traits) if gm.shape[1] == n_drops else None


def agree(played: Scores, stored: Scores) -> bool:
    """Tell whether two rows are the same, but for rounding."""
    return (
        played.throughput.shape == stored.throughput.shape
        and np.allclose(played.throughput, stored.throughput, rtol=1e-9, atol=0)
        and np.allclose(played.score_per_drop, stored.score_per_drop, rtol=1e-9, atol=0)
    )
