"""The hyperparameters of a training run. Each is also a flag of train.py.

They stand apart from their algorithms, so that reading a run or the help needs no torch.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from agents import recipes
from mmwave_gym import checks
from mmwave_gym.fields import choice, clean, flag, integer, real
from mmwave_gym.tasks import TASKS

MAX_STEPS = 10**12


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What all algorithms have in common. Frozen, and validated when it is made."""

    algorithm: ClassVar[str]
    discrete: ClassVar[bool]

    steps: int = integer(300_000, 1, MAX_STEPS)
    """Mega blocks to train on, over all cells and sites. Rounded up to whole updates."""
    seed: int = integer(0, 0, 2**64 - 1)
    """Seed of the first weights, the exploration and the training drops."""
    policy: str = choice("auto", "graph", "staged", "mlp")
    """The network: graph (passes messages between beams), staged (picks a set of beams, and then
    the other controls) or mlp (the stock network of Stable-Baselines3, which fits one size of
    cell). auto is staged for the observation links, except in DQN, and else graph. An observation
    or a network of your own makes it mlp."""
    width: int = integer(32, 2, 1024)
    """Features for each beam and link, in the graph and the staged network."""
    layers: int = integer(2, 0, 16)
    """Rounds of message passing in the graph network."""
    start: str = choice("heuristic", "sticky")
    """The rule whose beams our networks correct, with other controls or observations than the
    default: heuristic, or sticky, which favours the beams that are on. DQN starts from neither."""
    objective: str = choice("gm", "env")
    """What training rewards: gm (the rise of the drop's GM so far) or env (the env's reward).
    With traffic or a reward of your own it is always env."""
    coarse: bool = flag(False)
    """Train on a cheaper copy of the cell: the same band in at most 8 RBLs, 8 paths in a cluster
    and 50 mega blocks. Validation stays on the cell itself."""
    learning_rate: float = real(3e-3, 0, 1)
    """The step size at the start. It falls linearly to a tenth."""
    average_steps: int = integer(0, 0, MAX_STEPS)
    """The agent that is validated and kept is a moving average of the weights, over about this many
    steps. 0 keeps the weights as they are."""
    validation_drops: int = integer(128, 1, 10_000)
    """Drops on which the best agent is picked."""
    validate_every: int = integer(25_600, 1, MAX_STEPS)
    """Steps between validations. Each also saves a checkpoint."""
    threads: int = integer(1, 1, 1024)
    """Threads for torch. A seed repeats a run only with the same number."""

    def __post_init__(self) -> None:
        clean(self)

    @classmethod
    def for_task(cls, task: str, *, open: bool = False, **changes: Any) -> Self:
        """Return the hyperparameters that suit one of `TASKS`, with `changes` on top.

        With `open`, they are those of its recipe, for `train(..., open=True)`.
        """
        cell, policy = TASKS[checks.choice("task", task, TASKS)], cls(**changes).policy
        tuned = recipes.tuned(cls.algorithm, cell, policy, checks.flag("open", open))
        return cls(**tuned | changes)


@dataclass(frozen=True, kw_only=True)
class StepSettings(Settings):
    """What PPO and DQN have in common, since both learn from single steps."""

    reward_scale: float = real(3.0, 1e-6, 1e6)
    """Factor on the reward. The staged policy standardises its rewards, and needs none."""
    reward_offset: float = real(0.0, -1e6, 1e6)
    """Taken off the reward before that. Near its mean, it keeps the values small, so that a network
    can tell actions apart."""
    cooperation: float = real(0.5, 0, 1)
    """With several sites: the part of a site's reward that is the mean over all sites. The rest is
    its own."""
    n_envs: int = integer(64, 1, 10_000)
    """Cells that step together. Each site counts as one, and networks are whole."""
    gamma: float = real(0.5, 0, 1)
    """Discount factor."""
    batch_size: int = integer(256, 2, 10**6)
    """Transitions in a gradient step."""


@dataclass(frozen=True, kw_only=True)
class PPOSettings(StepSettings):
    """PPO, whose action is a score for each beam, and any other controls."""

    algorithm = "ppo"
    discrete = False

    rollout_steps: int = integer(100, 2, 10**6)
    """Steps of each cell between two updates."""
    epochs: int = integer(4, 1, 1000)
    """Passes over a rollout."""
    gae_lambda: float = real(0.5, 0, 1)
    """Decay of the generalised advantage estimate."""
    clip_range: float = real(0.2, 1e-6, 100)
    """How far an update may move an action's probability, as a share of it."""
    exploration: float = real(0.0, 0, 100)
    """Weight of the bonus that keeps the policy random: its entropy, or for the graph network minus
    the variance of its logits."""
    log_std_init: float = real(-1.5, -10, 10)
    """Log of the first standard deviation of the noise on an action. Our networks explore the beams
    in another way."""
    shared_drops: int = integer(1, 1, 1000)
    """Cells that play the same drop. Their mean advantage at each step is taken off, which removes
    the luck that they share."""


@dataclass(frozen=True, kw_only=True)
class DQNSettings(StepSettings):
    """DQN, whose action is the number of a beam set."""

    algorithm = "dqn"
    discrete = True

    buffer_size: int = integer(100_000, 1, 10**9)
    """Transitions in the replay buffer."""
    learning_starts: int = integer(6400, 0, MAX_STEPS)
    """Steps of random play that fill the buffer, at the start and after a resume."""
    gradient_steps: int = integer(1, 1, 1000)
    """Gradient steps after each step of all the cells."""
    target_update_interval: int = integer(3200, 1, MAX_STEPS)
    """Steps between copies to the target network."""
    exploration_fraction: float = real(0.1, 1e-9, 1)
    """Share of the run over which the chance of a random action falls from 1."""
    final_epsilon: float = real(0.1, 0, 1)
    """The chance that it falls to."""


@dataclass(frozen=True, kw_only=True)
class ESSettings(Settings):
    """Evolution strategies, which try changes to the weights on whole drops."""

    algorithm = "es"
    discrete = False

    width: int = integer(8, 2, 1024)
    """Features for each beam and link, in the graph and the staged network."""
    learning_rate: float = real(0.02, 0, 1)
    """How far a weight moves in a generation, at the start. It falls linearly to a tenth."""
    validate_every: int = integer(102_400, 1, MAX_STEPS)
    """Steps between validations. Each also saves a checkpoint."""
    n_envs: int = integer(32, 2, 10_000)
    """Candidates in a generation. They come in pairs, which add and take off the same change, and
    play the same drop."""
    noise: float = real(0.05, 1e-9, 100)
    """The standard deviation of a change to a weight."""


ALGORITHMS: dict[str, type[Settings]] = {"ppo": PPOSettings, "dqn": DQNSettings, "es": ESSettings}
