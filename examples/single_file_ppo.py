"""All of PPO in one file, on the native vector env. One small network scores every beam slot."""

import argparse

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Normal

from mmwave_gym import split_observation
from mmwave_gym.seeds import TRAINING
from mmwave_lab import evaluate

N_ENVS, HORIZON, EPOCHS, BATCH = 64, 32, 4, 256
GAMMA, LAMBDA, CLIP, NOISE = 0.5, 0.95, 0.2, 0.3

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100_000)
parser.add_argument("--task", default="paper")
options = parser.parse_args()
steps, task = options.steps, options.task

torch.manual_seed(0)
actor, critic = (nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 1)) for _ in range(2))
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=3e-3)


def forward(observations):
    """Return the distribution of the scores [..., slots], the slots in use, and the value [...]."""
    parts = split_observation(observations)
    features = torch.stack(parts[:-1], dim=-1)  # all but the leakage
    value = (critic(features)[..., 0] * parts.in_use).sum(-1)
    return Normal(actor(features)[..., 0], NOISE), parts.in_use, value


@torch.no_grad()
def collect(envs, observations):
    """Play HORIZON steps. Return the samples, and the observations to go on from."""
    played = []
    for _ in range(HORIZON):
        scores, in_use, value = forward(observations)
        actions = scores.sample()
        following, rewards, _, truncated, info = envs.step(actions.numpy())
        # An episode is cut off, never finished, so its last observation still has a value.
        reached = following.copy()
        for cell in truncated.nonzero()[0]:
            reached[cell] = info["final_obs"][cell]
        error = torch.tensor(rewards).float() + GAMMA * forward(torch.tensor(reached))[2] - value
        log_prob = (scores.log_prob(actions) * in_use).sum(-1)
        played.append((observations, actions, log_prob, value, error, torch.tensor(~truncated)))
        observations = torch.tensor(following)
    seen, actions, log_probs, values, advantages, goes_on = map(
        torch.stack, zip(*played, strict=True)
    )
    for t in reversed(range(HORIZON - 1)):
        advantages[t] += GAMMA * LAMBDA * goes_on[t] * advantages[t + 1]
    samples = (seen, actions, log_probs, advantages, values + advantages)
    return [each.flatten(0, 1) for each in samples], observations


def update(observations, actions, old_log_probs, advantages, returns):
    """Take one gradient step on the clipped objective."""
    scores, in_use, values = forward(observations)
    ratio = ((scores.log_prob(actions) * in_use).sum(-1) - old_log_probs).exp()
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gain = torch.min(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages)
    optimizer.zero_grad()
    ((values - returns).square() - gain).mean().backward()
    optimizer.step()


envs = gym.make_vec("mmwave_gym:MmWave-v0", task=task, num_envs=N_ENVS, autoreset_mode="same-step")
# Small seeds name drops that `evaluate` plays.
observations = torch.tensor(envs.reset(seed=TRAINING.start)[0])
for _ in range(0, steps, N_ENVS * HORIZON):
    samples, observations = collect(envs, observations)
    for _ in range(EPOCHS):
        for batch in torch.randperm(N_ENVS * HORIZON).split(BATCH):
            update(*(each[batch] for each in samples))


@torch.no_grad()
def policy(observation):
    return forward(torch.tensor(observation))[0].mean.numpy()


print(
    evaluate(
        {"single-file-ppo": policy, "random": "random", "heuristic": "heuristic"},
        drops=50,
        task=task,
    )
)
