"""Copies of a user's policy: one for each drop, in this process or in a worker.

cloudpickle makes them. The user's own functions, classes and modules go by value, so a copy also
has the memory that lies in those. What cannot be pickled, such as a lock, is shared by all copies.
"""

import gc
import io
import marshal
import pickle
import pkgutil
import sys
import types
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any

import cloudpickle
import numpy as np
from cloudpickle.cloudpickle import _dynamic_class_reduce

from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import zeros
from mmwave_gym.user_code.origin import OURS, is_users

MAX_BYTES = 2**28  # to send to a worker, or to leave to the garbage collector
_LARGE = 1024  # bytes
# The flag of an immutable type, which Python cannot write. Cython's may name no module that exists.
_COMPILED = 1 << 8
# Libraries whose objects are plain data. Another's may stand for a thread or a connection, so it is
# copied whole or not at all.
_PLAIN = {*OURS, "builtins", "collections", "types", "numpy", "torch", "gymnasium"}
_PLAIN |= {"stable_baselines3", "sb3_contrib"}
# Each drop seeds these, so a copy must still draw from them.
_GLOBAL = ("random:_inst", "numpy.random.mtrand:_rand", "torch:default_generator")


class Template:
    """An object as it is now, from which to make copies.

    Args:
        original: Any object. It is never changed.
        packages: Installed ones that count as the user's own.
        classes: Whether to copy the user's classes too, if that can be done.

    Attributes:
        shared: The parts that cannot be copied. At worst, that is the original itself.
        agents: Those of our agents that it holds.
    """

    def __init__(self, original: Any, packages: Collection[str] = (), classes: bool = True) -> None:
        self._data, self._litter, self._obstacle = b"", 0, ""
        for copies_classes in dict.fromkeys([classes, False]):
            with suppress(Exception):
                pickler = _Pickler(packages, copies_classes)
                self._data, self._buffers = pickler.dumps(original)
                self.shared, self.agents = pickler.shared, pickler.agents
                self.copy()
                return
        self._data, self._buffers = _Pickler(()).dumps(_Shared(0))
        self.shared, self.agents = [original], []

    @property
    def size(self) -> int:
        """In bytes."""
        return len(self._data) + sum(map(len, self._buffers))

    def copy(self) -> Any:
        """Return a new copy."""
        if self._obstacle:
            raise pickle.PicklingError(self._obstacle)
        self._litter += self.size
        if self._litter > MAX_BYTES:  # Copies of code hold cycles, and so outlive their drop.
            gc.collect()
            self._litter = 0
        return _loads(self._data, self._buffers, self.shared)

    def __getstate__(self) -> dict[str, Any]:
        if self.shared:
            return {"_obstacle": f"its {type(self.shared[0]).__name__} cannot be pickled"}
        if self.size > MAX_BYTES:
            return {"_obstacle": f"it holds over {MAX_BYTES >> 20} MiB"}
        return vars(self) | {"agents": []}


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, packages: Collection[str], classes: bool = True, strict: bool = False):
        self._file, self._buffers = io.BytesIO(), list[bytes]()
        # Large arrays go apart, so that their copies can be aligned as torch aligns its own.
        apart = self._buffers.append
        super().__init__(self._file, 5, lambda b: b.raw().nbytes < _LARGE or apart(bytes(b.raw())))
        self._packages, self._copies_classes, self._strict = packages, classes, strict
        names = [name for name in _GLOBAL if name.partition(":")[0] in sys.modules]
        self._global = {id(pkgutil.resolve_name(name)): name for name in names}
        self._memory: dict[tuple[int, int], Any] = {}
        self.shared: list[Any] = []
        self.agents: list[Any] = []

    def dumps(self, thing: Any) -> tuple[bytes, list[bytes]]:
        with warnings.catch_warnings(action="ignore"):
            self.dump(thing)
        return self._file.getvalue(), self._buffers

    def reducer_override(self, thing: Any) -> Any:
        try:
            return self._reduce(thing, type(thing))
        except Exception:
            if self._strict:
                raise
            if type(thing).__module__ == "itertools":  # Since Python 3.14, none can be pickled.
                return _refusing, (type(thing).__name__,)
            self.shared.append(thing)
            return _Shared, (len(self.shared) - 1,)

    def _reduce(self, thing: Any, kind: Any) -> Any:
        """Return the recipe for a copy, or raise if the thing has to be shared."""
        if id(thing) in self._global:
            return pkgutil.resolve_name, (self._global[id(thing)],)
        if (recipe := self._reduce_array(thing, kind)) is not None:
            return recipe
        if kind is types.CodeType:  # cloudpickle would drop the file's name, which errors show.
            return marshal.loads, (marshal.dumps(thing),)
        if kind is types.FunctionType or issubclass(kind, type | types.ModuleType | _Module):
            return self._reduce_code(thing, kind)
        homes = [str(base.__module__) for base in kind.__mro__[:-1]]
        self.agents += [thing] * ("agents.agent" in homes)
        if is_users(kind.__module__, self._packages) and not kind.__flags__ & _COMPILED:
            if kind.__new__ is object.__new__:  # Its own way to be pickled may lose or refuse.
                return object.__new__, (kind,), object.__getstate__(thing), None, None, _set_state
        elif hasattr(kind, "__del__") or kind.__name__.endswith("ReplayBuffer"):
            raise TypeError("A copy's end would close what the original uses, or it is huge.")
        elif not (self._strict or kind is partial or any(map(_is_plain, homes))):
            _loads(*_Pickler(self._packages, strict=True).dumps(thing), [])
        reduce = self.dispatch_table.get(kind)
        return reduce(thing) if reduce else kind.__reduce_ex__(thing, 5)

    def _reduce_code(self, thing: Any, kind: type) -> Any:
        is_module = issubclass(kind, types.ModuleType | _Module)
        home = thing.__name__ if is_module else thing.__module__
        # The caller must be able to catch what a copy raises.
        is_error = issubclass(kind, type) and issubclass(thing, BaseException)
        if is_error or not is_users(home, self._packages):
            return (import_module, (home,)) if is_module else super().reducer_override(thing)
        if is_module:  # Its functions' copies get this dict as their globals.
            names = self.globals_ref.setdefault(id(vars(thing)), {})
            return _Module, (names,), _without_machinery(vars(thing))
        if kind is types.FunctionType:
            recipe = self._dynamic_function_reduce(_annotated_in_words(thing))
            if {"globals", "eval"} & set(thing.__code__.co_names):
                recipe[2][1]["__globals__"] = _without_machinery(thing.__globals__)
            return recipe
        if not self._copies_classes:
            raise TypeError
        make, arguments, (attributes, slots), *rest = _dynamic_class_reduce(thing)
        attributes.pop("__del__", None)
        # With its tracking number, cloudpickle would hand back the class itself.
        return make, (*arguments[:-2], None, None), (attributes, slots), *rest

    def _reduce_array(self, thing: Any, kind: type) -> Any:
        """Keep arrays and tensors that share memory doing so. A plain pickle parts them."""
        if (torch := sys.modules.get("torch")) and kind is torch.Tensor and not vars(thing):
            with suppress(TypeError, RuntimeError):  # On a GPU, say.
                whole = torch.empty(0, dtype=thing.dtype).set_(thing.untyped_storage()).numpy()
                place = thing.storage_offset(), thing.shape, thing.stride()
                return _tensor, (whole, place, thing.requires_grad)
        elif kind is np.ndarray and thing.size and thing.dtype.kind in "biufc":
            root = thing
            while type(root.base) is np.ndarray:
                root = root.base
            start = root.__array_interface__["data"][0]
            root = self._memory.setdefault((start, root.nbytes), root)
            if not root.flags.c_contiguous or (root is thing and thing.nbytes >= _LARGE):
                return NotImplemented
            if root is thing:  # This loads several times faster than NumPy's own way.
                return np.ndarray, (thing.shape, thing.dtype, bytearray(thing.data))
            return np.ndarray, (
                thing.shape,
                thing.dtype,
                root,
                thing.ctypes.data - start,
                thing.strides,
            )
        return None


class _Module:
    def __init__(self, names: dict[str, Any]) -> None:
        self.__dict__ = names


class _Shared(int):
    """In a pickle, the place of a shared part. `_loads` puts the part there."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shared, (int(self),)


def _loads(data: bytes, buffers: list[bytes], shared: list[Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            return shared.__getitem__ if found is _Shared else found

    copies = [zeros(len(buffer), dtype=np.uint8) for buffer in buffers]
    for copy, buffer in zip(copies, buffers, strict=True):
        copy.data[:] = buffer
    with warnings.catch_warnings(action="ignore"):
        return Unpickler(io.BytesIO(data), buffers=copies).load()


def _annotated_in_words(function: Any) -> Any:
    """Return a function whose annotations can be read, which Python 3.14 runs only then."""
    if getattr(function, "__annotate__", None) is None:
        return function
    parts = function.__globals__, function.__name__, function.__defaults__, function.__closure__
    twin = types.FunctionType(function.__code__, *parts)
    for name in ("__kwdefaults__", "__qualname__", "__module__", "__doc__", "__dict__"):
        setattr(twin, name, getattr(function, name))
    library = import_module("annotationlib")
    twin.__annotations__ = library.get_annotations(function, format=library.Format.STRING)
    return twin


def _refusing(kind: str) -> Iterator[Any]:
    """Stand in for an iterator that drops would share. A reset() may still put a new one there."""
    raise InputError(
        f"It keeps memory in an itertools.{kind}, which cannot be copied for each drop. Make that "
        "in a reset(), or pass a class."
    )
    yield


def _is_plain(module: str) -> bool:
    return module.partition(".")[0] in _PLAIN and module != "collections.abc"


def _without_machinery(names: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in names.items() if k not in ("__builtins__", "__loader__", "__spec__")}


def _set_state(thing: Any, state: Any) -> None:
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    if attributes:
        object.__getattribute__(thing, "__dict__").update(attributes)
    for name, value in slots.items():
        object.__setattr__(thing, name, value)


def _tensor(whole: Any, place: tuple[Any, ...], requires_grad: bool) -> Any:
    import torch

    flat = torch.from_numpy(whole)
    return flat.new_empty(0).set_(flat.untyped_storage(), *place).requires_grad_(requires_grad)
