"""Learn from a data set of minari_record.py with Tianshou's TD3+BC, never touching the env."""

import argparse

import minari
import numpy as np
import torch
from tianshou.algorithm import TD3BC
from tianshou.algorithm.modelfree.ddpg import ContinuousDeterministicPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import ReplayBuffer
from tianshou.trainer import OfflineTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousCritic
from torch import nn

from mmwave_gym import split_observation
from mmwave_lab import evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dataset", default="mmwave/sounding/sticky-v0")
parser.add_argument("--updates", type=int, default=5000)
options = parser.parse_args()
if options.dataset not in minari.list_local_datasets():
    parser.error(f"There is no data set {options.dataset}. Run minari_record.py first.")

torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002
dataset = minari.load_dataset(options.dataset)
steps = [
    (e.observations[:-1], e.actions, e.rewards, e.terminations, e.truncations, e.observations[1:])
    for e in dataset
]
seen, actions, rewards, ended, cut, following = map(np.concatenate, zip(*steps, strict=True))
buffer = ReplayBuffer.from_data(seen, actions, rewards, ended, cut, ended | cut, following)


class SlotActor(nn.Module):
    """One small network scores every slot, from its own columns and their mean over the slots."""

    def __init__(self):
        super().__init__()
        self.score = nn.Sequential(nn.Linear(24, 64), nn.ReLU(), nn.Linear(64, 1), nn.Tanh())

    def forward(self, observations, state=None, info=None):
        parts = split_observation(torch.as_tensor(observations, dtype=torch.float32))
        more = parts.chosen_last, parts.report_age, parts.mean_snr, parts.waited
        own = torch.stack([*parts[:-1], *more], dim=-1)
        return self.score(torch.cat([own, own - own.mean(-2, keepdim=True)], -1))[..., 0], state


spaces = dataset.observation_space, dataset.action_space
body = Net(
    state_shape=spaces[0].shape, action_shape=spaces[1].shape, hidden_sizes=[64], concat=True
)
actor = SlotActor()
TD3BC(
    policy=ContinuousDeterministicPolicy(actor=actor, action_space=spaces[1], action_scaling=False),
    policy_optim=AdamOptimizerFactory(lr=3e-3),
    critic=ContinuousCritic(preprocess_net=body),
    critic_optim=AdamOptimizerFactory(lr=1e-3),
    gamma=0.5,
    alpha=0.5,
).run_training(
    OfflineTrainerParams(
        buffer=buffer,
        max_epochs=1,
        epoch_num_steps=options.updates,
        batch_size=256,
        show_progress=False,
    )
)


@torch.no_grad()
def policy(observation):
    return actor(observation)[0].numpy()


teacher = dataset.storage.metadata["algorithm_name"]
config = dataset.recover_environment().unwrapped.config
print(evaluate({"td3+bc": policy, teacher: teacher, "heuristic": "heuristic"}, config, drops=50))
