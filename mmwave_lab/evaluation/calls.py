"""Calling a user's objects, only in ways that their signatures accept."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from inspect import Parameter
from typing import Any

from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.config import Config

_STARRED = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def has(policy: Any, method: str) -> bool:
    """Whether `policy` has this method. A number of that name does not count."""
    return callable(getattr(policy, method, None))


def is_policy(value: Any) -> bool:
    """Whether `value` is one policy, even if it is also a collection, as `nn.Sequential` is."""
    return callable(value) or has(value, "schedule") or has(value, "predict")


def parameters(function: Any) -> list[Parameter]:
    """Return the parameters of a function or class. Where they are unknown, `*args`."""
    if not (inspect.isroutine(function) or isinstance(function, type | partial)):
        function = function.__call__  # `signature` would try the object's `==`.
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [Parameter("args", Parameter.VAR_POSITIONAL)]


def required(found: list[Parameter]) -> list[Parameter]:
    """Return the parameters that a call must fill."""
    return [each for each in found if each.default is each.empty and each.kind not in _STARRED]


def is_for(parameter: Parameter, names: str, kind: type) -> bool:
    """Whether a parameter is meant for a `kind`: by its annotation, default, or else its name."""
    if re.search(rf"\b{kind.__name__}\b", str(parameter.annotation)):
        return True
    unset = parameter.default is None or parameter.default is parameter.empty
    named = _is_untyped(parameter) and re.fullmatch(names, parameter.name) is not None
    return isinstance(parameter.default, kind) or (unset and named)


def is_factory(policy: Any) -> bool:
    """Whether `policy` makes a policy: a class, or a function of nothing or of the Config."""
    inner = policy.func if isinstance(policy, partial) else policy
    if not inspect.isfunction(inner):
        return inspect.isclass(inner)
    found = parameters(policy)
    return not found or is_for(found[0], "config|cfg", Config)


def _config_parameter(factory: Any) -> tuple[Parameter | None, bool]:
    """Return the parameter that gets the Config, and whether only being the sole one marks it."""
    found = _constructor_parameters(factory)
    meant = [each for each in found if is_for(each, r"c|(\w+_)?(config|cfg|conf|cell)", Config)]
    guessed = [each for each in required(found) if _is_untyped(each)]
    chosen = next(iter(meant or guessed), None)
    if missing := [each.name for each in required(found) if each is not chosen]:
        raise InputTypeError(
            f"It needs {missing[0]!r}, and we can give it only the Config. Build it yourself, and "
            "pass the object."
        )
    return chosen, chosen is not None and not meant


def build(factory: Any, config: Config) -> Any:
    """Return what a factory makes, given the Config if it has a parameter for that."""
    return _call(factory, _constructor_parameters(factory), _config_parameter(factory)[0], config)


@contextmanager
def explaining_guess(policy: Any) -> Iterator[None]:
    """Name the likely cause if a factory fails that got the Config for want of anything else."""
    parameter, is_guess = _config_parameter(policy) if is_factory(policy) else (None, False)
    try:
        yield
    except (TypeError, AttributeError) as error:
        if parameter is None or not is_guess:
            raise
        raise InputError(
            f"It was given the Config as its {parameter.name!r}, and failed: {error}. If that is "
            "meant for something else, give it a default, or pass the built object."
        ) from error


def reset(policy: Any, seed: int, observation: Any = None) -> None:
    """Call the policy's `reset`, if it has one, with the seed if it takes one.

    `observation` is the drop's first, for a `reset` that needs it. A scheduler has none.
    """
    if not has(policy, "reset"):
        return
    found, is_scheduler = parameters(policy.reset), observation is None
    named = [each for each in found if each.kind not in _STARRED]
    chosen, value = next((each for each in named if "seed" in each.name), None), seed
    if chosen is None and found and found[0].kind != Parameter.VAR_KEYWORD:
        first = found[0]
        # A scheduler's reset is documented to get the seed, by whatever name.
        if is_scheduler and (first.default is None or first.default is first.empty):
            chosen = first
        elif not is_scheduler and "obs" in first.name and first.default is first.empty:
            chosen, value = first, observation.copy()
    missing = [each.name for each in required(found) if each is not chosen]
    if not missing:
        _call(policy.reset, found, chosen, value)
    elif is_scheduler:
        raise InputTypeError(f"Its reset() needs {missing[0]!r}, and gets only the drop's seed.")


def _call(
    function: Callable[..., Any], found: list[Parameter], chosen: Parameter | None, value: Any
) -> Any:
    if chosen is None:
        return function()
    if chosen.name == found[0].name and chosen.kind != Parameter.KEYWORD_ONLY:
        return function(value)
    return function(**{chosen.name: value})


def _constructor_parameters(factory: Any) -> list[Parameter]:
    """Look past constructors that only hand `*args` on to their base class."""
    for each in getattr(factory, "__mro__", [factory]):
        found = parameters(each)
        if not found or found[0].kind != Parameter.VAR_POSITIONAL:
            return found
    return []


def _is_untyped(parameter: Parameter) -> bool:
    return parameter.annotation in (parameter.empty, Any, object, "Any", "object")
