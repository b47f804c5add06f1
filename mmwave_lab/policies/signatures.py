"""How a user's object is built, reset and asked: the few conventions that we know to be safe."""

import inspect
import re
import sys
import types
from collections.abc import Callable
from functools import partial
from inspect import Parameter
from typing import Any

import numpy as np

from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.config import Config
from mmwave_gym.scheduling.block import MegaBlock
from mmwave_gym.user_code.errors import in_full

_STARRED = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
# Since Python 3.14 an annotation is run when it is read, and may name what was never imported.
_UNEVALUATED: Any = {"annotation_format": 4} if sys.version_info >= (3, 14) else {}  # STRING
_OFFERED = ("deterministic", "state", "episode_start", "action_masks")


def has(policy: Any, method: str) -> bool:
    """Whether `policy` has this method. A number of that name does not count."""
    return callable(getattr(policy, method, None))


def unbound(policy: Any) -> Any:
    """Return the owner of `model.predict` or `scheduler.schedule`, and anything else as it is."""
    is_main = inspect.ismethod(policy) and policy.__name__ in (
        "predict",
        "schedule",
        "schedule_sites",
    )
    return policy.__self__ if is_main else policy


def built(policy: Any, config: Config) -> Any:
    """Return what a class, or a function of nothing or of the Config, makes. Else the policy."""
    if inspect.isclass(policy.func if isinstance(policy, partial) else policy):
        # Look past constructors that only hand `*args` on to their base class.
        chain = map(_parameters, getattr(policy, "__mro__", [policy]))
        found = next((x for x in chain if not x or x[0].kind != Parameter.VAR_POSITIONAL), [])
    elif not _is_function(policy) or (
        (found := _parameters(policy)) and not _is_for(found[0], "config|cfg", Config)
    ):
        return policy
    meant = [each for each in found if _is_for(each, r"c|(\w+_)?(config|cfg|conf|cell)", Config)]
    chosen = (meant or [each for each in _required(found) if _is_untyped(each)])[:1]
    if missing := [each.name for each in _required(found) if [each.name] != _names(chosen)]:
        raise InputTypeError(
            f"It needs {missing[0]!r}, and we can give it only the Config. Build it yourself, and "
            "pass the object."
        )
    try:
        return _call(policy, found, dict.fromkeys(_names(chosen), config))
    except (TypeError, AttributeError) as error:
        if meant or not chosen:
            raise
        raise InputError(
            f"{in_full(error)}. It was given the Config as its {chosen[0].name!r}. If that is "
            "meant for something else, give it a default, or pass the built object."
        ) from error


def as_scheduler(policy: Any) -> Any:
    """Return the scheduler that a policy is, as an object or a function of `block`. Else None."""
    found = _parameters(policy) if _is_function(policy) else []
    if found and _is_for(found[0], "(mega_)?block", MegaBlock):
        return types.SimpleNamespace(schedule=policy)
    return policy if is_scheduler(policy) else None


def is_scheduler(policy: Any) -> bool:
    """Whether `policy` has the method of a site's scheduler, or of a central one."""
    return has(policy, "schedule") or has(policy, "schedule_sites")


def reset(policy: Any, seed: int, observation: Any, caveats: list[str]) -> None:
    """Call any `reset`, with the seed and the first observation if it names them.

    A scheduler has None for the observation. `caveats` is told of a `reset` that is left out.
    """
    if inspect.ismethod(policy) and has(policy.__self__, "reset"):
        caveats.append(
            "The reset() of this method's owner is not called. If it needs that, give its class "
            f"`__call__ = {policy.__name__}`, and pass the object."
        )
    if not has(policy, "reset"):
        return
    found = _parameters(policy.reset)
    named = _names([each for each in found if each.kind not in _STARRED])
    given: dict[str, Any] = {name: seed for name in named if "seed" in name}
    if found and found[0].kind != Parameter.VAR_KEYWORD and _is_unset(first := found[0]):
        if observation is None and not given:  # A scheduler's gets the seed, by whatever name.
            given[first.name] = seed
        elif observation is not None and re.search("(?<!j)obs", first.name):
            given[first.name] = observation.copy()
    if not (missing := [name for name in _names(_required(found)) if name not in given]):
        _call(policy.reset, found, given)
    elif observation is None:
        raise InputTypeError(f"Its reset() needs {missing[0]!r}, and gets only the drop's seed.")
    else:
        caveats.append(
            f"Its reset() needs {missing[0]!r}, so it is not called, and the score may be wrong. "
            "Name that parameter `observation` or `seed`, or give it a default."
        )


def input_forms(policy: Any) -> tuple[str, ...]:
    """Return the forms in which a policy may want its observation, the likeliest first."""
    torch, owner = sys.modules.get("torch"), policy.__self__ if inspect.ismethod(policy) else policy
    tensor = ("tensor",) if torch and isinstance(owner, torch.nn.Module) else ()
    if has(policy, "predict"):
        return ("array", "batch", *tensor)
    if callable(policy):
        return ("array", *tensor)
    if has(policy, "act") and hasattr(policy, "discrete"):
        return ("batch",)
    raise InputTypeError(
        "A policy must be a name, a scheduler, a function of the observation or a model with "
        f"predict(), not {type(policy).__name__}."
        + (" Pass its method, as in agent.act." if has(policy, "act") else "")
    )


def asker(policy: Any, masks: Callable[[], Any] | None) -> Callable[[Any], Any]:
    """Return the function from an observation to the policy's answer, for one drop.

    `predict` is called as Stable-Baselines3 calls it, as far as it goes along.
    """
    predicts = has(policy, "predict")
    decide = policy.predict if predicts else policy if callable(policy) else policy.act
    found, state, first = _parameters(decide), None, True
    if missing := set(_names(_required(found[1:]))) - set(_OFFERED * predicts):
        raise InputTypeError(
            f"It needs {min(missing)!r} beside the observation. Pass a function of the observation "
            "alone, or a scheduler, which sees the whole mega block."
        )
    takes_any = any(each.kind == Parameter.VAR_KEYWORD for each in found)
    names = _names(found[1:])  # The observation itself may be called `state`.

    def predict(observation: Any) -> Any:
        nonlocal state, first
        offered = {"deterministic": True, "state": state, "episode_start": np.array([first])}
        unnamed = () if not takes_any else ("deterministic",) if state is None else offered
        given = {name: value for name, value in offered.items() if name in names or name in unnamed}
        if "action_masks" in names and masks:
            given["action_masks"] = masks()
        answer, first = decide(observation, **given), False
        is_few = isinstance(answer, tuple | list) and 0 < len(answer) <= 3
        if is_few and not all(isinstance(each, float | np.floating) for each in answer):
            answer, state = answer[0], answer[1] if len(answer) == 2 else None
        return answer

    return predict if predicts else decide


def _parameters(function: Any) -> list[Parameter]:
    if not (inspect.isroutine(function) or isinstance(function, type | partial)):
        function = function.__call__  # `signature` would try the object's `==`.
    try:
        return list(inspect.signature(function, **_UNEVALUATED).parameters.values())
    except (TypeError, ValueError):
        return [Parameter("args", Parameter.VAR_POSITIONAL)]


def _call(function: Any, found: list[Parameter], given: dict[str, Any]) -> Any:
    by_place = [x.name for x in found[:1] if x.name in given and x.kind != Parameter.KEYWORD_ONLY]
    return function(*[given.pop(name) for name in by_place], **given)


def _is_function(policy: Any) -> bool:
    return inspect.isfunction(policy.func if isinstance(policy, partial) else policy)


def _is_for(parameter: Parameter, names: str, kind: type) -> bool:
    """Whether a parameter is meant for a `kind`: by its annotation, default, or else its name."""
    annotated = re.search(rf"\b{kind.__name__}\b", str(parameter.annotation))
    named = _is_unset(parameter) and _is_untyped(parameter) and re.fullmatch(names, parameter.name)
    return bool(annotated or named) or isinstance(parameter.default, kind)


def _is_unset(parameter: Parameter) -> bool:
    return parameter.default is None or parameter.default is parameter.empty


def _is_untyped(parameter: Parameter) -> bool:
    return parameter.annotation in (parameter.empty, Any, object, "Any", "object")


def _required(found: list[Parameter]) -> list[Parameter]:
    return [each for each in found if each.default is each.empty and each.kind not in _STARRED]


def _names(found: list[Parameter]) -> list[str]:
    return [each.name for each in found]
