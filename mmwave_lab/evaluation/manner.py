"""How a user's policy plays one drop: as a scheduler in a cell, or in one of the two envs."""

import inspect
import types
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from mmwave_gym.cell.cells import Cell
from mmwave_gym.config import Config
from mmwave_gym.envs.single import MmWaveDiscreteEnv, MmWaveEnv
from mmwave_gym.scheduling.block import MegaBlock
from mmwave_lab.evaluation import actors, calls, stock_models
from mmwave_lab.evaluation.memory import seeded
from mmwave_lab.evaluation.players import Played, World, outcome, play_cell


class Manner(NamedTuple):
    """The way to call a policy.

    Attributes:
        form: Of its observations, from `actors.input_forms`. None for a scheduler.
        discrete: Whether it plays the discrete env.
    """

    form: str | None = None
    discrete: bool = False

    def play(
        self, policy: Any, world: World, seed: int, n_blocks: int | None = None
    ) -> tuple[Played, list[Any]]:
        """Play a drop, or only its first `n_blocks`. Those also give the actions in the env."""
        length = min(n_blocks or world.config.n_blocks, world.config.n_blocks)
        with seeded(seed):
            if self.form is None:
                scheduler, cell = make_ready(policy, world.config), Cell(*world)
                cell.start(seed)
                calls.reset(scheduler, seed)
                return play_cell(scheduler.schedule, cell.play, cell, length), []
            env, act, observation = self._begin(policy, world, seed)
            actions, delivered, start = [], np.zeros(world.config.n_ues), perf_counter()
            for _ in range(length):
                observation, *_, info = env.step(action := act(observation))
                delivered += info["throughput"]
                actions += [action] * (n_blocks is not None)
            return outcome(delivered, perf_counter() - start, length, env.drop_counts()), actions

    def first_action(self, policy: Any, world: World, seed: int) -> Any:
        """Return the policy's answer to a drop's first observation."""
        with seeded(seed):
            _, act, observation = self._begin(policy, world, seed)
            return act(observation)

    def _begin(self, policy: Any, world: World, seed: int) -> tuple[Any, actors.Actor, Any]:
        ready = make_ready(policy, world.config)
        env = (MmWaveDiscreteEnv if self.discrete else MmWaveEnv)(**world.env_options())
        observation = env.reset(seed=seed)[0]
        calls.reset(ready, seed, observation)
        return env, actors.make_actor(ready, str(self.form), env), observation


def find_manner(policy: Any, world: World, seed: int, forget: Callable[[], object]) -> Manner:
    """Return the first way in which the policy gives an action. `forget` clears its memory."""
    with seeded(seed):
        ready = make_ready(policy, world.config)
    if calls.has(ready, "schedule"):
        return Manner()
    forms, discrete = actors.input_forms(ready), None
    if actors.is_agent(ready):
        discrete = actors.check_agent(ready, world.config)
    elif calls.has(ready, "predict"):
        discrete = actors.check_spaces(ready, world.config)
    failures = []
    for form in forms:
        # The two envs show the same, and only the discrete one has masks for a policy that asks.
        manner = Manner(form, discrete is not False)
        try:
            if discrete is None:
                forget()
                manner = Manner(
                    form, actors.is_set_number(manner.first_action(policy, world, seed))
                )
            forget()
            manner.play(policy, world, seed, n_blocks=1)
        except Exception as error:
            failures.append(error)
        else:
            return manner
    raise failures[0]


def unbound(policy: Any) -> Any:
    """Return the owner of `model.predict` or `scheduler.schedule`, and anything else as it is."""
    is_main = inspect.ismethod(policy) and policy.__name__ in ("predict", "schedule")
    return policy.__self__ if is_main else policy


def make_ready(policy: Any, config: Config) -> Any:
    """Return what plays one drop. A factory makes it anew."""
    policy = unbound(calls.build(policy, config) if calls.is_factory(policy) else policy)
    if inspect.isfunction(policy.func if isinstance(policy, partial) else policy):
        found = calls.parameters(policy)
        if found and calls.is_for(found[0], "(mega_)?block", MegaBlock):
            return types.SimpleNamespace(schedule=policy)
    return stock_models.from_live(policy, config)
