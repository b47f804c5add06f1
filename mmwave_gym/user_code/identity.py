"""What a policy, a reward, an observation or a network is, so that a change in it can be told."""

import dis
import hashlib
import io
import os
import sys
import types
import warnings
from collections.abc import Collection, Iterable
from importlib.machinery import PathFinder
from typing import Any, NamedTuple

import numpy as np

from mmwave_gym.user_code.origin import is_users, is_users_file
from mmwave_gym.user_code.reading import read_once


class Identity(NamedTuple):
    """Two things that are equal in this do the same, given the same files and libraries."""

    code: str  # a hash of the user's bytecode that the thing can reach
    values: str  # and of the data: arguments, closures, globals, attributes and weights
    size: int  # of that data, in bytes
    is_whole: bool  # False if it holds something that cannot be read, such as a generator

    @property
    def text(self) -> str | None:
        """What to store, if it is whole. It starts with the Python whose bytecode this is."""
        return (
            f"{sys.implementation.cache_tag} {self.code} {self.values}" if self.is_whole else None
        )


def identity(thing: Any, packages: Collection[str] = ()) -> Identity:
    """Follow all that a thing holds or names, as it is in memory now.

    Comments, the places of files and the rest of a script do not count. Libraries count by their
    names, but for the `packages` that are the user's own.
    """
    walk = _Walk(packages)
    with warnings.catch_warnings(action="ignore"):
        walk.add(thing)
    hashes = (each.hexdigest()[:16] for each in (walk.code, walk.values))
    return Identity(next(hashes), next(hashes), walk.size, walk.is_whole)


def is_same(one: str | None, other: str | None) -> bool | None:
    """Compare two stored identities. The answer is None where they cannot tell."""
    return one == other if one and other and one.split()[0] == other.split()[0] else None


class _Walk:
    def __init__(self, packages: Collection[str]) -> None:
        self.code, self.values = hashlib.sha256(), hashlib.sha256()
        self.size, self.is_whole, self._packages = 0, True, packages
        self._met: dict[int, tuple[int, Any]] = {}  # It holds each thing, so no id is used twice.

    def add(self, thing: Any) -> None:
        kind = type(thing)
        if thing is None or thing is ... or kind in (bool, int, float, complex, str):
            self._write(repr(thing).encode())
        elif kind in (bytes, bytearray):
            self._write(thing)
        elif id(thing) in self._met:
            self._write(b"again %d" % self._met[id(thing)][0])
        else:
            if kind not in (tuple, frozenset):  # Python shares equal ones as it pleases.
                self._met[id(thing)] = len(self._met), thing
            self._write(kind.__name__.encode())
            try:
                for part in self._parts(thing, kind):
                    self.add(part)
            except Exception:
                self.is_whole = False
            self._write(b"end")

    def _write(self, data: bytes) -> None:
        self.size += len(data)
        self.values.update(b"%d " % len(data) + data)

    def _parts(self, thing: Any, kind: Any) -> Iterable[Any]:
        if kind in (list, tuple, set, frozenset):
            return thing if kind in (list, tuple) else sorted(thing, key=repr)
        if kind in (dict, types.MappingProxyType):
            return list(thing.items())
        if issubclass(kind, np.ndarray) and not thing.dtype.hasobject:
            return str(thing.dtype), thing.shape, thing.tobytes()
        if (torch := sys.modules.get("torch")) and issubclass(kind, torch.Tensor):
            return [thing.detach().cpu().numpy()]
        if kind is types.FunctionType:
            return self._function(thing)
        if issubclass(kind, type | types.ModuleType):
            is_class = issubclass(kind, type)
            if not is_users(thing.__module__ if is_class else thing.__name__, self._packages):
                return getattr(thing, "__module__", ""), thing.__name__
            return *getattr(thing, "__bases__", ()), *_own_names(vars(thing))
        if kind in (types.MethodType, staticmethod, classmethod):
            return thing.__func__, getattr(thing, "__self__", None)
        if kind is property or kind.__name__ == "cached_property":
            return [getattr(thing, name, None) for name in ("fget", "fset", "func")]
        if issubclass(kind, io.IOBase | types.MemberDescriptorType) or kind.__module__ == "_thread":
            return ()  # A log, a slot or a lock decides nothing.
        if is_users(kind.__module__, self._packages) and kind.__new__ is object.__new__:
            return kind, object.__getstate__(thing)
        if hasattr(thing, "__wrapped__"):  # such as a function behind Numba or a cache
            return [thing.__wrapped__]
        recipe = kind.__reduce_ex__(thing, 4)
        if isinstance(recipe, str):
            return [recipe]
        return *recipe[:3], *(list(items or ()) for items in recipe[3:5])

    def _function(self, function: Any) -> Iterable[Any]:
        if is_users(function.__module__, self._packages):
            yield from self._bytecode(function.__code__, function.__globals__)
        else:
            yield function.__module__, function.__qualname__
            if "<locals>" not in function.__qualname__:  # Else a library made it from arguments.
                yield getattr(function, "__wrapped__", None)
                return
        yield function.__defaults__, function.__kwdefaults__, vars(function)
        yield from (cell.cell_contents for cell in function.__closure__ or ())

    def _bytecode(self, code: types.CodeType, names: dict[str, Any]) -> Iterable[Any]:
        self.code.update(code.co_code + repr((code.co_names, code.co_varnames)).encode())
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                yield from self._bytecode(constant, names)
                continue
            plain = sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
            self.code.update(repr(plain).encode())
            if isinstance(constant, str) and constant.isidentifier():
                yield os.environ.get(constant)
        if {"globals", "eval"} & set(code.co_names):
            yield from _own_names(names)
        for step in dis.get_instructions(code):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and not step.argval.startswith("__"):
                yield names.get(step.argval)
            elif step.opname == "IMPORT_NAME":  # It may not be loaded yet, so its text stands in.
                spec = PathFinder.find_spec(step.argval.partition(".")[0])
                if spec and spec.origin and is_users_file(spec.origin):
                    self.code.update(read_once(spec.origin).replace(b"\r\n", b"\n"))


def _own_names(names: Any) -> list[tuple[str, Any]]:
    """Return what a class or a module holds, without the notes that Python keeps there."""
    return [
        (name, value)
        for name, value in names.items()
        if not name.startswith(("__", "_abc_"))
        or (isinstance(value, types.FunctionType) and "__annotate" not in name)
    ]
