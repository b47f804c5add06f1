"""`train`: from what a user asks for to a run folder, which a `Trainer` then fills."""

import shlex
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import joblib
import torch
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from agents.design import Design
from agents.learner import Job
from agents.recipes import recipe_for
from agents.runs.folder import Folder, as_path, tidy
from agents.runs.own_code import record_of, resumed_world
from agents.runs.record import KEEPS, Run, check_new_folder
from agents.runs.resuming import Progress, last_checkpoint, resumed
from agents.runs.seen_drops import seen_drops
from agents.runs.shipped import find_run
from agents.runs.weights import init_name
from agents.settings import ALGORITHMS, Settings
from agents.trainer import Report, Trainer
from mmwave_gym import checks, files
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.config import Config, holds_every_field
from mmwave_gym.controls import BEAMS, check_controls
from mmwave_gym.envs.options import ConfigLike, resolve_options
from mmwave_gym.grid import check_grid
from mmwave_gym.importing.channel_set import open_channels
from mmwave_gym.tasks import TASKS, nearest_task
from mmwave_gym.user_code.code import Code, is_code
from mmwave_gym.world.own_world import OwnWorld

MAX_CELLS = 64  # of `vary`. Each has envs and a buffer of its own.


def train(
    settings: Settings,
    out: Folder,
    *,
    task: str | None = None,
    config: ConfigLike = None,
    channels: Folder | None = None,
    arrivals: Any = None,
    attenuation: Any = None,
    controls: Sequence[str] | None = None,
    observation: Any = None,
    reward: Any = None,
    network: Any = None,
    open: bool = False,
    vary: Mapping[str, Iterable[Any]] | None = None,
    init: Folder | None = None,
    keep: str | None = None,
    trust_code: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    env_threads: int | None = None,
    command: Sequence[str] = (),
    report: Report | None = None,
) -> Progress:
    """Train an agent in the run folder `out`, and return what its progress.json holds.

    Args:
        settings: A `PPOSettings`, `DQNSettings` or `ESSettings`.
        out: A new or empty folder, unless `resume` or `overwrite` is given.
        task: One of `TASKS`. `settings.for_task` gives hyperparameters that suit it.
        config: The cell, or a dict of fields to go on top of the task or the default cell.
        channels: The file of a `ChannelSet`, in place of the built-in channel model.
        arrivals: The user's own packets, as the env takes them.
        attenuation: The user's own losses, likewise.
        controls: What the agent decides. By default, the beams.
        observation: A built-in one's name, or a function of the view, or "file.py:name" of one.
        reward: Likewise. A function is what is trained on.
        network: A torch module's class, or "file.py:name" of one. It is made from the spaces of the
            observation and the action, and returns `(outputs, value)` for a batch of observations.
        open: Take the controls, observation and inner layers of the task's recipe, where no others
            are given. `settings.for_task(task, open=True)` has its hyperparameters.
        vary: Fields with their values. One agent is trained in every cell of that grid.
        init: A run folder or a shipped agent's name, whose best weights training starts from.
        keep: Which agent is the run's best: that of the highest validation "score" or "reward", or
            the "last". By default "reward" if that is a function, and else "score".
        trust_code: With `resume`, run the files that the run names for the user's code.
        resume: Go on from the last checkpoint. Of all the options, only `steps` may differ.
        overwrite: Replace the run that is in `out`.
        env_threads: The most threads to step the cells on. By default, one for each core. The
            agent does not depend on it.
        command: The command line to record.
        report: Called after each step of the cells, with the step count and the progress.
    """
    if type(settings) not in ALGORITHMS.values():
        raise InputTypeError(
            f"settings must be PPOSettings, DQNSettings or ESSettings, not {settings!r}."
        )
    keep = None if keep is None else checks.choice("keep", keep, KEEPS)
    env_threads = joblib.cpu_count() if env_threads is None else env_threads
    env_threads = checks.integer("env_threads", env_threads, 1, 1024)
    if resume and overwrite:
        raise InputError("Pass --resume or --overwrite, not both.")
    if Code.is_loading:
        raise InputError(
            "It starts training as soon as it is imported, which could replace a run. Put that "
            'under `if __name__ == "__main__":`.'
        )
    folder = as_path(out)
    with ExitStack() as cleanup:
        if resume:  # A missing folder is refused before the lock would make it.
            old = Run.read(folder)
        # The file is read once, so the record is of the very drops that are played.
        source = None if channels is None else str(as_path(channels).resolve())
        opened = None if source is None else open_channels(source)
        kind = {} if reward is None or is_code(reward) else {"reward": reward}
        cell = resolve_options(config, opened, None if opened is None else "train", kind, task)[0]
        grid = {} if vary is None or vary == {} else check_grid("vary", vary, MAX_CELLS)
        layers = {}
        if checks.flag("open", open):
            recipe = recipe_for(settings.algorithm, cell)
            chosen = {*_chosen(config, cell), *grid}
            layers = {name: x for name, x in recipe.layers.items() if name not in chosen}
            controls = recipe.controls if controls is None else controls
            observation = recipe.observation if observation is None else observation
        config = cell.replace(**layers)
        code = {"observation": observation, "network": network, "reward": None if kind else reward}
        world = OwnWorld.of(arrivals, attenuation)
        if resume:
            world = resumed_world(old, folder, world, trust_code)
            design = Design.of_run(old, folder, code, trust_code)
            design = replace(design, controls=check_controls(controls or design.controls))
        else:
            design = Design.of(controls, **code)
        if settings.policy == "auto" and (resume or init is not None):
            earlier = old if resume or init is None else Run.read(find_run(init, config)[0])
            settings = replace(settings, policy=earlier.settings.policy)
        job = Job(_suited(settings, design), config, design, opened, world, env_threads)
        job = job.in_cell(config)
        settings = job.settings
        if config.reward != "increment" and settings.objective != "env":
            raise InputError(f"reward={config.reward!r} has no effect without --objective env.")
        cleanup.enter_context(files.sole_use(folder, "trainer"))
        if not resume:
            check_new_folder(folder, overwrite)
        commands = (shlex.join(command),) if command else ()
        seen = None if opened is None else seen_drops(opened)
        run = Run(
            config,
            settings,
            source,
            commands,
            seen=seen,
            task=task,
            replaced={name: getattr(cell, name) for name in layers},
            vary=old.vary if resume and vary is None else grid,
            keep=keep or ("reward" if design.reward else "score"),
            world={role: record_of(each) for role, each in world.parts.items()},
            **design.record(config, opened is not None),
        )
        run, checkpoint = replace(run, init=None if init is None else init_name(init, run)), None
        if resume:
            old = Run.read(folder)  # Again, now that the lock is ours.
            run = replace(run, keep=keep or old.keep, init=run.init or old.init)
            run = resumed(old, run, folder, opened)
            checkpoint = last_checkpoint(folder, settings.steps)

        cleanup.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(settings.threads)
        trainer = Trainer(job, run, folder, checkpoint, report)
        # Whatever can be refused has been by now, so no old run is lost to a mistyped flag.
        tidy(folder, overwrite)
        run.save(folder)
        logger = Logger(str(folder), [TensorBoardOutputFormat(str(folder))])
        cleanup.callback(logger.close)
        trainer.run(logger)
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
    objective = "env" if design.reward else settings.objective
    return replace(settings, policy=design.policy_for(settings), objective=objective)


def _chosen(given: ConfigLike, cell: Config) -> Iterable[str]:
    """Return the fields that the user chose. Of a whole config, those unlike the task's."""
    if given is not None and holds_every_field(given):
        return cell.method_beside(TASKS[nearest_task(cell, headset=True)])
    return given if isinstance(given, Mapping) else ()
