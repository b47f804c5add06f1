"""What training asks of an algorithm. `ppo.py`, `dqn.py` and `es.py` each have one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from stable_baselines3.common.logger import Logger
from torch import Tensor

from agents.design import Design
from agents.runs.weights import copy_weights
from agents.settings import Settings
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_gym.envs.vector import MmWaveVectorEnv
from mmwave_gym.importing.channel_set import ChannelSet
from mmwave_gym.world.own_world import OwnWorld

_CELLS_FOR_A_THREAD = 16  # With fewer, handing a step over costs about what it saves.


class Job(NamedTuple):
    """What is to be learnt, and where."""

    settings: Settings
    config: Config
    design: Design = Design()
    channels: ChannelSet | None = None
    world: OwnWorld = OwnWorld()
    env_threads: int = 1  # the most that one env may use

    def in_cell(self, config: Config) -> "Job":
        """Return the same job in another cell. With traffic, the GM is not the score."""
        objective = "env" if config.has_traffic else self.settings.objective
        return self._replace(config=config, settings=replace(self.settings, objective=objective))

    def coarsened(self) -> "Job":
        """Return the job in the cell of the setting `coarse`."""
        if self.channels is not None:
            raise InputError("coarse cannot thin out imported channels. Pass --no-coarse.")
        cell = self.config
        widening = max(cell.n_rbls / 8, 1)
        coarse = cell.replace(
            n_rbls=min(cell.n_rbls, 8),
            rbl_bandwidth_mhz=cell.rbl_bandwidth_mhz * widening,
            rbl_spacing_mhz=cell.rbl_spacing_mhz * widening,
            paths_per_cluster=min(cell.paths_per_cluster, 8),
            n_blocks=min(cell.n_blocks, 50),
        )
        return self.in_cell(coarse)

    def threads_for(self, n_envs: int) -> int:
        """Return the threads that pay in a vector env of this size."""
        return max(min(self.env_threads, n_envs * self.config.n_sites // _CELLS_FOR_A_THREAD), 1)

    def env_options(self, n_envs: int) -> dict[str, Any]:
        """Return the options of a vector env to train in."""
        return {
            "config": self.config,
            "channels": self.channels,
            "split": None if self.channels is None else "train",
            "n_threads": self.threads_for(n_envs),
            **self.world.parts,
            **self.design.training_options(),
        }

    def training_env(self, n_envs: int) -> MmWaveVectorEnv:
        """Return a vector env for whole drops, with no autoreset."""
        return MmWaveVectorEnv(n_envs, autoreset_mode="disabled", **self.env_options(n_envs))


class Watcher(Protocol):
    """Whom a learner tells how far it has come."""

    def between_updates(self) -> None:
        """Hear that the learner's state is whole, so that it can be saved."""

    def after_step(self) -> None:
        """Hear that the cells have stepped."""


class Learner(ABC):
    """An algorithm with its envs. It is made from a job, a seed, and the step to count on from."""

    step: int
    """The mega blocks that it has trained on."""

    @abstractmethod
    def learn(self, n_steps: int, watcher: Watcher, logger: Logger) -> None:
        """Train on at least so many more."""

    @abstractmethod
    def weights(self) -> dict[str, Tensor]:
        """Return views of the weights that it acts by, named as `make_network` names them."""

    def begin_from(self, name: str, weights: dict[str, Tensor]) -> None:
        """Take the acting weights of another agent."""
        copy_weights(name, weights, self.weights())

    @abstractmethod
    def state(self) -> dict[str, Tensor]:
        """Return all that it needs to go on, as one flat dict."""

    @abstractmethod
    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Put back what `state` gave."""

    @abstractmethod
    def take_env_seconds(self) -> float:
        """Return the time spent in its envs' steps since the last call."""


class _TurnOverError(Exception):
    """Stops a learner between two updates."""


class InTurns(Learner):
    """One agent in several cells. Each has a learner, and the one that has played least is next."""

    TURN_STEPS = 2048  # at least, since handing over costs as much as one of DQN's updates

    def __init__(self, learners: Sequence[Learner]) -> None:
        self._learners, self._played, self._now = learners, [0] * len(learners), learners[0]

    @property
    def step(self) -> int:
        """The mega blocks that it has trained on."""
        return self._now.step

    @step.setter
    def step(self, step: int) -> None:
        self._now.step = step

    def learn(self, n_steps: int, watcher: Watcher, logger: Logger) -> None:
        """Train on at least so many more."""
        self._watcher, end = watcher, self.step + n_steps
        while self.step < end:
            number, self._began = self._played.index(min(self._played)), self.step
            last, self._now = self._now, self._learners[number]
            self._now.restore(last.state())
            self._now.step = self._began
            with suppress(_TurnOverError):
                self._now.learn(end - self.step, self, logger)
            self._played[number] += self.step - self._began

    def between_updates(self) -> None:
        """End the turn if it is over, and else tell the watcher."""
        if self.step >= self._began + self.TURN_STEPS:
            raise _TurnOverError
        self._watcher.between_updates()

    def after_step(self) -> None:
        """Tell the watcher."""
        self._watcher.after_step()

    def weights(self) -> dict[str, Tensor]:
        """Return views of the weights, which hold until the turn ends."""
        return self._now.weights()

    def begin_from(self, name: str, weights: dict[str, Tensor]) -> None:
        """Take the acting weights of another agent."""
        self._now.begin_from(name, weights)

    def state(self) -> dict[str, Tensor]:
        """Return all that it needs to go on."""
        return self._now.state()

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Put back what `state` gave."""
        self._now.restore(tensors)

    def take_env_seconds(self) -> float:
        """Return the time spent in its envs' steps since the last call."""
        return sum(each.take_env_seconds() for each in self._learners)
