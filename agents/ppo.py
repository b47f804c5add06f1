"""PPO: Stable-Baselines3's, with policies that explore sets of beams and the other controls."""

import math
from typing import Any, cast

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import DictRolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from agents.design import Design
from agents.networks.beams import ScoreNetwork, to_scores
from agents.networks.controls import ControlNetwork
from agents.networks.making import make_network
from agents.networks.staged import Critic, StagedNetwork
from agents.sb3.learner import SB3Learner
from agents.settings import PPOSettings, Settings
from mmwave_gym.config import Config
from mmwave_gym.envs.observations.layout import split_observation


class PPOLearner(SB3Learner):
    """Its action is a score for each beam, and any other controls."""

    def make_model(self, step: int, **shared: Any) -> PPO:
        """Return the untrained model."""
        settings = cast(PPOSettings, self.job.settings)
        self.check_memory("rollout_steps or n_envs", settings.rollout_steps * self.env.num_envs)
        shared["policy_kwargs"]["log_std_init"] = settings.log_std_init
        ours = ScorePolicy if self.job.design.is_plain else ControlPolicy
        kind = StagedPolicy if settings.policy == "staged" else ours
        model = _SharingPPO(
            "MlpPolicy" if self.is_stock else kind,
            rollout_buffer_class=_UnswappedBuffer if kind is StagedPolicy else None,
            n_steps=settings.rollout_steps,
            n_epochs=settings.epochs,
            gae_lambda=settings.gae_lambda,
            clip_range=settings.clip_range,
            ent_coef=settings.exploration,
            **shared,
        )
        model.sharing = settings.shared_drops, self.job.config.n_sites
        return model

    def weights(self) -> dict[str, Tensor]:
        """Return views of the weights that it acts by. The stock critic is not among them."""
        policy: Any = self.model.policy
        if self.is_stock:
            return nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net).state_dict()
        return cast(nn.Module, policy.network).state_dict()


class _SharingPPO(PPO):
    sharing: tuple[int, int]  # the networks that play the same drop, and their sites

    def train(self) -> None:
        """Update, after taking off the mean advantage of the cells that share a drop."""
        if self.sharing[0] > 1:
            advantages = self.rollout_buffer.advantages.reshape(self.n_steps, -1, *self.sharing)
            advantages -= advantages.mean(axis=2, keepdims=True)
        super().train()


class _UnswappedBuffer(DictRolloutBuffer):
    @staticmethod
    def swap_and_flatten(arr: np.ndarray) -> np.ndarray:
        """Only flatten. Samples are shuffled anyway, and a swap copies every observation."""
        return arr.reshape(arr.shape[0] * arr.shape[1], *(arr.shape[2:] or (1,)))


class _OurPolicy(ActorCriticPolicy):
    """A policy around the network that `make_network` gives, in place of the stock layers."""

    def __init__(
        self,
        *spaces_and_rate: Any,
        settings: Settings,
        config: Config,
        design: Design | None = None,
        space: Any = None,
        **options: Any,
    ):
        self._recipe = settings, config, None, design, space
        self._set_size = config.n_streams
        super().__init__(*spaces_and_rate, **options)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self.forward(observation, deterministic)[0]


class StagedPolicy(_OurPolicy):
    """The default on `links`. It draws a set of beams, and then Gaussian noise for the rest.

    Only numbers that can matter with those beams explore, or they would add noise to the gradient.
    """

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = cast(StagedNetwork, make_network(*self._recipe))
        self.critic = Critic(self._recipe[0].width)
        shapes = dict(self.network.layout.shapes)
        self._n_scores = shapes.pop("beams", (0,))[0]
        self._sizes = torch.tensor([math.prod(x) for x in shapes.values()], dtype=torch.int64)
        self.log_noise = nn.Parameter(torch.full((len(shapes),), self.log_std_init))
        self.optimizer = torch.optim.Adam(
            self.parameters(), lr_schedule(1), betas=(0.9, 0.99), fused=True
        )

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Return actions, values and the actions' log-probabilities."""
        network, inputs = self.network, self.network.read(obs)
        features, scores, of_set = network.features(inputs), None, torch.zeros(())
        if self._n_scores:
            listed = network.shortlist(features.worth)
            log_p = network.set_logits(inputs, features, listed).log_softmax(1)
            number = (log_p if deterministic else log_p + _gumbel(log_p)).argmax(1)
            scores, of_set = network.scores(listed, number), log_p.gather(1, number[:, None])[:, 0]
        means, heeded = network.steer(inputs, features, scores)
        noise = torch.randn_like(means) * self.log_noise.exp().repeat_interleave(self._sizes)
        others = means if deterministic else means + noise * heeded
        actions = others if scores is None else torch.cat([scores, others], 1)
        return actions, self.critic(inputs), of_set + self._log_density(others - means, heeded)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return values, log-probabilities, and the entropy of the choice of beams."""
        network, inputs, n = self.network, self.network.read(obs), self._n_scores
        features, scores, log_p = network.features(inputs), None, torch.zeros(len(actions), 1)
        if n:  # The shortlist is the one that was drawn from, and its first set was drawn.
            scores = actions[:, :n]
            log_p = network.set_logits(inputs, features, network.shortlist(scores)).log_softmax(1)
        means, heeded = network.steer(inputs, features, scores)
        log_prob = log_p[:, 0] + self._log_density(actions[:, n:] - means, heeded)
        return self.critic(inputs), log_prob, -(log_p.exp() * log_p).sum(1)

    def predict_values(self, obs: Any) -> Any:
        """Return the values of states."""
        return self.critic(self.network.read(obs))

    def _log_density(self, noise: Tensor, heeded: Tensor) -> Tensor:
        log_std = self.log_noise.repeat_interleave(self._sizes)
        return ((-((noise / log_std.exp()) ** 2) / 2 - log_std) * heeded).sum(1)


def set_log_prob(logits: Tensor, in_use: Tensor, scores: Tensor, size: int) -> Tensor:
    """Return ln P [batch] that logits plus Gumbel noise have the same top `size` as `scores`.

    The env heeds only which slots come out on top, so a density of all the scores would add
    nothing but noise to the gradient. With a = exp(logit) over its sum on the slots left out,
    P = ∫ exp(-x) Π (1 - exp(-a·x)) dx over x > 0, with a factor for each chosen slot. The
    integrand is smooth in ln x, so a coarse grid there is accurate.
    """
    top = scores.topk(size).indices
    left_out = in_use.scatter(1, top, False)
    rest = logits.masked_fill(~left_out, -1e4).logsumexp(1, keepdim=True)
    step = min(0.5, size**-0.5)
    log_x = torch.arange(-10, math.log(2 * size + 20), step)
    log_ax = ((logits.gather(1, top) - rest)[..., None] + log_x).clamp(-60, 3)
    log_integrand = (-(-log_ax.exp()).expm1()).log().sum(1) + log_x - log_x.exp()
    return torch.where(left_out.any(1), log_integrand.logsumexp(1) + math.log(step), 0.0)


class ScorePolicy(_OurPolicy):
    """For the graph network and the beams alone. It explores by Gumbel noise on each logit."""

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = cast(ScoreNetwork, make_network(*self._recipe))
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), fused=True)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Return actions, values and the actions' log-probabilities."""
        logits, in_use, values = self.network.assess(obs)
        noise = 0 if deterministic else _gumbel(logits)
        scores = to_scores(logits + noise, in_use)
        return scores, values, set_log_prob(logits, in_use, scores, self._set_size)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return values, log-probabilities, and minus the logits' variance for the entropy.

        The entropy has no closed form. Unlike it, the variance still pulls once the noise decides
        nothing, so a policy that has frozen can thaw.
        """
        logits, in_use, values = self.network.assess(obs)
        variance = _variance(logits, in_use)
        return values, set_log_prob(logits, in_use, actions, self._set_size), -variance

    def predict_values(self, obs: Any) -> Tensor:
        """Return the values of states."""
        return self.network.assess(obs)[2]


class ControlPolicy(_OurPolicy):
    """For any other network and controls. It explores by adding Gaussian noise to the outputs.

    With the graph network, the beams get Gumbel noise as in `ScorePolicy`, and numbers that change
    nothing are left out of the probability, to which they would only add noise.
    """

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = cast(Any, make_network(*self._recipe))
        sizes = [math.prod(shape) for shape in self.network.layout.shapes.values()]
        self._sizes, self._is_ours = (
            torch.tensor(sizes),
            isinstance(self.network.body, ControlNetwork),
        )
        self.log_std = nn.Parameter(torch.full((len(sizes),), self.log_std_init))
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), fused=True)

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Return actions, values and the actions' log-probabilities."""
        outputs, values = self.network.assess(obs)
        noise = torch.randn_like(outputs) * self.log_std.exp().repeat_interleave(self._sizes)
        if self._is_ours and (n := self.network.n_scores):
            noise[:, :n] = _gumbel(outputs[:, :n])
        actions = self.network.squeezed(outputs if deterministic else outputs + noise)
        return actions, values[:, None], self._judge(obs, outputs, actions)[0]

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return values, log-probabilities, and a stand-in for the entropy."""
        outputs, values = self.network.assess(obs)
        return values[:, None], *self._judge(obs, outputs, actions)

    def predict_values(self, obs: Any) -> Any:
        """Return the values of states."""
        return self.network.assess(obs)[1][:, None]

    def _judge(self, obs: Any, outputs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        n, log_std = self.network.n_scores, self.log_std.repeat_interleave(self._sizes)
        scores, of_set, spread = actions[:, :n], torch.zeros(()), torch.zeros(())
        drawn = torch.cat([scores / (1 - scores.abs()).clamp(min=1e-7), actions[:, n:]], dim=1)
        heeded = torch.ones_like(actions, dtype=torch.bool)
        if self._is_ours:
            chosen = None
            if n:
                in_use = split_observation(obs).in_use > 0
                scores = torch.where(in_use, scores, -1.0)
                of_set = set_log_prob(outputs[:, :n], in_use, scores, self._set_size)
                chosen = torch.zeros_like(scores).scatter(
                    1, scores.topk(self._set_size).indices, 1.0
                )
                spread = _variance(outputs[:, :n], in_use)
            heeded = self.network.body.heeded(obs, chosen)
            heeded[:, :n] = False
        density = -(((drawn - outputs) / log_std.exp()) ** 2) / 2 - log_std
        return of_set + (density * heeded).sum(1), (log_std * heeded).sum(1) - spread


def _gumbel(logits: Tensor) -> Tensor:
    return -torch.empty_like(logits).exponential_().add(1e-20).log()


def _variance(logits: Tensor, in_use: Tensor) -> Tensor:
    share = in_use / in_use.sum(1, keepdim=True)
    return (share * (logits - (share * logits).sum(1, keepdim=True)) ** 2).sum(1)
