"""Playing a user's own policy so that every drop, in every process, gets it as it was passed."""

import os
import sys
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from agents.runs import Run
from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats
from mmwave_lab.evaluation import calls
from mmwave_lab.evaluation.actors import is_agent
from mmwave_lab.evaluation.manner import Manner, find_manner, make_ready
from mmwave_lab.evaluation.memory import Memory, seeded
from mmwave_lab.evaluation.players import Declined, Played, World
from mmwave_lab.evaluation.sources import InFile, InModule, Source

TRIAL_BLOCKS = 5

# A worker opens and tries a policy once, and keeps it for the tasks that follow.
_kept: dict[str, "OwnPlayer | Declined"] = {}
_MAX_KEPT = 4


class OwnPlayer:
    """A user's scheduler, function or model, or a factory of one. `check` finds out which."""

    batch = 4
    achievable = True

    def __init__(self, source: Source, label: str) -> None:
        self._source, self._label = source, label
        self._token, self._surroundings = uuid.uuid4().hex, (Path.cwd(), list(sys.path))
        self._is_copy = self._played_here = self._grew = False
        self._manner, self._trial_seed = Manner(), 0
        self._trial: Floats | None = None  # what it did in the caller, if it does so every time

    def check(self, world: World, seeds: Sequence[int]) -> None:
        """Find out how the policy is called, and try the start of a drop twice."""
        self._trial_seed = seeds[0]
        with self._opened() as (policy, memory):
            with calls.explaining_guess(policy):
                self._manner = find_manner(policy, world, seeds[0], memory.restore)
                first, again = (self._try(policy, memory, world) for _ in range(2))
            if np.array_equal(first, again):
                self._trial = first
            elif memory.stuck:
                raise InputError(
                    f"It keeps memory in a {type(memory.stuck[0]).__name__}, which cannot go back "
                    "to its start for each drop. Make that in a reset(), or pass a class."
                )
            else:
                warnings.warn(
                    f"{self._label} plays the same drop differently each time. It draws unseeded "
                    "random numbers, or keeps memory where we cannot clear it. In that case drops "
                    "affect each other, and its score is wrong. Start both anew in a reset(seed).",
                    stacklevel=3,
                )

    def play(self, world: World, seeds: Sequence[int]) -> list[Played] | Declined:
        """Play drops. A worker declines unless the policy does there what it did in the caller."""
        player = self._in_worker(world) if self._is_copy else self
        if isinstance(player, Declined):
            return player
        self._played_here, outcomes = True, []
        with player._opened() as (policy, memory):
            for seed in seeds:
                outcomes.append(self._manner.play(policy, world, seed)[0])
                self._grew |= memory.restore() and not calls.has(policy, "reset")
        return outcomes

    def finish(self, world: World, seeds: Sequence[int], played: Sequence[Played]) -> None:
        """Let a policy that takes notes keep them, such as a log that its owner will read.

        Clearing its memory has also cleared those. So it plays again without that, and is left as
        it then is, provided that its notes change no score.
        """
        if not self._played_here or isinstance(self._source, InFile):
            return
        with self._source.opened() as policy:
            memory = self._memory(policy)
            if not (self._grew or self._piles_up(policy, memory, world)):
                return
            for seed, before in zip(seeds, played, strict=True):
                again = self._manner.play(policy, world, seed)[0].throughput
                if self._trial is not None and not np.array_equal(again, before.throughput):
                    memory.restore()
                    return

    def origins(self, world: World) -> list[tuple[Run, Path]]:
        """Return the runs of our agents that the policy holds."""
        with self._opened() as (policy, _), seeded(self._trial_seed):
            things = self._memory(make_ready(policy, world.config)).things
            return [each.origin for each in things if is_agent(each) and each.origin]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_is_copy": True}

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, Memory]]:
        with self._source.opened() as policy, named(self._label):
            memory = self._memory(policy)
            try:
                yield policy, memory
            finally:
                memory.restore()

    def _memory(self, policy: Any) -> Memory:
        # No library has our kind of scheduler, so the package of one is the user's own.
        homes = [str(getattr(policy, "__module__", ""))] * calls.has(policy, "schedule")
        homes += [self._source.module] if isinstance(self._source, InModule) else []
        return Memory(policy, {home.partition(".")[0] for home in homes})

    def _try(self, policy: Any, memory: Memory, world: World) -> Floats:
        """Return all that the policy does at the start of the first drop, as one array."""
        memory.restore()
        played, actions = self._manner.play(policy, world, self._trial_seed, TRIAL_BLOCKS)
        return np.concatenate([played.throughput, *map(np.ravel, actions)])

    def _piles_up(self, policy: Any, memory: Memory, world: World) -> bool:
        """Whether the policy holds something else after a drop if others came before it."""
        held, seed = [], self._trial_seed
        for seeds in ([seed], [seed + 1, seed]):
            for each in seeds:
                self._manner.play(policy, world, each, TRIAL_BLOCKS)
            held.append(self._memory(policy).values())
        memory.restore()
        return held[0] != held[1]

    def _in_worker(self, world: World) -> "OwnPlayer | Declined":
        # Workers outlive a call, so theirs may be the folder and the path of an earlier one.
        folder, path = self._surroundings
        with suppress(OSError):
            os.chdir(folder)
        sys.path[:] = dict.fromkeys([*path, *sys.path])
        if self._token not in _kept:
            while len(_kept) >= _MAX_KEPT:
                del _kept[next(iter(_kept))]
            reason = self._obstacle(world)
            _kept[self._token] = self if reason is None else Declined(self._label, reason)
        return _kept[self._token]

    def _obstacle(self, world: World) -> str | None:
        """Return why this process cannot play the policy as the caller does, if it cannot."""
        try:
            with self._opened() as (policy, memory):
                trial = self._try(policy, memory, world)
            same = self._trial is None or np.allclose(trial, self._trial)
        except Exception as error:
            return str(error).partition("\n")[0].rstrip(".")
        return None if same else "it acts differently there"


@contextmanager
def named(label: str) -> Iterator[None]:
    """Say which policy a refusal is about."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith(f"{label} "):
            error.args = (f"{label}: {error}",)
        raise
