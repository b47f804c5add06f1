"""The decorators that make kernels, and the arrays that kernels work on."""

import gc
import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import lower_builtin, overload, register_jitable, type_callable
from numpy.typing import NDArray

from mmwave_gym.checks import InputError
from mmwave_gym.compiled.cache import alone_in_cache, cached_kernel
from mmwave_gym.compiled.pipeline import InnerCompiler, KernelCompiler, UnrolledCompiler

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Complexes = NDArray[np.complex128]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Arrays = TypeVar("_Arrays", bound=tuple[Any, ...])

MAX_BYTES = 8 * 2**30

# Without Numba's runtime a kernel cannot allocate, and counts no references to its arrays.
# There is no fastmath: the same formula must round the same way wherever it is inlined.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_OUTER: dict[str, Any] = _OPTIONS | {"nogil": True, "pipeline_class": KernelCompiler}
_INNER = _OPTIONS | {"pipeline_class": InnerCompiler}
_variants: dict[Any, Any] = {}  # Numba frees a kernel's code with its dispatcher.


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(_Function, cached_kernel(function, **_OUTER))


def inner(function: _Function) -> _Function:
    """Compile a function that kernels call. Called from Python, it runs as plain NumPy."""
    return cast(_Function, register_jitable(**_INNER)(function))


def unrolled(function: _Function) -> _Function:
    """Like `inner`, with its loops written out. They should have a fixed length."""
    options = _OPTIONS | {"pipeline_class": UnrolledCompiler}
    return cast(_Function, register_jitable(**options)(function))


def inlined(function: _Function) -> _Function:
    """Like `inner`, but pasted into its callers.

    That spares copying a large tuple of arrays. It also saves compiling time near the top of a deep
    chain of calls, since Numba optimises all that a function calls anew for each level.
    """
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


def bind(compiled: _Function, *arguments: Any) -> _Function:
    """Return a kernel's code for arguments of just these types, which it then no longer checks.

    A kernel that takes several kinds of argument must be called through this.
    """
    if numba.config.DISABLE_JIT:
        return compiled
    return cast(_Function, _compiled_for(compiled, tuple(map(numba.typeof, arguments))))


@cache
def _compiled_for(compiled: Any, signature: tuple[Any, ...]) -> Any:
    dispatcher = _variants[compiled, signature] = cached_kernel(
        compiled.py_func, str(signature), **_OUTER
    )
    # Under Numba's lock, no two threads can save and restore each other's thresholds.
    with alone_in_cache(dispatcher), global_compiler_lock, _rare_collections():
        return dispatcher.compile(signature)


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Numba makes so many objects that collecting them would take an eighth of its time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and 200_000)  # 0 says that the user has switched it off.
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def method_of_first_argument(function: _Function) -> _Function:
    """Let kernels call `function(owner, ...)`, which runs the NamedTuple method of that name."""

    def find_method(owner: Any, *_: Any) -> Any:
        return getattr(owner.instance_class, function.__name__)

    # A call would copy the whole tuple of arrays, dozens of times in each step.
    options = _INNER | {"forceinline": True}
    overload(function, jit_options=options, strict=False)(find_method)
    return function


def unless_none(function: _Function) -> _Function:
    """Like `inner`, but the answer is None where the first argument is.

    An `if` in the function would give an answer that may be either, which no later test prunes.
    """

    def either(first: Any, *others: Any) -> Any:
        return None if first is None else function(first, *others)

    def choose(first: Any, *_: Any) -> Any:
        return (lambda *_: None) if first == types.none else function

    overload(either, jit_options=_INNER | {"forceinline": True}, strict=False)(choose)
    return cast(_Function, either)


def row(arrays: _Arrays, index: int) -> _Arrays:
    """From a NamedTuple of arrays that hold many cells, take the views of one."""
    return type(arrays)(*(array[index] for array in arrays))


@type_callable(row)
def _type_row(_: Any) -> Any:
    def typer(arrays: Any, index: Any) -> Any:
        views = [array.copy(ndim=array.ndim - 1) for array in arrays]
        return types.BaseTuple.from_types(views, arrays.instance_class)

    return typer


@lower_builtin(row, types.BaseNamedTuple, types.Integer)
def _lower_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], signature.args[1], types.uintp)
    views = [
        context.get_function(operator.getitem, view(array, types.uintp))(
            builder, [builder.extract_value(values[0], place), index]
        )
        for place, (array, view) in enumerate(
            zip(signature.args[0], signature.return_type, strict=True)
        )
    ]
    return context.make_tuple(builder, signature.return_type, views)


def zeros(*shape: int, dtype: type = np.float64) -> NDArray[Any]:
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > MAX_BYTES:
        raise InputError(
            f"These sizes need an array of {size / 2**30:,.0f} GiB, and the limit is "
            f"{MAX_BYTES // 2**30} GiB. Lower n_ues, n_rbls, n_bs_beams or the number of envs."
            " Blockers and a world of your own also take room for each of n_blocks."
        )
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
