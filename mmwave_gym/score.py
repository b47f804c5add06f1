"""The score of a drop: the GM with full buffers, and the share of packets on time with traffic."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


def drop_score(gm_mbps: Any, counts: Mapping[str, Any]) -> NDArray[np.float64]:
    """Return the scores [...] of drops, from their GMs and, with traffic, their packets.

    `counts` has `due` and `on_time` [..., UEs] if there is traffic, as a last step's info does.
    A drop with no packet due scores 1.
    """
    if "due" not in counts:
        return np.asarray(gm_mbps, float)
    due, on_time = counts["due"].sum(axis=-1), counts["on_time"].sum(axis=-1)
    return np.where(due > 0, on_time / np.maximum(due, 1), 1.0)


def warn_if_nothing_due(counts: Mapping[str, Any], by_ue: bool = False) -> None:
    """Warn of drops, or also of UEs, that no policy can fail. `counts` are as for `drop_score`."""
    if "due" in counts and (empty := counts["due"].sum(axis=-1) == 0).any():
        warnings.warn(
            f"No packet falls due in {empty.sum()} of {empty.size} drops, so any policy scores 1 "
            "there. Raise n_blocks, or lower deadline_ms.",
            stacklevel=3,
        )
    elif by_ue and "due" in counts and (idle := counts["due"] == 0).any():
        warnings.warn(
            f"Nothing falls due for {100 * idle.mean():.2g}% of the UEs, which count as satisfied "
            "under any policy. Raise n_blocks, or lower deadline_ms.",
            stacklevel=3,
        )
