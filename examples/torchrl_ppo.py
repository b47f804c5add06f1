"""TorchRL's PPO, on the native vector env."""

import argparse

import gymnasium as gym
import torch
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from mmwave_gym.seeds import TRAINING
from mmwave_lab import evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100_000)
parser.add_argument("--task", default="paper")
options = parser.parse_args()
steps, task = options.steps, options.task

torch.manual_seed(0)
cells = gym.make_vec("mmwave_gym:MmWave-v0", task=task, num_envs=16, autoreset_mode="same-step")
envs = GymWrapper(cells)
cells.reset(seed=TRAINING.start)  # Small seeds name drops that `evaluate` plays.
(n_inputs,), (n_slots,) = cells.single_observation_space.shape, cells.single_action_space.shape

scores = MLP(n_inputs, n_slots, num_cells=[64, 64])
gaussian = torch.nn.Sequential(scores, AddStateIndependentNormalScale(n_slots))
actor = ProbabilisticActor(
    TensorDictModule(gaussian, in_keys=["observation"], out_keys=["loc", "scale"]),
    in_keys=["loc", "scale"],
    distribution_class=IndependentNormal,
    return_log_prob=True,
)
critic = ValueOperator(MLP(n_inputs, 1, num_cells=[64, 64]), in_keys=["observation"])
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
    return scores(torch.as_tensor(observation)).numpy()


print(
    evaluate(
        {"torchrl-ppo": policy, "random": "random", "heuristic": "heuristic"}, drops=50, task=task
    )
)
