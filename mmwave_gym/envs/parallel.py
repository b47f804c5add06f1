"""The PettingZoo face: an agent at each site."""

import copy
from typing import Any

from gymnasium.error import ResetNeeded
from gymnasium.spaces import Space

from mmwave_gym import checks
from mmwave_gym.checks import InputError, MissingExtraError
from mmwave_gym.envs.observations.observer import one_cell
from mmwave_gym.envs.single import MmWaveDiscreteEnv, MmWaveEnv

try:
    from pettingzoo import ParallelEnv
except ImportError:
    raise MissingExtraError.of("multi-agent", "parallel_env needs PettingZoo") from None

ByAgent = dict[str, Any]


class MmWaveParallelEnv(ParallelEnv):  # type: ignore[misc]
    """Agents `site_0`, `site_1`, ..., which all act at once. `parallel_env` makes one.

    Each has one cell's observation, action and `info`, but `gm_mbps` and `score` are over all UEs.

    Attributes:
        central: The same network as one Gymnasium env, whose observation is the `state()`.
    """

    def __init__(self, shared_reward: bool, discrete: bool, **options: Any) -> None:
        self._shared = checks.flag("shared_reward", shared_reward)
        self._discrete = checks.flag("discrete", discrete)
        self.central: Any = (MmWaveDiscreteEnv if self._discrete else MmWaveEnv)(**options)
        central, self.config = self.central, self.central.config
        self.metadata = central.metadata | {"name": "mmwave_v0", "is_parallelizable": True}
        self.render_mode, self.state_space = central.render_mode, central.observation_space
        self.possible_agents = [f"site_{site}" for site in range(self.config.n_sites)]
        self.agents: list[str] = []
        # A space holds a generator, so each agent has its own.
        self.observation_spaces, self.action_spaces = (
            {agent: copy.deepcopy(space) for agent in self.possible_agents}
            for space in (central.site_observation_space, central.site_action_space)
        )
        self._state: Any = None

    @property
    def np_random(self) -> Any:
        """The generator that `reset` seeds, which wrappers draw from."""
        return self.central.np_random

    @np_random.setter
    def np_random(self, generator: Any) -> None:
        self.central.np_random = generator

    @property
    def np_random_seed(self) -> Any:
        """Its seed."""
        return self.central.np_random_seed

    def observation_space(self, agent: str) -> Space[Any]:
        """Return an agent's space of observations."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        """Return an agent's space of actions."""
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        """Start a drop."""
        answer = self.central.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._split(*answer)

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Send one mega block, with an action or an `Allocation` from every agent."""
        if not (agents := self.agents):
            raise ResetNeeded("No episode is under way. Call reset() before step().")
        if not hasattr(actions, "keys") or set(actions.keys()) != set(agents):
            given = list(actions.keys()) if hasattr(actions, "keys") else type(actions).__name__
            raise InputError(f"actions must be a dict with the keys {agents}, not {given}.")
        joint = [actions[agent] for agent in agents]
        state, total, _, truncated, info = self.central.step(joint if agents[1:] else joint[0])
        own = info["site_rewards"].tolist() if agents[1:] else [total]
        rewards = {x: total if self._shared else r for x, r in zip(agents, own, strict=True)}
        observations, infos = self._split(state, info)
        self.agents = [] if truncated else agents
        ends = dict.fromkeys(agents, False), dict.fromkeys(agents, truncated)
        return observations, rewards, *ends, infos

    def state(self) -> Any:
        """Return the central observation."""
        if self._state is None:
            raise ResetNeeded("Call reset() before state().")
        return copy.deepcopy(self._state)

    def render(self) -> Any:
        """Draw the last mega block."""
        return self.central.render()

    def close(self) -> None:
        """Close the window, if there is one."""
        self.central.close()

    def _split(self, state: Any, info: dict[str, Any]) -> tuple[ByAgent, ByAgent]:
        self._state, agents = copy.deepcopy(state), self.possible_agents
        if self._discrete:
            info["action_mask"] = self.central.action_masks().astype("int8")
        if len(agents) == 1:
            return {agents[0]: state}, {agents[0]: info}
        whole = {name: info.pop(name) for name in ("gm_mbps", "score")}
        info["site_reward"] = info.pop("site_rewards")
        return (
            {agent: one_cell(state, site) for site, agent in enumerate(agents)},
            {x: {key: info[key][site] for key in info} | whole for site, x in enumerate(agents)},
        )
