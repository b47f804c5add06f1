"""One drop of a user's policy: as a scheduler in a cell, or in an env behind its wrappers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.controls import BEAMS
from mmwave_gym.envs.single import MmWaveDiscreteEnv, MmWaveEnv
from mmwave_gym.scheduling.block import Allocation
from mmwave_gym.tasks import env_id
from mmwave_lab.playing.method import named_method
from mmwave_lab.playing.metrics import Meter
from mmwave_lab.playing.players import (
    Played,
    cell_for,
    outcome,
    play_cell,
    seeds_of_sites,
    site_by_site,
)
from mmwave_lab.playing.world import World
from mmwave_lab.policies import signatures, spaces
from mmwave_lab.policies.adapters import adapter_for, in_form
from mmwave_lab.policies.entry import Entry
from mmwave_lab.policies.naming import is_agent, loaded
from mmwave_lab.policies.stock_models import StockModel

MAX_CALLS = 10_000  # of the policy in one mega block, behind a wrapper that asks bit by bit


class CallingForm(NamedTuple):
    """The form of a policy's observations, and whether the env beneath is the discrete one."""

    form: str = "array"
    discrete: bool = False


@dataclass
class Episode:
    """A drop, or only its first `n_blocks`.

    Attributes:
        actions: Those that the policy took in the env, if only the first blocks are played.
        caveats: Reasons why the score may be wrong.
    """

    world: World
    seed: int
    n_blocks: int | None = None
    actions: list[Any] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)

    def ready(self, entry: Entry) -> tuple[Entry, World]:
        """Return the entry with what plays this drop, and the world under its method."""
        made = signatures.built(entry.policy, self.world.under(entry.method).config)
        entry = loaded(entry.holding(made), self.world)
        return entry, self.world.under(entry.method)

    def callings(self, entry: Entry) -> Iterator[CallingForm]:
        """Yield the ways to try, the likeliest first. Each env refuses the other's actions."""
        entry = self.ready(entry)[0]
        if signatures.as_scheduler(policy := entry.policy) is not None:
            yield CallingForm()
            return
        space = getattr(policy, "action_space", None) if signatures.has(policy, "predict") else None
        likely = isinstance(space, gymnasium.spaces.Discrete | gymnasium.spaces.MultiDiscrete)
        likely &= self.world.config.n_sites > 1 or isinstance(space, gymnasium.spaces.Discrete)
        if entry.discrete is not None or (is_agent(policy) and entry.wrap is None):
            envs = [policy.discrete if entry.discrete is None else entry.discrete]
        elif entry.method.get("controls", BEAMS) != BEAMS:
            envs = [False]
        elif entry.wrap is not None:
            envs = [likely, not likely]
        else:  # Only the discrete env has masks, for a policy that asks.
            envs = [likely] if likely or getattr(space, "shape", None) else [True, False]
        yield from (
            CallingForm(form, each) for form in signatures.input_forms(policy) for each in envs
        )

    def play(self, entry: Entry, calling: CallingForm, copy: Callable[[], Entry]) -> Played:
        """Play it. The policy is changed as any loop would change it. Other sites get a `copy`."""
        given, (entry, world) = entry.policy, self.ready(entry)
        length = min(self.n_blocks or world.config.n_blocks, world.config.n_blocks)
        if (scheduler := signatures.as_scheduler(entry.policy)) is None:
            played = self._play_env(entry, world, calling, length, copy)
        elif entry.needs_env:
            raise InputError(
                "wrap, controls, an observation and a reward function need a policy that acts in "
                "an env, and this is a scheduler."
            )
        else:
            spaces.check_layers(scheduler if entry.policy is given else None, entry.method)
            played = self._play_cell(entry, world, length, copy)
        return played._replace(method=named_method(entry.method))

    def _team(self, entry: Entry, copy: Callable[[], Entry], size: int) -> list[tuple[Any, int]]:
        """Return a policy and a seed for each that decides."""
        policies = [entry.policy, *(self.ready(copy())[0].policy for _ in range(size - 1))]
        return list(zip(policies, seeds_of_sites(self.seed, size), strict=True))

    def _play_cell(
        self, entry: Entry, world: World, length: int, copy: Callable[[], Entry]
    ) -> Played:
        policy, n_sites = entry.policy, world.config.n_sites
        is_central = signatures.has(policy, "schedule_sites")
        is_central &= n_sites > 1 or not signatures.has(policy, "schedule")
        if entry.central and n_sites > 1 and not is_central:
            raise InputError(
                "With central=True, a scheduler needs schedule_sites(blocks), which returns an "
                "Allocation for each site."
            )
        (cell := cell_for(world)).start(self.seed)
        schedulers = []
        for each, seed in self._team(entry, copy, 1 if is_central else n_sites):
            schedulers.append(signatures.as_scheduler(each))
            signatures.reset(schedulers[-1], seed, None, self.caveats)
        decide = policy.schedule_sites if is_central else site_by_site(schedulers)
        return play_cell(world, decide, cell.play_sites, cell, length)

    def _play_env(
        self,
        entry: Entry,
        world: World,
        calling: CallingForm,
        length: int,
        copy: Callable[[], Entry],
    ) -> Played:
        policy = entry.policy
        beneath = (_ScoredDiscreteEnv if calling.discrete else _ScoredEnv)(world, self.seed, length)
        env = adapter_for(entry, beneath)
        if isinstance(policy, StockModel):
            self.caveats += policy.caveats_on(world.config, entry.method)
        if is_agent(policy) and entry.wrap is None:
            spaces.check_agent(policy, world.config)
        elif signatures.has(policy, "predict"):
            spaces.check_spaces(policy, env, world.config)
        observations = env.reset(self.seed)
        if not beneath.started:
            raise InputError("wrap must wrap the env that it is given, and not make another.")
        askers, form = [], calling.form.replace("tensor", "array")
        for place, (each, seed) in enumerate(self._team(entry, copy, len(observations))):
            signatures.reset(each, seed, observations[place], self.caveats)
            masks = env.masks and (lambda place=place: in_form(env.masks(place), form))
            askers.append(signatures.asker(each, masks))
        start = perf_counter()
        for _ in range(MAX_CALLS * length):
            actions = [
                _plain_action(ask(in_form(seen, calling.form)), env.action_space)
                for ask, seen in zip(askers, observations, strict=True)
            ]
            self.actions += actions * (self.n_blocks is not None)
            observations, ended = env.step(actions)
            if beneath.played or ended:
                break
        if beneath.played is None:
            raise beneath.cut_short()
        milliseconds = 1000 * (perf_counter() - start - beneath.meter.seconds) / length
        return beneath.played._replace(ms_per_block=milliseconds)


class _ScoredEnv(MmWaveEnv):
    """Plays one drop whatever seed it is given, and keeps the score where no wrapper changes it."""

    def __init__(self, world: World, seed: int, length: int) -> None:
        super().__init__(**world.env_options())
        known = gymnasium.spec(env_id("paper", discrete=self._discrete))
        self.spec = replace(known, kwargs=world.env_options())
        self.action_space.seed(seed)
        self._seed, self._length, self._n_played, self.started = seed, length, 0, False
        self._beams_only, self._own_precoder = self.controls == BEAMS, False
        self.played: Played | None = None
        self._world, self.meter = world, Meter(world)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        if self._n_played and self.played is None:
            raise self.cut_short()
        self.started = True
        answer = super().reset(seed=self._seed, options=options)
        if self.played is None:
            self._world.show(self._cells)
        return answer

    def step(self, action: Any) -> Any:
        answer = super().step(action)
        self._n_played += 1
        if self.played is None:
            self.meter.read(self._cells)
            self._world.show(self._cells)
        for each in action if isinstance(action, list | tuple) else [action]:
            if isinstance(each, Allocation):
                self._beams_only = False
                self._own_precoder |= each.precoding is not None
        if self._n_played == self._length:
            delivered = self._cells.history.delivered
            played = outcome(delivered, 0.0, self._length, self.drop_counts())
            self.played = played._replace(
                beams_only=self._beams_only, own_precoder=self._own_precoder, **self.meter.found()
            )
        return answer

    def cut_short(self) -> InputError:
        return InputError(
            f"Its wrappers stopped after {self._n_played} of the drop's {self.config.n_blocks} "
            "mega blocks. A score needs them all, so leave out whatever ends an episode early."
        )


class _ScoredDiscreteEnv(_ScoredEnv, MmWaveDiscreteEnv):
    pass


def _plain_action(action: Any, space: Any) -> Any:
    """Return an action as an array, without a batch axis. The env refuses what is no action."""
    if signatures.has(action, "detach"):
        action = action.detach().cpu()
    if space.shape is None:  # A wrapper's own Dict or Tuple.
        return action
    try:
        array = np.asarray(action).copy()
    except (TypeError, ValueError, RuntimeError):
        if isinstance(action, tuple):
            raise InputTypeError(
                f"It returned {len(action)} things. Return the action alone, as in predict(...)[0]."
            ) from None
        return action
    if array.dtype.kind not in "fiub":
        return action
    while array.ndim > len(space.shape) and len(array) == 1:
        array = array[0]
    return array[()]
