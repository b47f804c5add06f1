"""Giving each drop the policy as it was: its memory, and the global random numbers.

A policy may keep memory anywhere: in attributes, closures, default arguments, its class or the
globals of its module. Copying it would miss the last two, and would call for pickling, which many
policies do not allow. So `Memory` notes all that the policy can reach, and later puts back, in
place, what has changed. A policy that remembers nothing is never written to.
"""

import copy
import gc
import io
import random
import site
import sys
import sysconfig
import types
import warnings
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mmwave_lab.evaluation.places import Place, contents, entries, slot

_OURS = ("mmwave_gym", "mmwave_lab", "agents", "baselines")
# Libraries whose objects are plain data. Those of others may stand for a thread, a connection or
# compiled code, and are not safe to turn back.
_PLAIN = (
    *_OURS,
    *("collections", "gymnasium", "sb3_contrib", "scipy.stats", "sklearn", "stable_baselines3"),
    *("torch.nn", "torch.optim"),
)
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    *(str(Path(__file__).parents[2] / name) for name in _OURS),
)
_VALUES = (type(None), bool, int, float, complex, str, bytes, np.generic)
_HOLDERS = (
    *(tuple, frozenset, partial, property, staticmethod, classmethod),
    *(types.MethodType, types.BuiltinMethodType, types.MethodWrapperType),
)


class Memory:
    """What a policy holds now. `packages` are the user's own, even if they are installed.

    Attributes:
        things: All the objects that it can reach.
        stuck: The iterators among them. A generator, for one, cannot be turned back.
    """

    def __init__(self, policy: Any, packages: Collection[str] = ()) -> None:
        self._packages = set(packages) - set(_OURS)
        self._saved: list[tuple[Place, list[Any]]] = []
        self._spares: dict[int, Any] = {}
        self.stuck: list[Any] = []
        seen, waiting = {}, [policy]
        while waiting:
            thing = waiting.pop()
            if issubclass(type(thing), _VALUES) or id(thing) in seen:
                continue
            seen[id(thing)] = thing  # Kept alive, or its id could come up again.
            waiting += self._fixed_parts(thing)
            for place in self._places(thing):
                self._saved.append((place, held := place.read()))
                waiting += held
        self.things = list(seen.values())

    def restore(self) -> bool:
        """Put back whatever has changed. Returns whether any list, set or dict had grown."""
        grown = False
        for place, held in self._saved:
            if self._spares:
                held = [_copy(self._spares[id(x)]) if id(x) in self._spares else x for x in held]
            now = place.read()
            if len(now) != len(held) or not all(map(_same, now, held)):
                grown |= place.is_collection and len(now) > len(held)
                place.write(held)
        return grown

    def values(self) -> list[list[Any]]:
        """Return the numbers and texts that were held, to compare two moments by."""
        return [
            [repr(x) if issubclass(type(x), _VALUES) else None for x in held]
            for _, held in self._saved
        ]

    def _is_users(self, module: object) -> bool:
        name = str(module)
        if name.partition(".")[0] in self._packages or name not in sys.modules:
            return True
        file = vars(sys.modules[name]).get("__file__")
        inside = file is None or any(map(Path(file).is_relative_to, _LIBRARY_FOLDERS))
        return name == "__main__" or not inside

    def _is_open(self, kind: type) -> bool:
        """Whether we may look into the attributes of this class's objects."""
        return kind is types.SimpleNamespace or any(
            self._is_users(base.__module__)
            or any(f"{base.__module__}.".startswith(f"{name}.") for name in _PLAIN)
            for base in kind.__mro__
            if base.__module__ != "collections.abc"
        )

    def _fixed_parts(self, thing: Any) -> Iterator[Any]:
        """Yield what `thing` holds for good."""
        kind, torch = type(thing), sys.modules.get("torch")
        yield kind
        if issubclass(kind, _HOLDERS):
            yield from gc.get_referents(thing)
        elif issubclass(kind, type):
            yield from thing.__mro__
        elif kind is types.FunctionType:
            yield from (thing.__closure__, thing.__defaults__, thing.__kwdefaults__)
        elif issubclass(kind, np.random.Generator):
            yield thing.bit_generator
        elif torch and issubclass(kind, torch.Tensor):
            with suppress(TypeError, RuntimeError, ValueError):  # On a GPU, say.
                yield thing.detach().numpy()
        elif hasattr(kind, "__next__") and not issubclass(kind, io.IOBase):
            self.stuck.append(thing)
            if kind.__module__ in ("builtins", "itertools"):
                with suppress(TypeError):
                    self._spares[id(thing)] = _copy(thing)

    def _places(self, thing: Any) -> Iterator[Place]:
        """Yield what can change in `thing`."""
        kind = type(thing)
        if kind is types.ModuleType:
            if self._is_users(thing.__name__):
                yield entries(vars(thing), lambda name: not name.startswith("__"))
        elif kind is types.FunctionType:
            yield entries(vars(thing))
            if self._is_users(thing.__globals__.get("__name__")):
                yield entries(thing.__globals__, set(_names_in(thing.__code__)).__contains__)
        elif kind is types.CellType:
            yield slot(vars(kind)["cell_contents"], thing)
        elif issubclass(kind, type):
            if self._is_users(thing.__module__):
                yield entries(vars(thing), lambda name: name != "__slotnames__", owner=thing)
        else:
            yield from contents(thing)
            if self._is_open(kind):
                with suppress(AttributeError):
                    yield entries(object.__getattribute__(thing, "__dict__"))
                for base in (base for base in kind.__mro__ if "__slots__" in vars(base)):
                    members = vars(base).values()
                    slots = [each for each in members if type(each) is types.MemberDescriptorType]
                    yield from (slot(each, thing) for each in slots)


def _same(one: Any, other: Any) -> bool:
    return one is other or (type(one) is type(other) is bytes and one == other)


def _copy(iterator: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return copy.deepcopy(iterator)


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global random numbers of Python, NumPy and torch, and afterwards put them back."""
    with ExitStack() as after:
        after.callback(random.setstate, random.getstate())
        after.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            after.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield
