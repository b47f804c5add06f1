"""From a network that gives `(outputs, value)`, the user's or ours, to actions or Q-values."""

import math
from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor, nn

from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.controls import ActionLayout


class Stock(nn.Module):
    """Two layers of 64 on the flattened observation, for the outputs and again for the value."""

    def __init__(self, observation_space: Any, action_space: Any) -> None:
        super().__init__()
        is_dict = isinstance(observation_space, spaces.Dict)
        size = sum(
            math.prod(x.shape)
            for x in (observation_space.values() if is_dict else [observation_space])
        )
        self.outputs, self.value = (
            nn.Sequential(
                nn.Linear(size, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, n)
            )
            for n in (n_outputs(action_space), 1)
        )

    def forward(self, observations: Any) -> tuple[Tensor, Tensor]:
        """Return the outputs [batch, size] and the values [batch]."""
        parts = observations.values() if isinstance(observations, dict) else [observations]
        flat = torch.cat([each.reshape(len(each), -1) for each in parts], dim=1)
        flat = flat.to(next(self.parameters()).dtype)
        return self.outputs(flat) / 4, self.value(flat)[:, 0]  # Small, so that few are clipped.


class Acting(nn.Module):
    """Checks what a network gives, and turns it into the best action, or for DQN into Q-values."""

    def __init__(
        self, body: Any, name: str, observation_space: Any, action_space: Any, layout: ActionLayout
    ) -> None:
        super().__init__()
        if not isinstance(body, nn.Module):
            raise InputTypeError(f"{name} must make a torch module, not a {type(body).__name__}.")
        self.body, self.layout, self._name, self._space = body, layout, name, observation_space
        self._size, self._discrete = (
            n_outputs(action_space),
            isinstance(action_space, spaces.Discrete),
        )
        self.n_scores = layout.shapes.get("beams", (0,))[0]

    def assess(self, observations: Any) -> tuple[Tensor, Tensor]:
        """Return the network's outputs [batch, size] and values [batch]."""
        # Training flattens lone numbers and images.
        if isinstance(observations, dict):
            seen = {k: observations[k].reshape(-1, *each.shape) for k, each in self._space.items()}
        else:
            seen = observations.reshape(-1, *self._space.shape)
        batch = len(next(iter(seen.values())) if isinstance(seen, dict) else seen)
        answer = self.body(seen)
        parts = answer if isinstance(answer, tuple | list) else [answer]
        found = [tuple(getattr(each, "shape", ())) for each in parts]
        if found not in ([(batch, self._size), (batch,)], [(batch, self._size), (batch, 1)]):
            raise InputError(
                f"{self._name} must return (outputs, value), of shapes {(batch, self._size)} and "
                f"{(batch,)} for this batch, not {' and '.join(map(str, found))}."
            )
        return answer[0], answer[1].reshape(batch)

    def forward(self, observations: Any) -> Tensor:
        """Return actions [batch, size] inside the box, or Q [batch, sets]."""
        outputs, values = self.assess(observations)
        return outputs + values[:, None] if self._discrete else self.squeezed(outputs).clamp(-1, 1)

    def squeezed(self, outputs: Tensor) -> Tensor:
        """Squeeze the beams' scores into the box in their order. Clipping would make them tie."""
        scores, others = outputs[:, : self.n_scores], outputs[:, self.n_scores :]
        return torch.cat([nn.functional.softsign(scores), others], dim=1)


def n_outputs(action_space: Any) -> int:
    """Return the numbers that a network gives for an action space."""
    return int(
        action_space.n if isinstance(action_space, spaces.Discrete) else action_space.shape[0]
    )


def as_tensors(observations: Any) -> Any:
    """Return an array, or a dict of them, as tensors."""
    if isinstance(observations, dict):
        return {key: torch.as_tensor(each) for key, each in observations.items()}
    return torch.as_tensor(observations)
