"""Playing a user's own policy. Every drop, in every process, gets a copy of it as it was passed."""

import os
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mmwave_gym.checks import InputError
from mmwave_gym.user_code.errors import blamed, in_full
from mmwave_gym.user_code.identity import Identity, identity
from mmwave_gym.user_code.origin import is_users
from mmwave_gym.user_code.source import Source
from mmwave_lab.playing.players import Declined, Played, Player, seeded
from mmwave_lab.playing.world import World
from mmwave_lab.policies import signatures
from mmwave_lab.policies.copies import Template
from mmwave_lab.policies.entry import Entry
from mmwave_lab.policies.episode import CallingForm, Episode
from mmwave_lab.policies.naming import loaded, members
from mmwave_lab.policies.stock_models import StockModel

TRIAL_BLOCKS = 5
# The global generators and the table of modules belong to the whole process.
ONE_AT_A_TIME = threading.RLock()
# A worker opens and tries a policy once, and keeps it for the tasks that follow.
_kept: dict[str, "OwnPlayer | Declined"] = {}
_MAX_KEPT = 4


class OwnPlayer(Player):
    """A user's scheduler, function or model, or a factory of one.

    Args:
        given: Its policy is the object itself, or a `Source`.
        place: Which member is meant, where the source names a group.
    """

    batch = 4
    achievable = True

    def __init__(self, given: Entry, place: int, label: str) -> None:
        self._given: Any = given
        self._place, self._label, self._calling = place, label, CallingForm()
        self._token, self._surroundings = uuid.uuid4().hex, (Path.cwd(), list(sys.path))
        self._trial: tuple[int, Any] | None = None  # a seed, and how it begins if always alike
        self._template: Any = None
        self._played_here, self._copies_classes, self._code = False, True, ""

    def check(self, world: World, seeds: Sequence[int]) -> None:
        """Find the way to call the policy, and try the start of a drop twice."""
        with self._opened(world) as entry:
            try:
                caveats = self._find_calling(world, seeds[0])
            except pickle.PicklingError:  # To pickle its own objects, it needs the real classes.
                self._copies_classes = False
                self._template = Template(entry, self._packages, classes=False)
                caveats = self._find_calling(world, seeds[0])
            if self._template.shared and self._template.shared[0] is entry:
                caveats.append("It cannot be copied, so all drops play the one object.")
            for caveat in dict.fromkeys(caveats):
                warnings.warn(f"{self._label}: {caveat}", stacklevel=4)
            self._code = identity(entry, self._packages).code
            first, again = (self._try(world, seeds[0]) for _ in range(2))
            if self._template.shared and np.array_equal(first, again):
                # Memory that goes round in just so many steps shows after one step more.
                self._play(Episode(world, seeds[0], 1))
                again = self._try(world, seeds[0])
            if np.array_equal(first, again):
                self._trial = seeds[0], first
            else:
                self._complain()

    def play(self, world: World, seeds: Sequence[int]) -> list[Played] | Declined:
        """Play drops. A worker declines unless the policy does there what it did in the caller."""
        is_worker = self._template is None
        player = self._in_worker(world) if is_worker else self
        if isinstance(player, Declined):
            return player
        self._played_here = True
        with player._opened(world):
            played = [player._play(Episode(world, seed)) for seed in seeds]
            if is_worker and not player._begins_as_tried(world):
                return Declined(self._label, "it acts differently there")
        return played

    def finish(self, world: World, played: dict[int, Played], keep_notes: bool) -> None:
        """Check that no drop has affected another, and let a policy have its notes."""
        with self._opened(world) as entry:
            is_stock = isinstance(entry.policy, StockModel) and not entry.wrap
            if is_stock or not (self._trial and self._played_here):
                return

            def repeats(seed: int, entry: Any = None) -> bool:
                again = self._play(Episode(world, seed), entry)
                return np.array_equal(again.throughput, played[seed].throughput)

            # Memory that outlives a copy shows here, if it has come to matter in any drop.
            if not repeats(min(played)):
                self._complain()
            # Notes such as a log were taken by copies. So the original plays too, once a copy that
            # plays all drops has shown that they change no score.
            is_held = not (isinstance(source := self._given.policy, Source) and source.path)
            keep_notes &= is_held and self._template.copy() is not entry
            if keep_notes and self._takes_notes(world, entry, min(played)):
                one = self._template.copy()
                if all(repeats(seed, one) for seed in played):
                    for seed in played:
                        self._play(Episode(world, seed), entry)

    def agents(self, world: World) -> list[Any]:
        """Return those of our agents that the policy holds, once it is built."""
        with self._opened(world), seeded(0):
            return Template(Episode(world, 0).ready(self._template.copy())[0]).agents

    def identity(self, world: World) -> str | None:
        """Return what tells it from any other policy, if that can be told."""
        with self._opened(world) as entry:
            return identity(entry, self._packages).text

    def __getstate__(self) -> dict[str, Any]:
        if not isinstance(self._given.policy, Source):
            sent = self._template
        elif (sent := vars(self).get("_sent")) is None:
            sent = self._sent = Template(self._given)
        return vars(self) | {"_given": sent, "_template": None, "_entry": None, "_sent": None}

    @contextmanager
    def _opened(self, world: World) -> Iterator[Entry]:
        """Yield the original, in the surroundings that it needs."""
        source = self._given.policy
        surroundings = source.opened() if isinstance(source, Source) else nullcontext(source)
        with ONE_AT_A_TIME, blamed(self._label), surroundings as found:
            if self._template is None:
                self._entry = loaded(members(self._given.holding(found))[self._place], world)
                # No library has our kind of scheduler, so the package of one is the user's own.
                homes = [getattr(found, "__module__", "")] * signatures.is_scheduler(found)
                homes += [source.home] if isinstance(source, Source) else []
                self._packages = {str(home).partition(".")[0] for home in homes}
                self._template = Template(self._entry, self._packages, self._copies_classes)
            yield self._entry

    def _play(
        self, episode: Episode, entry: Any = None, calling: CallingForm | None = None
    ) -> Played:
        """Play a new copy, or `entry`. The user's modules that it imports are forgotten again."""
        before, copy = set(sys.modules), self._template.copy
        try:
            with seeded(episode.seed):
                return episode.play(entry or copy(), calling or self._calling, copy)
        finally:
            for name in [*filter(is_users, set(sys.modules) - before)]:
                del sys.modules[name]

    def _find_calling(self, world: World, seed: int) -> list[str]:
        """Keep the first way in which the policy plays a mega block, and return its caveats."""
        with seeded(seed):
            callings = list(Episode(world, seed).callings(self._template.copy()))
        failures: list[tuple[bool, CallingForm, Exception]] = []
        for calling in callings:
            try:
                self._play(episode := Episode(world, seed, 1), calling=calling)
            except Exception as error:
                # It is no news that an env refuses the other's actions, or torch an array.
                numbered = [isinstance(action, np.integer) for action in episode.actions[:1]]
                is_noise = numbered == [not calling.discrete] and self._entry.wrap is None
                is_noise |= callings[-1].form == "tensor" != calling.form and not episode.actions
                failures.append((is_noise, calling, error))
            else:
                self._calling = calling
                return episode.caveats
        (_, _, first), *others = sorted(failures, key=lambda failure: failure[0])
        seen = {in_full(first)}
        for is_noise, calling, other in others:
            if not is_noise and (text := in_full(other)) not in seen:
                env = "discrete env" if calling.discrete else "env of scores"
                first.add_note(
                    f"Tried in the {env}, with the observation as {calling.form}: {text}"
                )
                seen.add(text)
        raise first

    def _try(self, world: World, seed: int) -> Any:
        """Return all that the policy does at the start of a drop, as one array."""
        played = self._play(episode := Episode(world, seed, TRIAL_BLOCKS))
        actions = [each for each in episode.actions if isinstance(each, np.ndarray | np.generic)]
        return np.concatenate([played.throughput, *map(np.ravel, actions)])

    def _begins_as_tried(self, world: World) -> bool:
        return not self._trial or np.allclose(self._try(world, self._trial[0]), self._trial[1])

    def _complain(self) -> None:
        if stuck := [x for x in self._template.shared if hasattr(type(x), "gi_frame")]:
            raise InputError(
                f"It keeps memory in a {type(stuck[0]).__name__}, which cannot be copied for each "
                "drop. Make that in a reset(), or pass a class."
            )
        suspect = "".join(f", such as its {type(x).__name__}" for x in self._template.shared[:1])
        warnings.warn(
            f"{self._label} plays the same drop differently each time. It draws unseeded random "
            f"numbers, or keeps memory where we cannot copy it{suspect}. In that case drops affect "
            "each other, and its score is wrong. Start both anew in a reset(seed).",
            stacklevel=5,
        )

    def _takes_notes(self, world: World, entry: Entry, seed: int) -> bool:
        """Whether what the policy holds piles up from drop to drop, or grows with no reset."""

        def after(*episodes: Episode) -> Identity:
            copy = self._template.copy()
            for episode in episodes:
                self._play(episode, copy)
            return identity(copy, self._packages)

        if (one := after(Episode(world, seed))) == after():
            return False
        if (
            not signatures.has(entry.policy, "reset")
            and one.size > after(Episode(world, seed, 1)).size
        ):
            return True
        return one != after(Episode(world, seed + 1), Episode(world, seed))

    def _in_worker(self, world: World) -> "OwnPlayer | Declined":
        # Workers outlive a call, so theirs may be the folder and the path of an earlier one.
        folder, path = self._surroundings
        with suppress(OSError):
            os.chdir(folder)
        sys.path[:] = dict.fromkeys([*path, *sys.path])
        if self._token not in _kept:
            while len(_kept) >= _MAX_KEPT:
                del _kept[next(iter(_kept))]
            try:
                self._given = self._given.copy()
                with self._opened(world) as entry:
                    is_source = isinstance(self._given.policy, Source)
                    if is_source and identity(entry, self._packages).code != self._code:
                        raise InputError("they have another version of its code")
                    self._play(Episode(world, 0, 1))
                _kept[self._token] = self
            except Exception as error:
                _kept[self._token] = Declined(self._label, str(error).partition("\n")[0])
        return _kept[self._token]
