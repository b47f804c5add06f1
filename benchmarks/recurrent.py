"""Train sb3-contrib's RecurrentPPO on a task, for the comparison in docs/agents.md."""

import json
import time
from pathlib import Path

import torch
import tyro
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.utils import LinearSchedule

from agents import PPOSettings, SB3VecEnv
from agents.sb3.objective import Objective
from mmwave_gym import TASKS, files


def main(task: str, out: Path, seed: int = 1) -> None:
    """Give the stock network with an LSTM the task's steps and reward, and save it as it ends."""
    torch.set_num_threads(1)
    settings, start = PPOSettings.for_task(task), time.perf_counter()
    env = Objective(SB3VecEnv(settings.n_envs, task=task, staggered=True), settings, TASKS[task])
    model = RecurrentPPO(
        "MlpLstmPolicy",
        env,
        LinearSchedule(1e-3, 1e-4, 1.0),
        n_steps=16,
        batch_size=256,
        n_epochs=3,
        gamma=settings.gamma,
        gae_lambda=0.5,
        policy_kwargs={"lstm_hidden_size": 64, "log_std_init": settings.log_std_init},
        seed=seed,
    ).learn(settings.steps)
    out.mkdir(parents=True, exist_ok=True)
    model.save(out / "model.zip")
    done = {"step": model.num_timesteps, "seconds": time.perf_counter() - start}
    files.write_text(out / "progress.json", json.dumps(done))


if __name__ == "__main__":
    tyro.cli(main)
