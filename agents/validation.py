"""Scoring an agent on the validation drops, beside the heuristic."""

import math
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any

from torch import Tensor

from agents.agent import Agent
from agents.learner import Job
from mmwave_gym import seeds
from mmwave_gym.cell.cells import BUILT_IN
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_gym.envs.observations.layout import split_observation
from mmwave_gym.envs.options import Channels, resolve_options
from mmwave_gym.envs.vector import MmWaveDiscreteVectorEnv, MmWaveVectorEnv
from mmwave_gym.score import warn_if_nothing_due
from mmwave_gym.world.own_world import OwnWorld


class Validation:
    """The first `n_drops` validation drops, or as many as the user's channels hold.

    `own` are the agent's controls, observation, reward and inner layers. The score is the task's
    all the same, and the heuristic has none of them.
    """

    def __init__(
        self,
        config: Config,
        channels: Channels,
        n_drops: int,
        discrete: bool,
        world: OwnWorld = BUILT_IN,
        n_threads: int = 1,
        **own: Any,
    ) -> None:
        split = None if channels is None else "validation"
        if (part := resolve_options(config, channels, split, {})[1]) is not None:
            n_drops = min(n_drops, part.n_drops)
        options: dict[str, Any] = {"config": config, "channels": channels, "split": split}
        options |= world.parts | {"n_threads": n_threads}
        self._env = MmWaveVectorEnv(n_drops, **options)
        self.heuristic_gm, self.heuristic_score, _ = self._play(
            lambda seen: split_observation(seen).relative_coefficient
        )
        warn_if_nothing_due(self._env.drop_counts())
        if discrete or own:
            kind = MmWaveDiscreteVectorEnv if discrete else MmWaveVectorEnv
            self._env = kind(n_drops, **options, **own)

    def score(self, agent: Agent) -> dict[str, Any]:
        """Return a drop's mean GM, score and summed reward, and the score over the heuristic's."""
        gm, score, reward = self._play(agent.act)
        ratio = score / self.heuristic_score if self.heuristic_score else None
        return {"gm_mbps": gm, "score": score, "ratio": ratio, "reward": reward}

    def _play(self, act: Callable[[Any], Any]) -> tuple[float, float, float]:
        (observations, info), earned = self._env.reset(seed=seeds.VALIDATION.start), 0.0
        for _ in range(self._env.config.n_blocks):
            observations, rewards, _, _, info = self._env.step(act(observations))
            earned += float(rewards.mean())
        return float(info["gm_mbps"].mean()), float(info["score"].mean()), earned


class GridValidation:
    """Scores weights in each cell that they train in. The cells share out the validation drops.

    `replaced` are the heuristic's values of the layers that are the agent's own.
    """

    def __init__(self, jobs: Sequence[Job], replaced: dict[str, Any]) -> None:
        n_drops, self._cells = math.ceil(jobs[0].settings.validation_drops / len(jobs)), []
        for job in jobs:
            settings, config, design, channels, world, _ = job
            own = design.training_options() | {name: getattr(config, name) for name in replaced}
            cell = config.replace(**replaced), channels, n_drops, settings.discrete, world
            validation = Validation(*cell, job.threads_for(n_drops), **own)
            self._cells.append((Agent(settings, config, None, design, channels), validation))
        self.heuristic_gm = fmean(each.heuristic_gm for _, each in self._cells)
        self.heuristic_score = fmean(each.heuristic_score for _, each in self._cells)
        if len(jobs) > 1 and not all(each.heuristic_score for _, each in self._cells):
            raise InputError(
                "vary validates by ratios to the heuristic, which scores 0 in one of its cells. "
                "Leave the hardest values out."
            )

    def score(self, weights: dict[str, Tensor]) -> dict[str, Any]:
        """Return a validation's record. With several cells, its score is the mean of the ratios."""
        found = []
        for agent, validation in self._cells:
            agent.set_weights(weights)
            found.append(validation.score(agent))
        if len(found) == 1:
            return found[0]
        means = {name: fmean(each[name] for each in found) for name in found[0]}
        return means | {"score": means["ratio"], "ratios": [each["ratio"] for each in found]}
