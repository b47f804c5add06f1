"""DQN: Stable-Baselines3's, with a network of ours or the user's that values each beam set."""

import warnings
from typing import Any, cast

from stable_baselines3 import DQN
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.dqn.policies import DQNPolicy
from torch import Tensor, nn

from agents.design import Design
from agents.networks.making import make_network
from agents.sb3.learner import SB3Learner
from agents.settings import DQNSettings, Settings
from mmwave_gym.config import Config


class DQNLearner(SB3Learner):
    """Its action is the number of a beam set."""

    def make_model(self, step: int, **shared: Any) -> DQN:
        """Return the untrained model. It fills its buffer anew after a resume."""
        settings = cast(DQNSettings, self.job.settings)
        self.check_memory("buffer_size", 2 * settings.buffer_size)
        self.log_interval = settings.n_envs  # DQN counts it in episodes.
        if settings.steps <= step + settings.learning_starts:
            warnings.warn(
                f"DQN will learn nothing: it plays {settings.learning_starts:,} steps at random "
                "first. Raise steps, or lower learning_starts.",
                stacklevel=2,
            )
        return DQN(
            "MlpPolicy" if self.is_stock else SetPolicy,
            buffer_size=settings.buffer_size,
            learning_starts=step + settings.learning_starts,
            train_freq=1,
            gradient_steps=settings.gradient_steps,
            target_update_interval=settings.target_update_interval,
            exploration_fraction=settings.exploration_fraction,
            exploration_final_eps=settings.final_epsilon,
            **shared,
        )

    def begin_from(self, name: str, weights: dict[str, Tensor]) -> None:
        """Take the weights of another agent, into the target network too."""
        super().begin_from(name, weights)
        policy = cast(DQNPolicy, self.model.policy)
        policy.q_net_target.load_state_dict(policy.q_net.state_dict())

    def weights(self) -> dict[str, Tensor]:
        """Return views of the Q-network's weights."""
        return cast(DQNPolicy, self.model.policy).q_net.q_net.state_dict()


class _SetValues(BasePolicy):
    def __init__(self, policy: BasePolicy, network: nn.Module) -> None:
        super().__init__(policy.observation_space, policy.action_space)
        self.q_net = network  # The stock Q-network's name for its layers.

    def forward(self, obs: Tensor) -> Any:
        return self.q_net(obs)

    def _predict(self, observation: Any, deterministic: bool = True) -> Any:
        return self(observation).argmax(1)


class SetPolicy(DQNPolicy):
    """DQN's policy."""

    def __init__(
        self,
        *spaces_and_rate: Any,
        settings: Settings,
        config: Config,
        design: Design | None = None,
        space: Any = None,
        **options: Any,
    ):
        self._recipe = settings, config, None, design, space
        options["optimizer_kwargs"] = {"fused": True}
        super().__init__(*spaces_and_rate, **options)

    def make_q_net(self) -> Any:
        """Return a new Q-network."""
        return _SetValues(self, make_network(*self._recipe))
