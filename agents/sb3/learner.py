"""An algorithm of Stable-Baselines3 as a `Learner`."""

import math
from abc import abstractmethod
from typing import Any, cast

from gymnasium.spaces import flatdim
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule
from torch import Tensor

from agents.learner import Job, Learner, Watcher
from agents.sb3.objective import Objective
from agents.sb3.site_vec_env import SiteVecEnv
from agents.sb3.vec_env import SB3VecEnv
from agents.settings import StepSettings
from mmwave_gym.checks import InputError

MAX_BUFFER_GIB = 16


class SB3Learner(Learner):
    """Sets up the envs and the options that PPO and DQN share."""

    log_interval = 1

    def __init__(self, job: Job, seed: int, step: int) -> None:
        self.job, config, design = job, job.config, job.design
        settings = cast(StepSettings, job.settings)
        sharing = getattr(settings, "shared_drops", 1)
        n_envs = math.ceil(settings.n_envs / config.n_sites / sharing) * sharing
        self._cells = SB3VecEnv(
            n_envs,
            shared_drops=sharing,
            discrete=settings.discrete,
            staggered=True,
            **job.env_options(n_envs),
        )
        lone_cells = SiteVecEnv(self._cells) if config.n_sites > 1 else self._cells
        self.env, rate = Objective(lone_cells, settings, config), settings.learning_rate
        self.is_stock = settings.policy == "mlp" and design.is_plain
        recipe: dict[str, Any] = {} if self.is_stock else {"settings": settings, "config": config}
        if not design.is_plain:
            recipe |= {"design": design, "space": lone_cells.observation_space}
        self.model = self.make_model(
            step,
            env=self.env,
            learning_rate=LinearSchedule(rate, rate / 10, 1.0),
            gamma=settings.gamma,
            batch_size=settings.batch_size,
            policy_kwargs=recipe,
            seed=seed,
            device="cpu",  # Networks this small spend longer on the way to a GPU than on it.
        )
        self.model.num_timesteps = step

    @abstractmethod
    def make_model(self, step: int, **shared: Any) -> BaseAlgorithm:
        """Return the untrained model."""

    def check_memory(self, culprit: str, n_observations: int) -> None:
        """Refuse a buffer that is too large."""
        gib = 4 * n_observations * flatdim(self.env.observation_space) / 2**30
        if gib > MAX_BUFFER_GIB:
            raise InputError(
                f"The buffer would need {gib:,.0f} GiB, and the limit is {MAX_BUFFER_GIB}. "
                f"Lower {culprit}."
            )

    @property
    def step(self) -> int:
        """The mega blocks that it has trained on."""
        return self.model.num_timesteps

    @step.setter
    def step(self, step: int) -> None:
        self.model.num_timesteps = step

    def learn(self, n_steps: int, watcher: Watcher, logger: Logger) -> None:
        """Train on at least so many more."""
        self.model.set_logger(logger)
        self.model.learn(n_steps, _Calls(watcher), self.log_interval, reset_num_timesteps=False)

    def state(self) -> dict[str, Tensor]:
        """Return all the weights and the optimiser's state."""
        policy = self.model.policy
        tensors = {f"policy/{name}": tensor for name, tensor in policy.state_dict().items()}
        for index, moments in policy.optimizer.state_dict()["state"].items():
            tensors |= {f"optimizer/{index}/{name}": tensor for name, tensor in moments.items()}
        return tensors

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Put back what `state` gave."""
        weights, optimizer = {}, self.model.policy.optimizer.state_dict()
        for key, tensor in tensors.items():
            match key.split("/"):
                case ["policy", name]:
                    weights[name] = tensor
                case ["optimizer", index, name]:
                    optimizer["state"].setdefault(int(index), {})[name] = tensor
        self.model.policy.load_state_dict(weights)
        self.model.policy.optimizer.load_state_dict(optimizer)

    def take_env_seconds(self) -> float:
        """Return the time spent in its envs' steps since the last call."""
        seconds, self._cells.step_seconds = self._cells.step_seconds, 0.0
        return seconds


class _Calls(BaseCallback):
    def __init__(self, watcher: Watcher) -> None:
        super().__init__()
        self._watcher = watcher

    def _on_rollout_start(self) -> None:
        self._watcher.between_updates()

    def _on_step(self) -> bool:
        self._watcher.after_step()
        return True
