"""From a user's policy to a function that gives the actions of one drop in the env."""

import sys
from collections.abc import Callable
from inspect import Parameter, ismethod
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from mmwave_gym.checks import InputError, InputTypeError
from mmwave_gym.config import Config
from mmwave_gym.envs.actions import list_beam_sets
from mmwave_gym.envs.observation import Layout, observation_space
from mmwave_gym.tasks import TASKS
from mmwave_lab.evaluation import calls
from mmwave_lab.evaluation.stock_models import StockModel

Actor = Callable[[Any], Any]


def input_forms(policy: Any) -> tuple[str, ...]:
    """Return the forms in which a policy may want its observation, the likeliest first."""
    if calls.has(policy, "predict"):
        return ("array", "batch", *_for_torch(policy))
    if not callable(policy):
        if calls.has(policy, "act") and hasattr(policy, "discrete"):
            return ("batch",)
        raise InputTypeError(
            "A policy must be a name, a scheduler, a function of the observation or a model with "
            f"predict(), not {type(policy).__name__}."
            + (" Pass its method, as in agent.act." if calls.has(policy, "act") else "")
        )
    return ("array", *_for_torch(policy))


def make_actor(policy: Any, form: str, env: Any) -> Actor:
    """Return the function from an observation to an action, for the drop that `env` has begun."""
    batched = form == "batch"
    prepare = policy.start() if isinstance(policy, StockModel) else None
    if calls.has(policy, "predict"):
        decide = _predictor(policy.predict, env, batched)
    else:
        decide = policy if callable(policy) else policy.act
        _check_needs(calls.parameters(decide)[1:], ())

    def act(observation: Any) -> Any:
        if prepare:
            observation = prepare(observation)
        if form == "tensor":
            observation = sys.modules["torch"].from_numpy(observation)
        return _plain_action(decide(observation[None] if batched else observation))

    return act


def is_set_number(action: Any) -> bool:
    """Whether an action is one for the discrete env."""
    return isinstance(action, np.ndarray) and action.dtype.kind in "iu" and action.size == 1


def check_spaces(model: Any, config: Config) -> bool | None:
    """Refuse a model of another cell. Returns whether it is discrete, or None if it won't say."""
    expected = observation_space(config).shape
    shape = getattr(getattr(model, "observation_space", None), "shape", expected)
    if shape != expected:
        raise InputError(
            f"The model reads observations of shape {shape}, but this cell's are {expected}. "
            + _why_other_shape(shape, config)
        )
    space = getattr(model, "action_space", None)
    if isinstance(space, Discrete):
        _check_sets(int(space.n), config, getattr(model, "trained_cell", None))
        return True
    if (shape := getattr(space, "shape", None)) not in (None, (), (config.n_slots,)):
        raise InputError(
            f"The model's actions have shape {shape}, but this cell takes {config.n_slots} scores. "
            "If it was trained behind an action wrapper, pass a function that does the same."
        )
    return False if shape else None


def is_agent(policy: Any) -> bool:
    """Whether `policy` is one of our agents. Asking does not load torch."""
    home = sys.modules.get("agents.agent")
    return home is not None and issubclass(type(policy), home.Agent)


def check_agent(agent: Any, config: Config) -> bool:
    """Refuse one of our agents that is bound to a cell of other sizes. Returns `discrete`."""
    own = agent.config
    if own.n_slots != config.n_slots or (agent.discrete and own.n_streams != config.n_streams):
        raise InputError(
            f"The agent was loaded for {own.n_slots} beam slots and n_rf_chains={own.n_rf_chains}, "
            f"and this cell has {config.n_slots} and {config.n_rf_chains}. Pass its name or its "
            "folder, or give agents.load this cell."
        )
    if own.is_ideal != config.is_ideal:
        raise InputError(
            f"The agent was loaded for {_layout_name(own)}, and this cell has "
            f"{_layout_name(config)}. Pass its name or its folder, or give agents.load this cell."
        )
    return bool(agent.discrete)


def _layout_name(config: Config) -> str:
    return "the ideal cell's observation" if config.is_ideal else "the wide observation"


def _check_sets(n_sets: int, config: Config, trained: Config | None = None) -> None:
    """Refuse a discrete policy whose numbers mean other beam sets than this cell's."""
    ours = len(list_beam_sets(config.n_slots, config.n_rf_chains))
    if trained is not None and trained.n_streams != config.n_streams:
        chains = [trained.n_rf_chains]  # Three of ten and seven of ten are equally many.
    elif n_sets != ours:
        counts = range(1, min(config.n_slots, 32) + 1)
        chains = [k for k in counts if len(list_beam_sets(config.n_slots, k)) == n_sets]
    else:
        return
    cause = (
        f"It seems to be trained with n_rf_chains={' or '.join(map(str, chains))}: pass that cell."
        if chains
        else "If it was trained behind an action wrapper, pass a function that does the same."
    )
    raise InputError(
        f"The model chooses among {n_sets} beam sets, which are not the {ours} of this cell with "
        f"n_rf_chains={config.n_rf_chains}. {cause}"
    )


def _for_torch(policy: Any) -> tuple[str, ...]:
    """Return the further form that a torch module, or a method of one, may want."""
    torch, owner = sys.modules.get("torch"), policy.__self__ if ismethod(policy) else policy
    return ("tensor",) if torch and isinstance(owner, torch.nn.Module) else ()


def _why_other_shape(shape: Any, config: Config) -> str:
    if isinstance(shape, tuple) and len(shape) == 1:
        n_slots, wide = Layout.of_size(shape[0]) or Layout.of(config)
        tasks = [name for name, own in TASKS.items() if Layout.of(own).size == shape[0]]
        hint = f", such as --task {' or '.join(tasks)}" * bool(tasks)
        if wide == config.is_ideal:
            which = "with late reports, margins or traffic" if wide else "that was ideal"
            return f"It seems to be trained on a cell {which}. Pass that cell{hint}."
        if n_slots != config.n_slots:
            return (
                f"Its cell had {n_slots} beam slots, as with n_ues={n_slots}, and this one has "
                f"{config.n_slots}. Pass the cell that it was trained on{hint}."
            )
    return (
        "Pass the cell that it was trained on. If a wrapper changed its observations, pass a "
        "function that does the same."
    )


def _predictor(predict: Callable[..., Any], env: Any, batched: bool) -> Actor:
    """Call `predict` as Stable-Baselines3 does, as far as it goes along, and carry its state."""
    found = calls.parameters(predict)
    takes_any = any(each.kind == Parameter.VAR_KEYWORD for each in found)
    names = {each.name for each in found[1:]}  # The observation itself may be called `state`.
    _check_needs(found[1:], ("deterministic", "state", "episode_start", "action_masks"))
    state, first = None, True

    def decide(observation: Any) -> Any:
        nonlocal state, first
        offered = {"deterministic": True, "state": state, "episode_start": np.array([first])}
        unnamed = () if not takes_any else ("deterministic",) if state is None else offered
        given = {name: value for name, value in offered.items() if name in names or name in unnamed}
        if "action_masks" in names and hasattr(env, "action_masks"):
            given["action_masks"] = env.action_masks()[None] if batched else env.action_masks()
        answer, first = predict(observation, **given), False
        if _is_pair(answer):
            answer, state = answer[0], answer[1] if len(answer) == 2 else None
        return answer

    return decide


def _is_pair(answer: Any) -> bool:
    """Whether `predict` returned its action with more, and not bare scores."""
    if not isinstance(answer, tuple | list) or not answer:
        return False
    return not all(isinstance(each, float | np.floating) for each in answer) and len(answer) <= 3


def _check_needs(others: list[Parameter], offered: tuple[str, ...]) -> None:
    if missing := [each.name for each in calls.required(others) if each.name not in offered]:
        raise InputTypeError(
            f"It needs {missing[0]!r} beside the observation. Pass a function of the observation "
            "alone, or a scheduler, which sees the whole mega block."
        )


def _plain_action(action: Any) -> Any:
    """Return an action as an array, without a batch axis. The env refuses what is no action."""
    if calls.has(action, "detach"):
        action = action.detach().cpu()
    try:
        array = np.asarray(action).copy()
    except (TypeError, ValueError, RuntimeError):
        if isinstance(action, tuple):
            raise InputTypeError(
                f"It returned {len(action)} things. Return the action alone, as in predict(...)[0]."
            ) from None
        return action
    if array.dtype.kind not in "fiub":
        return action
    return array[0] if array.ndim == 2 and len(array) == 1 else array
