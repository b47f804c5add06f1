"""A training run: learning, with validation, logs and checkpoints along the way."""

import math
import shlex
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from agents import runs
from agents.agent import Agent
from agents.algorithms import learner_state, make_model, restore_learner
from agents.design import ROLES, Design
from agents.objective import Objective
from agents.own_code import record_of, resumed_world
from agents.policies import acting_weights
from agents.runs import Run
from agents.seen import has_changed, seen_drops
from agents.settings import ALGORITHMS, Settings
from agents.site_vec_env import SiteVecEnv
from agents.storage import read_tensors, save_tensors
from agents.validation import Validation
from agents.vec_env import SB3VecEnv
from mmwave_gym import files
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.controls import BEAMS, check_controls
from mmwave_gym.envs.options import ConfigLike, resolve_options
from mmwave_gym.importing.channel_set import ChannelSet, open_channels
from mmwave_gym.user_code.code import Code, is_code
from mmwave_gym.user_code.identity import is_same
from mmwave_gym.world.own_world import OwnWorld

Progress = dict[str, Any]
Report = Callable[[int, Progress], None]


def train(
    settings: Settings,
    out: runs.Folder,
    *,
    task: str | None = None,
    config: ConfigLike = None,
    channels: runs.Folder | None = None,
    arrivals: Any = None,
    attenuation: Any = None,
    controls: Sequence[str] | None = None,
    observation: Any = None,
    reward: Any = None,
    network: Any = None,
    trust_code: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    command: Sequence[str] = (),
    report: Report | None = None,
) -> Progress:
    """Train an agent in the run folder `out`, and return what its progress.json holds.

    Args:
        settings: A `PPOSettings` or a `DQNSettings`.
        out: A new or empty folder, unless `resume` or `overwrite` is given.
        task: One of `TASKS`. `settings.for_task` gives hyperparameters that suit it.
        config: The cell, or a dict of fields to go on top of the task or the default cell.
        channels: The file of a `ChannelSet`, in place of the built-in channel model.
        arrivals: The user's own packets, as the env takes them.
        attenuation: The user's own losses, likewise.
        controls: What the agent decides. By default, the beams.
        observation: A built-in one's name, or a function of the view, or "file.py:name" of one.
        reward: Likewise. A function is what is trained on, while validation uses the task's score.
        network: A torch module's class, or "file.py:name" of one. It is made from the spaces of the
            observation and the action, and returns `(outputs, value)` for a batch of observations.
        trust_code: With `resume`, run the files that the run names for the user's code.
        resume: Go on from the last checkpoint. Of all the options, only `steps` may differ.
        overwrite: Replace the run that is in `out`.
        command: The command line to record.
        report: Called after each step of the cells, with the step count and the progress.
    """
    if type(settings) not in ALGORITHMS.values():
        raise InputTypeError(f"settings must be PPOSettings or DQNSettings, not {settings!r}.")
    if resume and overwrite:
        raise InputError("Pass --resume or --overwrite, not both.")
    if Code.is_loading:
        raise InputError(
            "It starts training as soon as it is imported, which could replace a run. Put that "
            'under `if __name__ == "__main__":`.'
        )
    folder = runs.as_path(out)
    with ExitStack() as cleanup:
        kind = {} if reward is None or is_code(reward) else {"reward": reward}
        code = {"observation": observation, "network": network, "reward": None if kind else reward}
        world = OwnWorld.of(arrivals, attenuation)
        if resume:  # A missing folder is refused before the lock would make it.
            world = resumed_world(Run.read(folder), folder, world, trust_code)
            design = Design.of_run(Run.read(folder), folder, code, trust_code)
            design = replace(design, controls=check_controls(controls or design.controls))
        else:
            design = Design.of(controls, **code)
        settings = _suited(settings, design)
        cleanup.enter_context(files.sole_use(folder, "trainer"))
        if not resume:
            runs.check_new_folder(folder, overwrite)
        # The file is read once, so the record is of the very drops that are played.
        source = None if channels is None else str(runs.as_path(channels).resolve())
        opened = None if source is None else open_channels(source)
        config = resolve_options(config, opened, None if opened is None else "train", kind, task)[0]
        if config.has_traffic:  # GM is not its score.
            settings = replace(settings, objective="env")
        if config.reward != "increment" and settings.objective != "env":
            raise InputError(f"reward={config.reward!r} has no effect without --objective env.")
        commands = (shlex.join(command),) if command else ()
        seen = None if opened is None else seen_drops(opened)
        run = Run(
            config,
            settings,
            source,
            commands,
            seen=seen,
            task=task,
            world={role: record_of(each) for role, each in world.parts.items()},
            **design.record(config, opened is not None),
        )
        checkpoint = None
        if resume:
            run = _resumed(Run.read(folder), run, folder, opened)
            checkpoint = _last_checkpoint(folder, settings.steps)

        cleanup.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(settings.threads)
        trainer = _Trainer(run, design, opened, world, folder, checkpoint, report)
        # Whatever can be refused has been by now, so no old run is lost to a mistyped flag.
        runs.tidy(folder, overwrite)
        run.save(folder)
        logger = Logger(str(folder), [TensorBoardOutputFormat(str(folder))])
        cleanup.callback(logger.close)
        trainer.model.set_logger(logger)
        steps_left = settings.steps - trainer.progress["step"]
        trainer.model.learn(steps_left, trainer, trainer.log_interval, reset_num_timesteps=False)
    return trainer.progress


def _suited(settings: Settings, design: Design) -> Settings:
    """Return the settings as they apply to a design, and refuse a design that they cannot learn."""
    if settings.discrete and (others := [name for name in design.controls if name != "beams"]):
        raise InputError(
            f"DQN chooses only beams, and not {', '.join(others)}. Train PPO, which takes every "
            "control."
        )
    if design.controls != BEAMS and design.observation == "slots":
        warnings.warn(
            "The observation 'slots' does not show which UE is which, so the other controls can "
            "learn little. Pass --observation links.",
            stacklevel=3,
        )
    policy = settings.policy if design.has_graph else "mlp"
    return replace(
        settings, policy=policy, objective="env" if design.reward else settings.objective
    )


def _last_checkpoint(folder: Path, steps: int) -> tuple[dict[str, torch.Tensor], Progress] | None:
    if not (folder / runs.CHECKPOINT).exists():
        if (folder / runs.PROGRESS).exists():
            raise InputError(f"{folder} cannot be resumed: it has no {runs.CHECKPOINT}.")
        return None  # It was killed before its first save.
    checkpoint = read_tensors(folder / runs.CHECKPOINT)
    if checkpoint[1]["step"] >= steps:
        raise InputError(
            f"{folder} has done {checkpoint[1]['step']:,} steps already. To train it further, "
            "pass a larger --steps."
        )
    return checkpoint


def _resumed(old: Run, new: Run, folder: Path, channels: ChannelSet | None) -> Run:
    """Return the record of `old` going on as `new`, if that is the same run."""
    if old.seen is not None and old.seen == new.seen:  # The file may have moved.
        old = replace(old, channels=new.channels)
    before, now = (
        {"algorithm": run.settings.algorithm, "channels": run.channels, "controls": run.controls}
        # A function may be named in another way now.
        | {"observation": run.observation.rpartition(":")[2]}
        | {
            f"own {x}": run.code[x]["name"].rpartition(":")[2] if x in run.code else None
            for x in ROLES
        }
        | run.config.to_dict()
        | asdict(run.settings)
        for run in (old, new)
    )
    for name, value in before.items():
        if name not in ("steps", "threads") and now[name] != value:
            raise InputError(
                f"{folder} was trained with {name} {value!r}, so it cannot resume with "
                f"{now[name]!r}."
            )
    if channels is not None and has_changed(old, folder, channels):
        raise InputError(
            f"{new.channels} no longer has the training and validation drops that {folder} began "
            "with. Import them as they were, or start a new run."
        )
    old = replace(old, code=_joined(old.code, new.code), world=_joined(old.world, new.world))
    return replace(old, settings=new.settings, commands=old.commands + new.commands, seen=new.seen)


def _joined(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Return the records of a run's code. Going on with other code, it is a seed of neither."""
    return {
        role: each | {"identity": f"{each['identity']} then {new[role]['identity']}"}
        if is_same(each["identity"], new[role]["identity"]) is False
        else each
        for role, each in old.items()
    }


class _Trainer(BaseCallback):
    """Validates and saves between updates, when the model's state is whole."""

    def __init__(
        self,
        run: Run,
        design: Design,
        channels: ChannelSet | None,
        world: OwnWorld,
        folder: Path,
        checkpoint: tuple[dict[str, torch.Tensor], Progress] | None,
        report: Report | None,
    ) -> None:
        super().__init__()
        settings, config = run.settings, run.config
        self.settings, self.folder, self.report = settings, folder, report
        own = design.env_options()
        self.agent = Agent(settings, config, None, design, channels)
        self.validation = Validation(
            config, channels, settings.validation_drops, settings.discrete, world, **own
        )
        self.env = SB3VecEnv(
            math.ceil(settings.n_envs / config.n_sites),
            discrete=settings.discrete,
            staggered=True,
            config=config,
            channels=channels,
            **world.parts,
            **own | ({"reward": design.reward} if design.reward else {}),
        )
        self.progress: Progress = {
            "step": 0,
            "seconds": 0.0,
            "env_seconds": 0.0,
            "heuristic_gm_mbps": self.validation.heuristic_gm,
            "heuristic_score": self.validation.heuristic_score,
            "best": None,
            "validations": [],
        }
        if checkpoint:
            self.progress = checkpoint[1]
        # The step is part of the seed, or a resumed run would play its first drops again.
        step = self.progress["step"]
        seed = int(np.random.SeedSequence(settings.seed, spawn_key=[step]).generate_state(1)[0])
        env = Objective(SiteVecEnv(self.env) if config.n_sites > 1 else self.env, settings, config)
        self.model = make_model(settings, config, env, seed, step, design)
        if checkpoint:
            with runs.reading(folder / runs.CHECKPOINT):
                restore_learner(self.model, checkpoint[0])
        self._weights = acting_weights(self.model.policy)  # views, which training changes in place
        self._average = dict(self._weights)
        self._first_step = self._averaged_at = step
        # DQN counts the interval in episodes, and PPO in rollouts.
        self.log_interval = settings.n_envs if settings.discrete else 1
        self._clock = time.perf_counter()

    def _on_rollout_start(self) -> None:
        self._update_average()
        due = self.progress["step"] + self.settings.validate_every
        if not self.progress["validations"] or self.model.num_timesteps >= due:
            self._validate_and_save()

    def _on_step(self) -> bool:
        if self.report:
            self.report(self.model.num_timesteps, self.progress)
        return True

    def _on_training_end(self) -> None:
        self._update_average()
        self._validate_and_save()
        self._on_step()

    def _update_average(self) -> None:
        step, span = self.model.num_timesteps, self.settings.average_steps
        # A young run's first weights are its worst, so its span is shorter.
        span = min(span, (step - self._first_step) // 4)
        share = min((step - self._averaged_at) / span, 1.0) if span else 1.0
        for name, tensor in self._weights.items():
            if tensor.is_floating_point():  # The others, such as counts, stay the live ones.
                self._average[name] = torch.lerp(self._average[name], tensor, share)
        self._averaged_at = step

    def _validate_and_save(self) -> None:
        progress, step = self.progress, self.model.num_timesteps
        weights = self._average
        if not all(tensor.isfinite().all() for tensor in weights.values()):
            raise InputError(f"Training diverged by step {step:,}. Lower the learning rate.")
        self.agent.set_weights(weights)
        score = {"step": step} | self.validation.score(self.agent)
        progress["validations"].append(score)
        best = progress["best"]  # In format 1 it has no score but its GM.
        if best is None or score["score"] >= best.get("score", best["gm_mbps"]):
            progress["best"] = score
            save_tensors(self.folder / runs.BEST, weights, score)

        began, self._clock = self._clock, time.perf_counter()
        progress["step"] = step
        progress["seconds"] += self._clock - began
        progress["env_seconds"] += self.env.step_seconds
        progress["env_share"] = progress["env_seconds"] / progress["seconds"]
        self.env.step_seconds = 0.0
        save_tensors(self.folder / runs.CHECKPOINT, learner_state(self.model), progress)
        runs.write_json(self.folder / runs.PROGRESS, progress)

        self.logger.record("validation/score", score["score"])
        self.logger.record("validation/gm_mbps", score["gm_mbps"])
        self.logger.record("validation/ratio_to_heuristic", score["ratio"])
        self.logger.record("time/env_share", progress["env_share"])
        self.logger.dump(step)
