"""What training asks of an algorithm. `ppo.py` and `dqn.py` each have one."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

from stable_baselines3.common.logger import Logger
from torch import Tensor

from agents.design import Design
from agents.runs.weights import copy_weights
from agents.settings import Settings
from mmwave_gym.config import Config
from mmwave_gym.importing.channel_set import ChannelSet
from mmwave_gym.world.own_world import OwnWorld


class Job(NamedTuple):
    """What is to be learnt, and where."""

    settings: Settings
    config: Config
    design: Design = Design()
    channels: ChannelSet | None = None
    world: OwnWorld = OwnWorld()


class Watcher(Protocol):
    """Whom a learner tells how far it has come."""

    def between_updates(self) -> None:
        """Hear that the learner's state is whole, so that it can be saved."""

    def after_step(self) -> None:
        """Hear that the cells have stepped."""


class Learner(ABC):
    """An algorithm with its envs. It is made from a job, a seed, and the step to count on from."""

    @property
    @abstractmethod
    def step(self) -> int:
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
