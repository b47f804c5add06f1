"""Stable-Baselines3's PPO and DQN: setting one up, and the state that it needs to go on."""

import warnings
from typing import Any

from gymnasium.spaces import flatdim
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor

from agents.design import Design
from agents.policies import ControlPolicy, ScorePolicy, SetPolicy
from agents.settings import DQNSettings, PPOSettings, Settings
from mmwave_gym.checks import InputError
from mmwave_gym.config import Config

MAX_BUFFER_GIB = 16


def make_model(
    settings: Settings,
    config: Config,
    env: VecEnv,
    seed: int,
    step: int,
    design: Design | None = None,
) -> BaseAlgorithm:
    """Return an untrained model that counts on from `step`."""
    is_open = design is not None and not design.is_plain
    ours = settings.policy == "graph" or is_open
    shared: dict[str, Any] = {
        "env": env,
        "learning_rate": LinearSchedule(settings.learning_rate, settings.learning_rate / 10, 1.0),
        "gamma": settings.gamma,
        "batch_size": settings.batch_size,
        "policy_kwargs": {"settings": settings, "config": config} if ours else {},
        "seed": seed,
        "device": "cpu",  # Networks this small spend longer on the way to a GPU than on it.
    }
    if is_open:
        shared["policy_kwargs"] |= {
            "design": design,
            "space": getattr(env, "venv", env).observation_space,
        }
    model: BaseAlgorithm
    if isinstance(settings, PPOSettings):
        _check_memory("rollout_steps or n_envs", settings.rollout_steps * env.num_envs, env)
        shared["policy_kwargs"]["log_std_init"] = settings.log_std_init
        model = PPO(
            ControlPolicy if is_open else ScorePolicy if ours else "MlpPolicy",
            n_steps=settings.rollout_steps,
            n_epochs=settings.epochs,
            gae_lambda=settings.gae_lambda,
            clip_range=settings.clip_range,
            ent_coef=settings.exploration,
            **shared,
        )
    else:
        assert isinstance(settings, DQNSettings)
        _check_memory("buffer_size", 2 * settings.buffer_size, env)
        if settings.steps <= step + settings.learning_starts:
            warnings.warn(
                f"DQN will learn nothing: it plays {settings.learning_starts:,} steps at random "
                "first. Raise steps, or lower learning_starts.",
                stacklevel=2,
            )
        model = DQN(
            SetPolicy if ours else "MlpPolicy",
            buffer_size=settings.buffer_size,
            learning_starts=step + settings.learning_starts,
            train_freq=1,
            gradient_steps=settings.gradient_steps,
            target_update_interval=settings.target_update_interval,
            exploration_fraction=settings.exploration_fraction,
            exploration_final_eps=settings.final_epsilon,
            **shared,
        )
    model.num_timesteps = step
    return model


def _check_memory(culprit: str, n_observations: int, env: VecEnv) -> None:
    gib = 4 * n_observations * flatdim(env.observation_space) / 2**30
    if gib > MAX_BUFFER_GIB:
        raise InputError(
            f"The buffer would need {gib:,.0f} GiB, and the limit is {MAX_BUFFER_GIB}. "
            f"Lower {culprit}."
        )


def learner_state(model: BaseAlgorithm) -> dict[str, Tensor]:
    """Return all the weights and the optimiser's state, as one flat dict."""
    tensors = {f"policy/{name}": tensor for name, tensor in model.policy.state_dict().items()}
    for index, moments in model.policy.optimizer.state_dict()["state"].items():
        tensors |= {f"optimizer/{index}/{name}": tensor for name, tensor in moments.items()}
    return tensors


def restore_learner(model: BaseAlgorithm, tensors: dict[str, Tensor]) -> None:
    """Put back what `learner_state` gave."""
    weights, optimizer = {}, model.policy.optimizer.state_dict()
    for key, tensor in tensors.items():
        match key.split("/"):
            case ["policy", name]:
                weights[name] = tensor
            case ["optimizer", index, name]:
                optimizer["state"].setdefault(int(index), {})[name] = tensor
    model.policy.load_state_dict(weights)
    model.policy.optimizer.load_state_dict(optimizer)
