"""Each task's own hyperparameters and open recipe, which were chosen on validation drops."""

from typing import Any, NamedTuple

from mmwave_gym.config import Config
from mmwave_gym.controls import BEAMS
from mmwave_gym.tasks import nearest_task

_FOR_STOCK_NETWORK: dict[str, dict[str, Any]] = {"ppo": {"learning_rate": 5e-4}}
_FOR_ANY_NETWORK = (
    *("steps", "validate_every", "average_steps"),
    *("gamma", "objective", "reward_scale"),
)

_PPO: dict[str, Any] = {
    "layers": 1,
    "rollout_steps": 48,
    "epochs": 3,
    "learning_rate": 1e-2,
    "gamma": 0.25,
    "gae_lambda": 0.2,
    "exploration": 3e-4,
    "reward_scale": 1.0,
    "average_steps": 15_000,
}
_LONG: dict[str, Any] = {"average_steps": 100_000, "validate_every": 102_400}
_SLOWER_PPO = _PPO | _LONG | {"rollout_steps": 32, "epochs": 2, "learning_rate": 6e-3}
_DQN = _LONG | {
    "batch_size": 128,
    "learning_rate": 2e-3,
    "reward_scale": 1.0,
    "final_epsilon": 0.05,
}
_BY_TASK: dict[str, dict[str, dict[str, Any]]] = {
    "ppo": {
        "paper": _PPO | {"width": 24},
        "no-precoder": _PPO | {"layers": 2, "learning_rate": 5e-3},
        "crowded": _PPO | {"width": 24, "steps": 200_000, "validate_every": 51_200},
        "walking": _SLOWER_PPO | {"steps": 600_000, "gamma": 0.5},
        # With a longer view, PPO often settles on never keeping a beam, at about 1.1.
        "sounding": _SLOWER_PPO
        | {
            "steps": 1_000_000,
            "gamma": 0.7,
            "gae_lambda": 0.1,
            "rollout_steps": 16,
            "learning_rate": 5e-3,
            "exploration": 1e-4,
        },
        "xr": _SLOWER_PPO
        | {
            "steps": 1_000_000,
            "gamma": 0.7,
            "gae_lambda": 0.5,
            "reward_scale": 0.5,
            "objective": "env",
        },
        "dense": _SLOWER_PPO
        | {
            "steps": 600_000,
            "gamma": 0.5,
            "reward_offset": 1.0,
            "validation_drops": 32,
            "batch_size": 280,  # which divides a rollout of 70 sites
        },
    },
    "dqn": {
        "crowded": _DQN | {"steps": 200_000, "validate_every": 51_200, "gamma": 0.3},
        "walking": _DQN | {"steps": 500_000},
        "sounding": _DQN
        | {
            "steps": 3_000_000,
            "width": 48,
            "gamma": 0.8,
            "reward_offset": 1.0,
            "reward_scale": 2.0,
            "final_epsilon": 0.03,
            "buffer_size": 300_000,
            "average_steps": 300_000,
            "validate_every": 204_800,
        },
        "xr": _DQN | {"steps": 600_000, "gamma": 0.7, "reward_scale": 0.5, "objective": "env"},
        "dense": _DQN | {"steps": 500_000, "validation_drops": 32},
    },
    "es": {
        "dense": {
            "steps": 4_000_000,
            "validation_drops": 16,
            "validate_every": 1_000_000,
            "average_steps": 400_000,
        },
    },
}


class Recipe(NamedTuple):
    """What `--open` brings: an agent's controls and observation, and the layers beneath it."""

    controls: tuple[str, ...]
    layers: dict[str, Any]
    observation: str = "links"


_SEARCHING = {"user_selection": "greedy", "power": "mcs"}
_NO_MARGINS = {"margin_db": 0.0, "margin_step_db": 0.0}
_PREDICTING = _NO_MARGINS | {"prediction_order": 12}
_EXPECTING = {"link_adaptation": "expected-rate"}
_FORECAST = {"priority": "forecast"}
_WEIGHTS, _MARGINS = ("beams", "weights"), ("beams", "weights", "margins")
_RECIPES = {
    **dict.fromkeys(("paper", "no-precoder", "crowded"), Recipe(_WEIGHTS, _SEARCHING | _FORECAST)),
    **dict.fromkeys(
        ("walking", "sounding"),
        Recipe(_MARGINS, _PREDICTING | _FORECAST | {"link_adaptation": "error-aware"}),
    ),
    "xr": Recipe(_WEIGHTS, _SEARCHING),
    "headset": Recipe(_MARGINS, _PREDICTING | _EXPECTING),
    "dense": Recipe((*_MARGINS, "backoff"), _NO_MARGINS | _FORECAST | _EXPECTING),
}
_STAGED_PPO = _LONG | {
    "steps": 400_000,
    "width": 24,
    "rollout_steps": 25,
    "epochs": 1,
    "batch_size": 400,
    "learning_rate": 1.2e-2,
    "gamma": 0.85,
    "gae_lambda": 0.6,
    "clip_range": 0.25,
    "exploration": 0.003,
    "log_std_init": -2.1,
    "shared_drops": 4,
    "validation_drops": 64,
}
_RARE = {"validate_every": 204_800, "average_steps": 200_000}
_STICKY = {"start": "sticky"}
_OPEN: dict[str, dict[str, dict[str, Any]]] = {
    "ppo": {
        "walking": _RARE | {"steps": 1_000_000},
        "sounding": _STICKY | {"gamma": 0.95, "gae_lambda": 0.8},
        "xr": _RARE | {"steps": 2_000_000},
        "headset": _RARE | _STICKY | {"steps": 2_000_000, "gamma": 0.9},
    },
    "es": {
        "sounding": _RARE | _STICKY | {"steps": 1_500_000},
        "headset": _STICKY,
        "dense": _STICKY | {"coarse": True},
    },
}


def recipe_for(algorithm: str, cell: Config) -> Recipe:
    """Return the open recipe of the task nearest to a cell. DQN takes only its layers."""
    recipe = _RECIPES[nearest_task(cell, headset=True)]
    return Recipe(BEAMS, recipe.layers, "slots") if algorithm == "dqn" else recipe


def tuned(algorithm: str, cell: Config, policy: str, open: bool) -> dict[str, Any]:
    """Return the hyperparameters that differ from the defaults, for a task's cell."""
    found = _BY_TASK.get(algorithm, {}).get(nearest_task(cell), {})
    if policy == "mlp":  # The others would be far too bold for it.
        found = {name: value for name, value in found.items() if name in _FOR_ANY_NETWORK}
        return found | _FOR_STOCK_NETWORK.get(algorithm, {})
    if algorithm == "ppo" and (policy == "staged" or (open and policy == "auto")):
        found = _STAGED_PPO
    if open and policy != "graph":
        return found | _OPEN.get(algorithm, {}).get(nearest_task(cell, headset=True), {})
    return found
