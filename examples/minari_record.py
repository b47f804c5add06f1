"""Record a baseline's beams on a task as a Minari data set, from training drops."""

import argparse

import gymnasium as gym
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer

import baselines
from mmwave_gym import TASKS
from mmwave_gym.seeds import TRAINING
from mmwave_gym.tasks import env_id

ACHIEVABLE = [name for name in baselines.NAMES if baselines.class_of(name).achievable]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--task", choices=TASKS, default="sounding")
parser.add_argument("--baseline", choices=ACHIEVABLE, default="sticky")
parser.add_argument("--drops", type=int, default=300)
options = parser.parse_args()
name = f"mmwave/{options.task}/{options.baseline}-v0"
if name in minari.list_local_datasets():
    parser.error(f"{name} exists. Run `minari delete {name}`, or set MINARI_DATASETS_PATH.")
try:
    baseline = baselines.make(options.baseline, TASKS[options.task])
except ValueError as error:
    parser.error(str(error))
env = gym.make(f"mmwave_gym:{env_id(options.task)}")


def play(seed):
    """Play one drop. The env's inner layers choose users and power, whatever the baseline's are."""
    observations, actions, rewards, truncations = [env.reset(seed=seed)[0]], [], [], []
    baseline.reset(seed)
    for _ in range(env.unwrapped.config.n_blocks):
        scores = np.full(env.action_space.shape, -1, np.float32)
        scores[baseline.schedule(env.unwrapped.mega_block()).beams] = 1
        observation, reward, _, truncated, _ = env.step(scores)
        observations.append(observation)
        actions.append(scores)
        rewards.append(reward)
        truncations.append(truncated)
    return EpisodeBuffer(
        seed=seed,
        observations=np.array(observations),
        actions=np.array(actions),
        rewards=rewards,
        terminations=[False] * len(rewards),
        truncations=truncations,
    )


dataset = minari.create_dataset_from_buffers(
    name,
    [play(seed) for seed in TRAINING[: options.drops]],
    env=env,
    eval_env=env,
    algorithm_name=options.baseline,
    description=f"The beams of {options.baseline} on the task {options.task} of mmwave-gym.",
    requirements=["mmwave-gym"],
    # Before you share a data set, also give author, author_email and code_permalink.
)
print(f"{name}: {dataset.total_episodes} drops, {dataset.total_steps:,} steps")
