"""Reading and writing, in place, what one Python object holds."""

import pickle
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

MAX_ARRAY_BYTES = 2**24  # Larger ones are replay buffers and the like, which playing leaves alone.
_UNSET = object()


class Place(NamedTuple):
    """Something that can change, with the means to read and to write all that it holds."""

    read: Callable[[], list[Any]]
    write: Callable[[list[Any]], object]
    is_collection: bool = False


def contents(thing: Any) -> Iterator[Place]:
    """Yield the contents of a collection, an array or a generator of random numbers."""
    kind, torch = type(thing), sys.modules.get("torch")
    if issubclass(kind, dict):
        yield entries(thing)._replace(is_collection=True)
    elif issubclass(kind, list | deque | set | bytearray):
        add = thing.update if issubclass(kind, set) else thing.extend
        yield Place(lambda: list(thing), lambda held: (thing.clear(), add(held)), True)
    elif kind is np.ndarray and thing.flags.writeable and 0 < thing.nbytes <= MAX_ARRAY_BYTES:
        if thing.dtype.hasobject:
            yield Place(lambda: list(thing.flat), lambda held: _fill(thing, held))
        else:
            yield Place(
                lambda: [thing.tobytes()],
                lambda held: np.copyto(thing, np.ndarray(thing.shape, thing.dtype, held[0])),
            )
    elif issubclass(kind, np.random.BitGenerator):
        yield _state(lambda: thing.state, partial(setattr, thing, "state"))
    elif issubclass(kind, np.random.RandomState):
        yield _state(partial(thing.get_state, legacy=False), thing.set_state)
    elif kind is random.Random:
        yield _state(thing.getstate, thing.setstate)
    elif torch and kind is torch.Generator:
        yield _state(lambda: thing.get_state().numpy(), lambda x: thing.set_state(torch.tensor(x)))


def entries(
    mapping: Any, wanted: Callable[[Any], bool] = lambda _: True, owner: type | None = None
) -> Place:
    """Return the wanted keys and values of a dict, or of the class `owner`, by turns."""
    put = mapping.__setitem__ if owner is None else partial(type.__setattr__, owner)
    remove = mapping.__delitem__ if owner is None else partial(type.__delattr__, owner)

    def read() -> list[Any]:
        return list(chain.from_iterable(item for item in list(mapping.items()) if wanted(item[0])))

    def write(held: list[Any]) -> None:
        before = dict(zip(held[::2], held[1::2], strict=True))
        for key in read()[::2]:
            if key not in before:
                remove(key)
        if owner is None and read()[::2] != held[::2]:  # The order counts too.
            for key in read()[::2]:
                remove(key)
        for key, value in before.items():
            if key not in mapping or mapping[key] is not value:
                put(key, value)

    return Place(read, write)


def slot(descriptor: Any, owner: Any) -> Place:
    """Return a slot of an object, or the variable of a closure."""

    def read() -> list[Any]:
        try:
            return [descriptor.__get__(owner)]
        except (AttributeError, ValueError):
            return [_UNSET]

    def write(held: list[Any]) -> None:
        if held[0] is _UNSET:
            descriptor.__delete__(owner)
        else:
            descriptor.__set__(owner, held[0])

    return Place(read, write)


def _state(get: Callable[[], Any], put: Callable[[Any], object]) -> Place:
    return Place(lambda: [pickle.dumps(get())], lambda held: put(pickle.loads(held[0])))


def _fill(array: Any, items: Iterable[Any]) -> None:
    for index, item in zip(np.ndindex(array.shape), items, strict=True):
        array[index] = item
