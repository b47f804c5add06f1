"""Playing one drop, and keeping what happened in each mega block."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import baselines
from agents.runs.folder import Folder, as_path
from mmwave_gym import checks, files
from mmwave_gym.cell.cells import Cells
from mmwave_gym.checks import FORMAT_VERSION, InputError
from mmwave_gym.envs.drawing.scene import Scene
from mmwave_gym.envs.options import Channels, ConfigLike
from mmwave_gym.user_code.reading import reading_once
from mmwave_lab.experiments.evaluate import open_world, result_of, try_world
from mmwave_lab.experiments.evaluator import Evaluator
from mmwave_lab.playing.metrics import check_metrics
from mmwave_lab.playing.players import BaselinePlayer, Declined
from mmwave_lab.policies import naming
from mmwave_lab.results.columns import REPLAY
from mmwave_lab.results.result import Result, csv_text, frame_of

MAX_FRAMES = 2000
_FRAME_MS = 200


@dataclass(frozen=True, repr=False)
class Replay:
    """One drop of a policy.

    Attributes:
        result: Its evaluation on that drop.
        records: A row for each mega block and UE.
    """

    result: Result
    records: list[dict[str, Any]]

    def __repr__(self) -> str:
        return repr(self.result)

    def to_frame(self) -> Any:
        """Return the rows as a pandas frame."""
        return frame_of(self.records)


@reading_once()
def replay(
    policy: Any,
    config: ConfigLike = None,
    drop: int = 0,
    *,
    task: str | None = None,
    channels: Channels = None,
    arrivals: Any = None,
    attenuation: Any = None,
    metrics: Mapping[str, Any] | None = None,
    split: str = "test",
    solver: str = "search",
    trust_code: bool = False,
    trace: Folder | None = None,
    video: Folder | None = None,
    overwrite: bool = False,
) -> Replay:
    """Play the drop that `evaluate(seed=drop)` begins with.

    Args:
        trace: A CSV file for the rows.
        video: A GIF for a picture of each mega block.
        overwrite: Replace those files if they exist.

    The other arguments are those of `evaluate`.
    """
    paths = [None if each is None else as_path(each).absolute() for each in (trace, video)]
    _check_files(paths[0], paths[1], checks.flag("overwrite", overwrite))
    metrics = check_metrics(metrics, REPLAY)
    world = open_world(
        [policy], config, task, channels, split, trust_code, arrivals, attenuation, metrics
    )
    if video is not None and world.config.n_blocks > MAX_FRAMES:
        raise InputError(
            f"n_blocks must be at most {MAX_FRAMES:,} for a video, not {world.config.n_blocks:,}."
        )
    evaluator, label = Evaluator(world, solver, keep_notes=False), naming.label_of(policy)
    seeds, (player, *others) = world.seeds(drop, 1, "drop"), evaluator.players(policy)
    if others:
        names = [naming.label_of(each) for each in naming.members(policy)]
        raise InputError(
            f"{label} is a group of {len(names)} policies. Replay one of them: {', '.join(names)}."
        )
    if isinstance(player, BaselinePlayer) and baselines.class_of(player.name).answers == "gm":
        raise InputError(f"{label} is a figure for a whole drop, so it has no mega blocks to show.")
    try_world(world, seeds)
    evaluator.check([[player]], seeds)
    recorder = _Recorder(frames=None if video is None else [])
    played = player.play(world._replace(watch=recorder), seeds)
    assert not isinstance(played, Declined)
    (heuristic,) = evaluator.play([evaluator.players("heuristic")], seeds)
    result = result_of(world, seeds, {label: evaluator.scores([player], [played])}, heuristic)
    about = {"split": world.split, "drop": result.drops[0], "format_version": FORMAT_VERSION}
    about |= {role: each["name"] for role, each in result.world.items()}
    by_step = {name: np.array(steps).ravel().tolist() for name, steps in played[0].steps.items()}
    records = [
        row | {name: each[place] for name, each in by_step.items()} | about
        for place, row in enumerate(recorder.rows)
    ]
    if paths[0]:
        files.write_text(paths[0], csv_text(records))
    if paths[1] and recorder.frames:
        first, *rest = recorder.frames
        with files.atomic_write(paths[1]) as file:
            first.save(file, "GIF", save_all=True, append_images=rest, duration=_FRAME_MS, loop=0)
    return Replay(result, records)


def _check_files(trace: Path | None, video: Path | None, overwrite: bool) -> None:
    if video is not None and video.suffix.lower() != ".gif":
        raise InputError(f"video must be a .gif file, not {video.name}.")
    if trace and video and os.path.realpath(trace) == os.path.realpath(video):
        raise InputError("trace and video must name different files.")
    for path in filter(None, (trace, video)):
        files.check_target(path, overwrite=overwrite, how="--overwrite, or overwrite=True")


class _Recorder:
    """Watches cells. A row has what the BS held before a mega block, and what came of that."""

    def __init__(self, frames: list[Any] | None) -> None:
        self.rows: list[dict[str, Any]] = []
        self.frames = frames
        self._before: dict[int, dict[str, Any]] = {}

    def __call__(self, cells: Cells) -> None:
        config, has_sent = cells.config, cells.history.index[0] > 0
        for site, block in enumerate(cells.mega_blocks(0)):
            if has_sent:
                self._note(cells, site)
            backlog = block.backlog_mbit if config.has_traffic else block.margin_db * np.nan
            self._before[site] = {
                "margin_db": block.margin_db,
                "backlog_mbit": backlog,
                "waited": block.waited,
                "report_age": block.report_age[block.beam_of[:: config.beam_pairs]],
                "weight": block.weight,
                "average_rate_mbps": block.average_rate,
            }
        if has_sent and self.frames is not None:
            from PIL import Image

            from mmwave_gym.envs.drawing.viewer import frame_of as picture_of

            image = Image.fromarray(picture_of(cells, 0))
            self.frames.append(image.quantize(128, dither=Image.Dither.NONE))

    def _note(self, cells: Cells, site: int) -> None:
        scene, feedback = Scene.of(cells, site), {k: x[site] for k, x in cells.feedback.items()}
        n_ues, is_sent = scene.config.n_ues, scene.mcs > 0
        own = scene.drop.pairs[:: scene.config.beam_pairs, 0]
        beam = np.where(scene.stream_of < 0, own, np.append(scene.beams, 0)[scene.stream_of])
        columns = {
            "throughput_mbps": cells.history.throughput[site],
            "beam": beam,
            "beam_on": np.isin(beam, scene.beams),
            "streams": np.bincount(scene.ue[is_sent], minlength=n_ues),
            "failures": np.bincount(scene.ue[scene.failed], minlength=n_ues),
            "loss_db": scene.loss_db,
            **self._before[site],
            **{x: feedback.get(x, np.zeros(n_ues, int)) for x in ("completed", "due", "on_time")},
        }
        for ue in range(n_ues):
            values = {name: each[ue].item() for name, each in columns.items()}
            self.rows.append({"block": scene.n_sent - 1, "site": site, "ue": ue, **values})
