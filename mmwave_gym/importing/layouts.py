"""The axes of other tools' frequency responses, and views of them in our order."""

import reprlib
from collections.abc import Iterable, Iterator
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmwave_gym.checks import InputError, InputTypeError

AXES = ("mega blocks", "UEs", "RBLs", "UE antennas", "BS antennas")
_SIONNA = ("UEs", "UE antennas", "BSs", "BS antennas", "mega blocks", "RBLs")
_DEEPMIMO = ("UEs", "UE antennas", "BS antennas", "RBLs")

# The forms that an array may have. An axis that a form lacks has length 1.
LAYOUTS: dict[str, list[tuple[str, ...]]] = {
    "plain": [AXES, ("drops", *AXES)],
    "sionna": [("drops", *_SIONNA)],
    "sionna-rt": [_SIONNA],
    "deepmimo": [_DEEPMIMO, (*_DEEPMIMO, "mega blocks")],
}


def each_drop(responses: Any, layout: str) -> Iterator[NDArray[Any]]:
    """Yield a view of each drop, with the axes `AXES`, from one array or an iterable of them."""
    if hasattr(responses, "shape"):
        responses = [responses]
    if isinstance(responses, str | bytes | PathLike) or not isinstance(responses, Iterable):
        raise InputTypeError(
            "responses must be an array, or a list or generator of arrays, not "
            f"{reprlib.repr(responses)}."
        )
    for response in responses:
        yield from _in_our_order(_complex_array(response), layout)


def describe(layout: str) -> str:
    """Return a sentence that lists a layout's axes."""
    forms = " or ".join(f"[{', '.join(axes)}]" for axes in LAYOUTS[layout])
    return f"Layout {layout!r} has the axes {forms}."


def _complex_array(response: Any) -> NDArray[Any]:
    if hasattr(response, "resolve_conj"):  # A torch tensor, which NumPy may not read as it is.
        response = response.detach().cpu().resolve_conj()
    if not hasattr(response, "shape"):
        raise InputTypeError(f"responses must hold arrays, not {reprlib.repr(response)}.")
    array = np.asarray(response)
    if array.dtype.kind != "c":
        raise InputTypeError(
            f"responses must be complex, not {array.dtype}. Where the real and imaginary parts "
            "are apart, pass real + 1j * imaginary."
        )
    return array


def _in_our_order(array: NDArray[Any], layout: str) -> NDArray[Any]:
    axes = next((axes for axes in LAYOUTS[layout] if len(axes) == array.ndim), None)
    if axes is None or not array.size:
        raise InputError(f"responses cannot have shape {list(array.shape)}. {describe(layout)}")
    wanted = ("BSs", "drops", *AXES)
    axes = (*(name for name in wanted if name not in axes), *axes)
    array = array[(None,) * (len(axes) - array.ndim)].transpose([*map(axes.index, wanted)])
    if len(array) != 1:
        raise InputError(
            f"responses must be from one BS, not {len(array)}: keep one, as an axis of length 1. "
            f"{describe(layout)}"
        )
    drops: NDArray[Any] = array[0]
    return drops
