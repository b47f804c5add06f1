"""What an agent decides, sees and learns from, and how a run records the user's code for that."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Space, flatten
from torch import nn

from agents.runs.own_code import record_of, recorded_code, warn_if_changed
from agents.runs.record import Run
from agents.settings import Settings
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.config import Config
from mmwave_gym.controls import BEAMS, check_controls
from mmwave_gym.envs.observations.layout import built_in_space, check_observation
from mmwave_gym.envs.options import Channels
from mmwave_gym.envs.single import MmWaveEnv
from mmwave_gym.importing.channel_set import open_channels
from mmwave_gym.seeds import TRAINING
from mmwave_gym.user_code.code import Code, as_code, name_of

ROLES = ("observation", "network", "reward")
TO_ACT = ROLES[:2]


@dataclass(frozen=True)
class Design:
    """An agent's controls and observation, and any network or reward of the user's."""

    controls: tuple[str, ...] = BEAMS
    observation: str | Code = "slots"
    network: Code | None = None
    reward: Code | None = None

    @classmethod
    def of(cls, controls: Any = None, observation: Any = None, **code: Any) -> "Design":
        """Check what a user gave, and load what it names. None stands for the default."""
        if isinstance(code.get("network"), nn.Module):
            raise InputTypeError(
                "network must be the module's class, which we make, not an object."
            )
        return cls(
            BEAMS if controls is None else check_controls(controls),
            check_observation("slots" if observation is None else observation),
            **{role: as_code(role, each) for role, each in code.items() if each is not None},
        )

    @classmethod
    def of_run(cls, run: Run, folder: Path, given: dict[str, Any], trust_code: bool) -> "Design":
        """Return a run's design. The roles in `given` that are None come from its files."""
        found = dict(given)
        for role in (role for role in given if given[role] is None and role in run.code):
            found[role] = recorded_code(role, run.code[role], folder, trust_code)
        design = cls.of(run.controls, found.pop("observation") or run.observation, **found)
        for role, code in design.code.items():
            warn_if_changed(run.code.get(role), code, role, folder)
        now = design.sample(run.config) if run.sample and not run.channels else None
        if now is not None and run.sample and not math.isclose(now, run.sample, rel_tol=1e-4):
            warnings.warn(
                f"{design.observation} gives other numbers than when {folder} was trained. If it "
                "reads a setting, give that the value that it had.",
                stacklevel=3,
            )
        return design

    @property
    def code(self) -> dict[str, Code]:
        """The user's own parts, by role."""
        parts = {role: getattr(self, role) for role in ROLES}
        return {role: each for role, each in parts.items() if isinstance(each, Code)}

    @property
    def is_plain(self) -> bool:
        """Whether it chooses beams from the default observation, with a network of ours."""
        return (self.controls, self.observation, self.network) == (BEAMS, "slots", None)

    @property
    def has_graph(self) -> bool:
        """Whether our own networks can serve it."""
        return not self.code.keys() & set(TO_ACT)

    def policy_for(self, settings: Settings) -> str:
        """Return the network that `settings.policy` means here."""
        can_stage = self.observation in ("links", "channel") and not settings.discrete
        if not self.has_graph:
            return "mlp"
        if settings.policy == "auto":
            return "staged" if can_stage and self.observation == "links" else "graph"
        if settings.policy == "staged" and not can_stage:
            raise InputError(
                "policy 'staged' needs PPO or evolution strategies, and the observation links or "
                f"channel, not {settings.algorithm} with {self.observation}."
            )
        return settings.policy

    def env_options(self) -> dict[str, Any]:
        """Return the arguments that its env needs, beside the defaults."""
        options = {"controls": self.controls, "observation": self.observation}
        return {name: value for name, value in options.items() if value not in (BEAMS, "slots")}

    def training_options(self) -> dict[str, Any]:
        """Return those, and the user's reward if there is one."""
        return self.env_options() | ({"reward": self.reward} if self.reward else {})

    def observation_space(self, config: Config, channels: Channels) -> Space[Any]:
        """Return the space of its observations in a cell."""
        if isinstance(self.observation, str):
            return built_in_space(self.observation, config)
        part = None if channels is None else open_channels(channels).part(None)
        split = None if part is None else "all"
        env = MmWaveEnv(config=config, channels=part, split=split, observation=self.observation)
        return env.observation_space

    def sample(self, config: Config) -> float | None:
        """Sum up a user's observation of one fixed mega block, by which a change can be told."""
        if isinstance(self.observation, str):
            return None
        env = MmWaveEnv(config=config, observation=self.observation)
        env.reset(seed=TRAINING.start)
        seen = flatten(env.observation_space, env.step(env.view().coefficient[0])[0])
        numbers = np.asarray(seen, float)
        if not np.isfinite(numbers).all():
            raise InputError(f"{self.observation} must be finite for a network, and is not.")
        return float(np.arctan(numbers) @ np.linspace(1, 2, len(numbers)))

    def record(self, config: Config, is_imported: bool) -> dict[str, Any]:
        """Return its fields of a `Run`."""
        return {
            "controls": self.controls,
            "observation": name_of(self.observation),
            "code": {role: record_of(each) for role, each in self.code.items()},
            "sample": None if is_imported else self.sample(config),
        }
