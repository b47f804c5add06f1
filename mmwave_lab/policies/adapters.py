"""How a user's policy meets the single env: as a whole behind any wrappers, or site by site.

Both adapters give a list of observations and take a list of actions: one for each that decides.
"""

import sys
from typing import Any

import gymnasium
import numpy as np

from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.envs.observations.observer import one_cell
from mmwave_gym.envs.single import MmWaveEnv
from mmwave_lab.policies import signatures
from mmwave_lab.policies.entry import Entry


class WholeEnv:
    """The outermost wrapper, of Gymnasium or of Stable-Baselines3, as one kind of thing."""

    def __init__(self, beneath: MmWaveEnv, env: Any) -> None:
        self._env, self._is_vector = env, signatures.has(env, "env_method")
        if not (env.num_envs == 1 if self._is_vector else isinstance(env, gymnasium.Env)):
            raise InputTypeError(
                "wrap must return a Gymnasium env, or a DummyVecEnv of one with any wrappers, not "
                f"{type(env).__name__}."
            )
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.beneath = beneath.action_space
        single = env.unwrapped.envs[0] if self._is_vector else env
        self.masks: Any = None
        if single.has_wrapper_attr("action_masks"):
            self.masks = lambda _: single.get_wrapper_attr("action_masks")()

    def reset(self, seed: int) -> list[Any]:
        """Begin the drop."""
        if self._is_vector:
            self._env.seed(seed)
            return [in_form(self._env.reset(), "first")]
        return [self._env.reset(seed=seed)[0]]

    def step(self, actions: list[Any]) -> tuple[list[Any], bool]:
        """Return the next observations, and whether the episode has ended."""
        if self._is_vector:
            observations, _, ended, _ = self._env.step(np.asarray(actions[0])[None])
            return [in_form(observations, "first")], ended[0]
        observation, _, terminated, truncated, _ = self._env.step(actions[0])
        return [observation], terminated or truncated


class SiteBySite:
    """A network, as each site's copy of a policy sees it."""

    def __init__(self, env: Any) -> None:
        self._env, self.observation_space = env, env.site_observation_space
        self.action_space = self.beneath = env.site_action_space
        self.masks: Any = None
        if signatures.has(env, "action_masks"):
            self.masks = lambda site: env.action_masks()[site]

    def reset(self, seed: int) -> list[Any]:
        """Begin the drop."""
        return self._split(self._env.reset(seed=seed)[0])

    def step(self, actions: list[Any]) -> tuple[list[Any], bool]:
        """Return the next observations, and whether the episode has ended."""
        space, shapes = self.action_space, {getattr(each, "shape", None) for each in actions}
        if wrong := shapes - {space.shape, None}:
            raise InputError(
                f"A site's action must have shape {space.shape}, not {wrong.pop()}. If the policy "
                "acts for all sites, pass mmwave_lab.Entry(policy, central=True)."
            )
        observation, _, _, truncated, _ = self._env.step(actions)
        return self._split(observation), truncated

    def _split(self, observation: Any) -> list[Any]:
        return [one_cell(observation, site) for site in range(self._env.config.n_sites)]


def adapter_for(entry: Entry, env: MmWaveEnv) -> WholeEnv | SiteBySite:
    """Return the adapter that an entry's policy plays."""
    space = getattr(entry.policy, "action_space", None)
    has_central_spaces = getattr(space, "shape", None) == env.action_space.shape and isinstance(
        space, type(env.action_space)
    )
    if env.config.n_sites == 1 or entry.central or has_central_spaces:
        return WholeEnv(env, env if entry.wrap is None else entry.wrap(env))
    if entry.wrap is not None:
        raise InputError(
            "With several sites, wrap needs central=True, since a site has no env of its own. To "
            "change what each site sees, give the Entry an observation function."
        )
    return SiteBySite(env)


def in_form(observation: Any, form: str) -> Any:
    """Return an observation as an "array", a "tensor", a "batch" of one, or a batch's "first"."""
    if form == "array":
        return observation
    if isinstance(observation, dict):
        return {key: in_form(each, form) for key, each in observation.items()}
    if form == "tensor":
        return sys.modules["torch"].as_tensor(observation)
    return observation[0] if form == "first" else np.asarray(observation)[None]
