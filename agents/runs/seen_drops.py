"""Which of a user's drops a run has seen, so that it is never tested on them."""

import json
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from agents.runs.folder import PROGRESS
from agents.runs.record import Run
from mmwave_gym.checks import InputError
from mmwave_gym.importing.channel_set import ChannelSet


def seen_drops(channels: ChannelSet) -> dict[str, list[str]]:
    """Return the fingerprints of the drops that training plays."""
    return {split: channels.part(split).fingerprints() for split in ("train", "validation")}


def has_changed(run: Run, folder: Path, channels: ChannelSet) -> bool:
    """Whether training on `channels` would play other drops than the run did."""
    try:
        now = seen_drops(channels)
    except InputError:  # They have no training or no validation drops.
        return True
    if run.seen is not None:
        return now != run.seen
    # A run from before the fingerprints still knows the heuristic's score on its validation drops.
    from agents.validation import Validation

    with suppress(OSError, ValueError, KeyError, TypeError):
        then = float(json.loads((folder / PROGRESS).read_bytes())["heuristic_gm_mbps"])
        try:
            again = Validation(run.config, channels, run.settings.validation_drops, False)
        except InputError:
            return True
        return not math.isclose(again.heuristic_gm, then, rel_tol=1e-6)
    return False


def check_unseen(
    run: Run, folder: Path, channels: ChannelSet, seeds: Sequence[int], split: str = "test"
) -> None:
    """Refuse to score a run on drops that it saw. `seeds` number those of `channels` in `split`.

    Validation drops may be the ones that its best agent was picked on.
    """
    if run.channels is None:
        return
    fingerprints = channels.part(split).fingerprints()
    tested = [fingerprints[seed] for seed in seeds]
    seen = {x for part, drops in (run.seen or {}).items() if part != split for x in drops if x}
    if count := sum(drop in seen for drop in tested):
        raise InputError(
            f"{folder} saw {count} of these {len(tested)} {split} drops in training"
            f"{' or validation' if split == 'test' else ''}. "
            "Import the channels with the order and the shares that it had, or train it again."
        )
    same_file = channels.path is not None and channels.path.resolve() == Path(run.channels)
    # Where all that it saw is still there, the other drops are new to it.
    intact = run.seen is not None and seen <= set(channels.fingerprints())
    if same_file and not intact and has_changed(run, folder, channels):
        warnings.warn(
            f"{channels.path} has changed since {folder} was trained on it. If it holds the same "
            f"drops in another form, the run may have seen these {split} drops.",
            stacklevel=3,
        )
