"""One drop of a user's policy: as a scheduler in a cell, or in an env behind its wrappers."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from mmwave_gym.cell.cells import Cell
from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.controls import BEAMS
from mmwave_gym.envs.single import MmWaveDiscreteEnv, MmWaveEnv
from mmwave_gym.scheduling.block import Allocation
from mmwave_gym.tasks import env_id
from mmwave_lab.evaluation import signatures, spaces
from mmwave_lab.evaluation.entry import Entry, named_method
from mmwave_lab.evaluation.players import Played, World, outcome, play_cell
from mmwave_lab.evaluation.policies import is_agent, loaded
from mmwave_lab.evaluation.stock_models import StockModel

MAX_CALLS = 10_000  # of the policy in one mega block, behind a wrapper that asks bit by bit


class Style(NamedTuple):
    """The form of a policy's observations, and whether the env beneath is the discrete one."""

    form: str = "array"
    discrete: bool = False


@dataclass
class Episode:
    """A drop, or only its first `n_blocks`.

    Attributes:
        actions: Those that the policy took in the env, if only the first blocks are played.
        doubts: Reasons why the score may be wrong.
    """

    world: World
    seed: int
    n_blocks: int | None = None
    actions: list[Any] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def ready(self, entry: Entry) -> tuple[Entry, World]:
        """Return the entry with what plays this drop, and the world under its method."""
        made = signatures.built(entry.policy, self.world.under(entry.method).config)
        entry = loaded(entry.holding(made), self.world)
        return entry, self.world.under(entry.method)

    def styles(self, entry: Entry) -> Iterator[Style]:
        """Yield the ways to try, the likeliest first. Each env refuses the other's actions."""
        entry = self.ready(entry)[0]
        if signatures.as_scheduler(policy := entry.policy) is not None:
            yield Style()
            return
        space = getattr(policy, "action_space", None) if signatures.has(policy, "predict") else None
        likely = isinstance(space, gymnasium.spaces.Discrete)
        if entry.discrete is not None or (is_agent(policy) and entry.wrap is None):
            envs = [policy.discrete if entry.discrete is None else entry.discrete]
        elif entry.method.get("controls", BEAMS) != BEAMS:
            envs = [False]
        elif entry.wrap is not None:
            envs = [likely, not likely]
        else:  # Only the discrete env has masks, for a policy that asks.
            envs = [likely] if likely or getattr(space, "shape", None) else [True, False]
        yield from (Style(form, each) for form in signatures.input_forms(policy) for each in envs)

    def play(self, entry: Entry, style: Style) -> Played:
        """Play it. The policy is changed as any loop would change it."""
        given, (entry, world) = entry.policy, self.ready(entry)
        length = min(self.n_blocks or world.config.n_blocks, world.config.n_blocks)
        if (scheduler := signatures.as_scheduler(entry.policy)) is None:
            played = self._play_env(entry, world, style, length)
        elif entry.needs_env:
            raise InputError(
                "wrap, controls, an observation and a reward function need a policy that acts in "
                "an env, and this is a scheduler."
            )
        else:
            spaces.check_layers(scheduler if entry.policy is given else None, entry.method)
            (cell := Cell(world.config, world.channels)).start(self.seed)
            signatures.reset(scheduler, self.seed, None, self.doubts)
            played = play_cell(world, scheduler.schedule, cell.play, cell, length)
        return played._replace(method=named_method(entry.method))

    def _play_env(self, entry: Entry, world: World, style: Style, length: int) -> Played:
        policy = entry.policy
        beneath = (_ScoredDiscreteEnv if style.discrete else _ScoredEnv)(world, self.seed, length)
        env = _Wrapped(beneath, beneath if entry.wrap is None else entry.wrap(beneath))
        if isinstance(policy, StockModel):
            self.doubts += policy.doubts_on(world.config, entry.method)
        if is_agent(policy) and entry.wrap is None:
            spaces.check_agent(policy, world.config)
        elif signatures.has(policy, "predict"):
            spaces.check_spaces(policy, env, world.config)
        observation = env.reset(self.seed)
        if not beneath.started:
            raise InputError("wrap must wrap the env that it is given, and not make another.")
        signatures.reset(policy, self.seed, observation, self.doubts)
        masks = env.masks and (lambda: _in_form(env.masks(), style.form.replace("tensor", "array")))
        ask, start = signatures.asker(policy, masks), perf_counter()
        for _ in range(MAX_CALLS * length):
            action = _plain_action(ask(_in_form(observation, style.form)), env.action_space)
            self.actions += [action] * (self.n_blocks is not None)
            observation, ended = env.step(action)
            if beneath.played or ended:
                break
        if beneath.played is None:
            raise beneath.cut_short()
        milliseconds = 1000 * (perf_counter() - start) / length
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
        self._world = world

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
            self._world.show(self._cells)
        if isinstance(action, Allocation):
            self._beams_only = False
            self._own_precoder |= action.precoding is not None
        if self._n_played == self._length:
            delivered = self._cells.history.delivered[0]
            played = outcome(delivered, 0.0, self._length, self.drop_counts())
            self.played = played._replace(
                beams_only=self._beams_only, own_precoder=self._own_precoder
            )
        return answer

    def cut_short(self) -> InputError:
        return InputError(
            f"Its wrappers stopped after {self._n_played} of the drop's {self.config.n_blocks} "
            "mega blocks. A score needs them all, so leave out whatever ends an episode early."
        )


class _ScoredDiscreteEnv(_ScoredEnv, MmWaveDiscreteEnv):
    pass


class _Wrapped:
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
        has_masks = single.has_wrapper_attr("action_masks")
        self.masks: Any = single.get_wrapper_attr("action_masks") if has_masks else None

    def reset(self, seed: int) -> Any:
        if self._is_vector:
            self._env.seed(seed)
            return _in_form(self._env.reset(), "first")
        return self._env.reset(seed=seed)[0]

    def step(self, action: Any) -> tuple[Any, bool]:
        if self._is_vector:
            observations, _, ended, _ = self._env.step(np.asarray(action)[None])
            return _in_form(observations, "first"), ended[0]
        observation, _, terminated, truncated, _ = self._env.step(action)
        return observation, terminated or truncated


def _in_form(observation: Any, form: str) -> Any:
    if form == "array":
        return observation
    if isinstance(observation, dict):
        return {key: _in_form(each, form) for key, each in observation.items()}
    if form == "tensor":
        return sys.modules["torch"].as_tensor(observation)
    return observation[0] if form == "first" else np.asarray(observation)[None]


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
