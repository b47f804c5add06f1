"""TorchRL's PPO, on the native vector env."""

import argparse

import gymnasium as gym
import torch
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule, TensorDictSequential
from torchrl.collectors import Collector
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from mmwave_gym.seeds import TRAINING
from mmwave_lab import Entry, evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100_000)
parser.add_argument("--task", default="paper")
parser.add_argument("--controls", nargs="+", default=["beams"])
parser.add_argument("--observation", default="slots")
options = parser.parse_args()
steps, task = options.steps, options.task
method = {"controls": options.controls, "observation": options.observation}

torch.manual_seed(0)
cells = gym.make_vec(
    "mmwave_gym:MmWave-v0", task=task, **method, num_envs=16, autoreset_mode="same-step"
)
envs = GymWrapper(cells)
cells.reset(seed=TRAINING.start)  # Small seeds name drops that `evaluate` plays.
space, (n_outputs,) = cells.single_observation_space, cells.single_action_space.shape
parts = dict(space) if isinstance(space, gym.spaces.Dict) else {"observation": space}


class Network(torch.nn.Module):
    """Two layers on all parts of the observation, flattened and joined."""

    def __init__(self, size):
        super().__init__()
        self.layers = MLP(gym.spaces.flatdim(space), size, num_cells=[64, 64])

    def forward(self, *seen):
        flat = [x.flatten(-len(part.shape)) for x, part in zip(seen, parts.values(), strict=True)]
        return self.layers(torch.cat(flat, dim=-1))


means = Network(n_outputs)
gaussian = TensorDictSequential(
    TensorDictModule(means, in_keys=list(parts), out_keys=["mean"]),
    TensorDictModule(
        AddStateIndependentNormalScale(n_outputs), in_keys=["mean"], out_keys=["loc", "scale"]
    ),
)
actor = ProbabilisticActor(
    gaussian, in_keys=["loc", "scale"], distribution_class=IndependentNormal, return_log_prob=True
)
critic = ValueOperator(Network(1), in_keys=list(parts))
add_advantages = GAE(gamma=0.5, lmbda=0.95, value_network=critic, average_gae=True)
objective = ClipPPOLoss(actor, critic, entropy_bonus=False)
optimizer = torch.optim.Adam(objective.parameters(), lr=1e-3)

collector = Collector(
    envs,
    actor,
    frames_per_batch=2048,
    total_frames=-(-steps // 2048) * 2048,
    auto_register_policy_transforms=False,
)
for rollout in collector:
    with torch.no_grad():
        samples = add_advantages(rollout).reshape(-1)
    for _ in range(10):
        for batch in torch.randperm(len(samples)).split(256):
            losses = objective(samples[batch])
            optimizer.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"]).backward()
            optimizer.step()
collector.shutdown()


@torch.no_grad()
def policy(observation):
    seen = [observation[key] for key in parts] if isinstance(observation, dict) else [observation]
    return means(*map(torch.as_tensor, seen)).numpy()


print(
    evaluate(
        {"torchrl-ppo": Entry(policy, **method), "random": "random", "heuristic": "heuristic"},
        drops=50,
        task=task,
    )
)
