"""Each task's own hyperparameters, which were chosen on validation drops."""

from typing import Any

FOR_STOCK_NETWORK: dict[str, dict[str, Any]] = {"ppo": {"learning_rate": 5e-4}, "dqn": {}}
FOR_ANY_NETWORK = (
    "steps",
    "validate_every",
    "average_steps",
    "gamma",
    "objective",
    "reward_scale",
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
BY_TASK: dict[str, dict[str, dict[str, Any]]] = {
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
}
