"""Evolution strategies: try opposite changes to the weights on one drop, and follow the better.

They need no credit for single steps or sites, so they suit rewards that come late or are shared.
"""

import math
import time
from typing import Any, cast

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import set_random_seed
from torch import Tensor
from torch.func import functional_call, vmap

from agents.learner import Job, Learner, Watcher
from agents.networks.making import make_network
from agents.networks.own import as_tensors
from agents.settings import ESSettings
from mmwave_gym import seeds
from mmwave_gym.envs.observations.observer import one_cell


class ESLearner(Learner):
    """A generation plays all its candidates at once, each in one env of a vector env."""

    def __init__(self, job: Job, seed: int, step: int) -> None:
        self._settings, self._config = cast(ESSettings, job.settings), job.config
        self.step, self._env_seconds, self._generator = step, 0.0, np.random.default_rng(seed)
        self._n_pairs = math.ceil(self._settings.n_envs / 2)
        self._env = job.training_env(2 * self._n_pairs)
        set_random_seed(seed)
        space = self._env.site_observation_space
        self._network = make_network(job.settings, job.config, None, job.design, space).eval()
        self._learnt = {name: x for name, x in self._network.named_parameters() if x.requires_grad}
        self._can_batch = True

    @torch.no_grad()
    def learn(self, n_steps: int, watcher: Watcher, logger: Logger) -> None:
        """Train on at least so many more."""
        settings, end = self._settings, self.step + n_steps
        while self.step < end:
            watcher.between_updates()
            changes = {
                name: torch.randn(self._n_pairs, *x.shape, dtype=x.dtype)
                for name, x in self._learnt.items()
            }
            candidates = {
                name: self._learnt[name] + settings.noise * torch.cat([x, -x])
                for name, x in changes.items()
            }
            rate = settings.learning_rate * (1 - 0.9 * self.step / end)
            fitness = self._play(candidates, watcher)
            votes = torch.as_tensor(weigh_changes(*fitness.reshape(2, -1)))
            for name, x in changes.items():
                self._learnt[name].add_(torch.tensordot(votes.to(x.dtype), x, 1), alpha=rate)
            logger.record("rollout/fitness", fitness.mean())
            logger.record("train/learning_rate", rate)
            logger.dump(self.step)

    def _play(self, candidates: dict[str, Tensor], watcher: Watcher) -> Any:
        """Return each candidate's fitness: its drop's score, or the sum of the env's rewards."""
        env, began = self._env, time.perf_counter()
        drops = self._generator.integers(seeds.TRAINING.start, seeds.TRAINING.stop, self._n_pairs)
        (observations, info), earned = env.reset(seed=2 * drops.tolist()), np.zeros(env.num_envs)
        for _ in range(self._config.n_blocks):
            self._env_seconds += time.perf_counter() - began
            actions = self._act(candidates, self._by_site(as_tensors(observations))).numpy()
            self.step += env.num_envs * self._config.n_sites
            watcher.after_step()
            began = time.perf_counter()
            observations, rewards, _, _, info = env.step(actions.reshape(env.action_space.shape))
            earned += rewards
        # An untrained network may starve a UE in every drop. GMs of 0 would show it no way out.
        return info["score"] if self._settings.objective == "gm" and info["score"].any() else earned

    def _by_site(self, seen: Any) -> Any:
        """Return observations as [candidates, sites, ...]. A candidate's sites are its batch."""
        if isinstance(seen, dict):
            return {key: self._by_site(each) for key, each in seen.items()}
        return seen if self._config.n_sites > 1 else seen[:, None]

    def _act(self, candidates: dict[str, Tensor], seen: Any) -> Tensor:
        def act(weights: dict[str, Tensor], own: Any) -> Any:
            return functional_call(self._network, weights, (own,))

        if self._can_batch:
            try:
                return cast(Tensor, vmap(act)(candidates, seen))
            except RuntimeError:  # A user's network may branch on its inputs. A fault comes again.
                self._can_batch = False
        return torch.stack(
            [act(one_cell(candidates, i), one_cell(seen, i)) for i in range(self._env.num_envs)]
        )

    def weights(self) -> dict[str, Tensor]:
        """Return views of the weights around which it searches."""
        return self._network.state_dict()

    def state(self) -> dict[str, Tensor]:
        """Return the weights. It remembers nothing else."""
        return self.weights()

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Put back what `state` gave."""
        self._network.load_state_dict(tensors)

    def take_env_seconds(self) -> float:
        """Return the time spent in its env since the last call."""
        seconds, self._env_seconds = self._env_seconds, 0.0
        return seconds


def weigh_changes(added: Any, taken_off: Any) -> Any:
    """Return each change's part [pairs] in a step of length 1, from the fitness of its two sides.

    The fitness may have any unit. No lucky drop counts for more than three typical ones.
    """
    gains = added - taken_off
    if not gains.any():
        return gains
    limit = 3 * np.median(np.abs(gains[gains != 0]))
    gains = gains.clip(-limit, limit) / limit
    return gains / np.linalg.norm(gains)
