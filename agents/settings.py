"""The hyperparameters of a training run. Each is also a flag of train.py."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from mmwave_gym import checks

MAX_STEPS = 10**12


def _checked(default: Any, check: Callable[..., Any], *allowed: Any) -> Any:
    return field(default=default, metadata={"check": lambda name, x: check(name, x, *allowed)})


def _integer(default: int, low: int, high: int) -> Any:
    return _checked(default, checks.integer, low, high)


def _real(default: float, low: float, high: float) -> Any:
    return _checked(default, checks.real, low, high)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What PPO and DQN have in common. Frozen, and validated when it is made."""

    algorithm: ClassVar[str]
    discrete: ClassVar[bool]

    steps: int = _integer(300_000, 1, MAX_STEPS)
    """Mega blocks to train on, over all cells. Rounded up to whole rollouts."""
    seed: int = _integer(0, 0, 2**64 - 1)
    """Seed of the first weights, the exploration and the training drops."""
    policy: str = _checked("graph", checks.choice, ("graph", "mlp"))
    """The network: graph (passes messages between beams, and fits any cell) or mlp (the stock
    network of Stable-Baselines3)."""
    width: int = _integer(32, 2, 1024)
    """Features for each beam slot in the graph network."""
    layers: int = _integer(2, 0, 16)
    """Rounds of message passing in the graph network."""
    objective: str = _checked("gm", checks.choice, ("gm", "env"))
    """What training rewards: gm (the rise of the drop's GM so far) or env (the env's reward)."""
    reward_scale: float = _real(3.0, 1e-6, 1e6)
    """Factor on that reward."""
    n_envs: int = _integer(64, 1, 10_000)
    """Cells that step together."""
    learning_rate: float = _real(3e-3, 0, 1)
    """Adam's step size at the start. It falls linearly to a tenth."""
    gamma: float = _real(0.5, 0, 1)
    """Discount factor."""
    batch_size: int = _integer(256, 2, 10**6)
    """Transitions in a gradient step."""
    validation_drops: int = _integer(128, 1, 10_000)
    """Drops on which the best agent is picked."""
    validate_every: int = _integer(25_600, 1, MAX_STEPS)
    """Steps between validations. Each also saves a checkpoint."""
    threads: int = _integer(1, 1, 1024)
    """Threads for torch. A seed repeats a run only with the same number."""

    def __post_init__(self) -> None:
        for item in fields(self):
            clean = item.metadata["check"](item.name, getattr(self, item.name))
            object.__setattr__(self, item.name, clean)


@dataclass(frozen=True, kw_only=True)
class PPOSettings(Settings):
    """PPO, which plays `MmWave-v0`."""

    algorithm = "ppo"
    discrete = False

    rollout_steps: int = _integer(100, 2, 10**6)
    """Steps of each cell between two updates."""
    epochs: int = _integer(4, 1, 1000)
    """Passes over a rollout."""
    gae_lambda: float = _real(0.5, 0, 1)
    """Decay of the generalised advantage estimate."""
    clip_range: float = _real(0.2, 1e-6, 100)
    """How far an update may move an action's probability, as a share of it."""
    log_std_init: float = _real(-1.5, -10, 10)
    """Log of the first standard deviation of the scores, for the mlp alone."""


@dataclass(frozen=True, kw_only=True)
class DQNSettings(Settings):
    """DQN, which plays `MmWaveDiscrete-v0`."""

    algorithm = "dqn"
    discrete = True

    buffer_size: int = _integer(100_000, 1, 10**9)
    """Transitions in the replay buffer."""
    learning_starts: int = _integer(6400, 0, MAX_STEPS)
    """Steps of random play that fill the buffer, at the start and after a resume."""
    gradient_steps: int = _integer(1, 1, 1000)
    """Gradient steps after each step of all the cells."""
    target_update_interval: int = _integer(3200, 1, MAX_STEPS)
    """Steps between copies to the target network."""
    exploration_fraction: float = _real(0.1, 1e-9, 1)
    """Share of the run over which the chance of a random action falls from 1."""
    final_epsilon: float = _real(0.1, 0, 1)
    """The chance that it falls to."""


ALGORITHMS: dict[str, type[Settings]] = {"ppo": PPOSettings, "dqn": DQNSettings}
