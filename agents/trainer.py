"""What goes on around any algorithm: averaging its weights, validation, logs and checkpoints."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger

from agents.dqn import DQNLearner
from agents.es import ESLearner
from agents.learner import InTurns, Job, Learner
from agents.networks.making import make_network
from agents.networks.own import as_tensors
from agents.networks.staged import StagedNetwork
from agents.ppo import PPOLearner
from agents.runs.folder import BEST, CHECKPOINT, LAST, PROGRESS, reading, write_json
from agents.runs.record import Run
from agents.runs.resuming import Checkpoint, Progress
from agents.runs.tensors import save_tensors
from agents.runs.weights import first_weights, warn_if_untrained
from agents.validation import GridValidation
from mmwave_gym.checks import InputError
from mmwave_gym.controls import ActionLayout
from mmwave_gym.grid import points_of
from mmwave_gym.seeds import TRAINING

Report = Callable[[int, Progress], None]
LEARNERS: dict[str, Callable[[Job, int, int], Learner]] = {
    "ppo": PPOLearner,
    "dqn": DQNLearner,
    "es": ESLearner,
}
_SAMPLED_CELLS = 16


class Trainer:
    """Runs a learner, and validates and saves between its updates. Making one writes nothing."""

    def __init__(
        self, job: Job, run: Run, folder: Path, checkpoint: Checkpoint | None, report: Report | None
    ) -> None:
        settings = self.settings = job.settings
        self.folder, self.report = folder, report
        self.keep, first = run.keep, None if checkpoint else first_weights(run)
        jobs = [job.in_cell(job.config.replace(**point)) for point in points_of(run.vary)]
        validated, jobs = jobs, [each.coarsened() if settings.coarse else each for each in jobs]
        if run.vary or settings.coarse:
            _check_fits_all([job, *validated, *jobs])
        self.validation = GridValidation(validated, run.replaced)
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
        # One seed would give every cell the same drops.
        make = LEARNERS[settings.algorithm]
        learners = [make(each, (seed + i) % 2**32, step) for i, each in enumerate(jobs)]
        self.learner = InTurns(learners) if len(jobs) > 1 else learners[0]
        if checkpoint:
            with reading(folder / CHECKPOINT):
                self.learner.restore(checkpoint[0])
        elif first is not None:
            self.learner.begin_from(str(run.init), first)
        if settings.policy == "staged" and not checkpoint:
            self.learner.begin_from("", _standardised(jobs, self.learner.weights()))
        self._average = self.learner.weights()
        self._first_step = self._averaged_at = step
        self._clock = time.perf_counter()

    def run(self, logger: Logger) -> None:
        """Train to the end."""
        self._logger = logger
        self.learner.learn(self.settings.steps - self.progress["step"], self, logger)
        self._update_average()
        self._validate_and_save()
        self.after_step()
        warn_if_untrained(self.folder, self.progress["best"])

    def between_updates(self) -> None:
        """Validate and save, if that is due."""
        self._update_average()
        due = self.progress["step"] + self.settings.validate_every
        if not self.progress["validations"] or self.learner.step >= due:
            self._validate_and_save()

    def after_step(self) -> None:
        """Pass the progress on."""
        if self.report:
            self.report(self.learner.step, self.progress)

    def _update_average(self) -> None:
        step, span = self.learner.step, self.settings.average_steps
        # A young run's first weights are its worst, so its span is shorter.
        span = min(span, (step - self._first_step) // 4)
        share = min((step - self._averaged_at) / span, 1.0) if span else 1.0
        for name, tensor in self.learner.weights().items():
            if tensor.is_floating_point():  # The others, such as counts, stay the live ones.
                tensor = torch.lerp(self._average[name], tensor, share)
            self._average[name] = tensor
        self._averaged_at = step

    def _validate_and_save(self) -> None:
        progress, step, weights = self.progress, self.learner.step, self._average
        if not all(tensor.isfinite().all() for tensor in weights.values()):
            raise InputError(f"Training diverged by step {step:,}. Lower the learning rate.")
        score: dict[str, Any] = {"step": step} | self.validation.score(weights)
        progress["validations"].append(score)
        best, keep = progress["best"], self.keep  # In format 1 it has no score but its GM.
        if best is None or keep == "last" or score[keep] >= best.get(keep, best["gm_mbps"]):
            progress["best"] = score
            save_tensors(self.folder / BEST, weights, score)
        save_tensors(self.folder / LAST, weights, score)

        began, self._clock = self._clock, time.perf_counter()
        progress["step"] = step
        progress["seconds"] += self._clock - began
        progress["env_seconds"] += self.learner.take_env_seconds()
        progress["env_share"] = progress["env_seconds"] / progress["seconds"]
        save_tensors(self.folder / CHECKPOINT, self.learner.state(), progress)
        write_json(self.folder / PROGRESS, progress)

        self._logger.record("validation/score", score["score"])
        self._logger.record("validation/reward", score["reward"])
        self._logger.record("validation/gm_mbps", score["gm_mbps"])
        self._logger.record("validation/ratio_to_heuristic", score["ratio"])
        self._logger.record("time/env_share", progress["env_share"])
        self._logger.dump(step)


def _check_fits_all(jobs: list[Job]) -> None:
    """Refuse a network whose weights have other shapes in other cells."""
    shapes = []
    for settings, config, design, channels, *_ in jobs:
        with torch.random.fork_rng(devices=[]):
            space = design.observation_space(config, channels)
            weights = make_network(settings, config, None, design, space).state_dict()
        shapes.append({name: each.shape for name, each in weights.items()})
        if shapes[-1] != shapes[0]:
            own = jobs[0].config.to_dict()
            other = ", ".join(f"{k}={x}" for k, x in config.to_dict().items() if x != own[k])
            raise InputError(
                f"vary and coarse need one network for all cells, but this {settings.policy} has "
                f"other weights with {other}. Only the policy staged fits any cell."
            )


def _standardised(jobs: list[Job], weights: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Return a staged network's weights, with its inputs' scales from a few drops that it plays."""
    rows = []
    for job in jobs:
        config, layout = job.config, ActionLayout(job.design.controls, job.config)
        network = StagedNetwork(job.settings, config, layout).requires_grad_(False)
        network.load_state_dict(weights)
        env = job.training_env(math.ceil(_SAMPLED_CELLS / config.n_sites / len(jobs)))
        observations = env.reset(seed=TRAINING.start)[0]
        for index in range(config.n_blocks):
            seen = as_tensors(observations)
            seen = {key: x.flatten(0, 1) for key, x in seen.items()} if config.n_sites > 1 else seen
            if index % math.ceil(config.n_blocks / 100) == 0:
                inputs = network.read(seen)
                rows.append(inputs.raw[inputs.waiting[..., 0] > 0])
            observations = env.step(network(seen).numpy().reshape(env.action_space.shape))[0]
    network.standardise(torch.cat(rows))
    return network.state_dict()
