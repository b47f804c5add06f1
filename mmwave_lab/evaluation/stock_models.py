"""Models of Stable-Baselines3, with the statistics and stacked frames that they need."""

import pickle
import re
import sys
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from mmwave_gym.checks import InputError
from mmwave_gym.config import Config
from mmwave_gym.envs.observation import LIMIT, observation_space, split_observation
from mmwave_lab.evaluation.memory import seeded

_PACKAGES = ("stable_baselines3.", "sb3_contrib.")
# These leave our flat float32 observations as they are, and the order of the scores too.
_HARMLESS = ("FlattenObservation", "DtypeObservation", "ClipAction", "RescaleAction")


class StockModel:
    """A model's network, and what the observations pass on their way to it.

    Attributes:
        filters: From the env outwards: a `VecNormalize`, or the number of frames to stack.
        trained_cell: The cell of its env, if it still has one.
    """

    def __init__(self, model: Any, filters: list[Any], trained_cell: Config | None = None) -> None:
        # The network alone is smaller to send to a worker, and holds no open files.
        stock = getattr(model.predict, "__module__", "").startswith(_PACKAGES)
        self.predict = model.policy.predict if stock else model.predict
        self.filters, self.trained_cell = filters, trained_cell
        self.action_space, self.observation_space = model.action_space, model.observation_space
        if (n_frames := _n_frames(filters)) > 1:
            *rows, size = model.observation_space.shape
            self.observation_space = gymnasium.spaces.Box(-LIMIT, LIMIT, (*rows, size // n_frames))

    def start(self) -> Callable[[Any], Any]:
        """Return the function that turns the observations of one drop into the network's inputs."""
        steps = [
            _stacker(each) if isinstance(each, int) else each.normalize_obs for each in self.filters
        ]

        def prepare(observation: Any) -> Any:
            for step in steps:
                observation = step(observation)
            return observation

        return prepare


def from_live(model: Any, config: Config) -> Any:
    """Return a model of Stable-Baselines3 as a `StockModel`, and anything else as it is."""
    base = sys.modules.get("stable_baselines3.common.base_class")
    if base is None or not isinstance(model, base.BaseAlgorithm):
        return model
    from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecNormalize

    filters, trained, env = [], None, model.get_env()
    if env is None:
        filters = _guess_frames(model, config)
    while isinstance(env, VecEnvWrapper):
        if isinstance(env, VecNormalize) and env.norm_obs:
            filters.insert(0, _without_env(env))
        elif isinstance(env, VecFrameStack):
            filters.insert(0, int(env.stacked_obs.n_stack))
        env = env.venv
    if env is not None:
        _check_wrappers(env)
        with suppress(AttributeError):  # DummyVecEnv and SB3VecEnv have their envs at hand.
            trained = (env.envs[0] if hasattr(env, "envs") else env.env).unwrapped.config
    if all(isinstance(each, int) for each in filters):
        _check_needs_no_statistics(
            model,
            config,
            filters,
            "Load it with its env, as in load(path, env=VecNormalize.load(...))",
        )
    return StockModel(model, filters, trained if isinstance(trained, Config) else None)


def from_zip(path: Path, statistics: Path | None, config: Config) -> StockModel:
    """Load a model and its statistics. Their pickles can run code, so they must be trusted."""
    model = _load_model(path)
    filters: list[Any] = _guess_frames(model, config)
    if statistics is not None:
        found = _load_statistics(statistics)
    else:
        found = None
        others: list[Path] = []
        if _saw_changed_observations(model, config, filters):
            found, others = _find_statistics(path, model)
        if found is None:
            how = f"Name its statistics, as in {path}+{others[0] if others else 'vecnormalize.pkl'}"
            _check_needs_no_statistics(model, config, filters, how)
    if found is not None and found.norm_obs:
        shape = found.observation_space.shape
        if shape == model.observation_space.shape:
            filters.append(found)
        elif filters and shape == observation_space(config).shape:
            filters.insert(0, found)
        else:
            raise InputError(
                f"The statistics are of observations of shape {shape}, and the model reads "
                f"{model.observation_space.shape}. They come from another run."
            )
    return StockModel(model, filters)


def _stacker(n_frames: int) -> Callable[[Any], Any]:
    """Stack as `VecFrameStack` does: the newest frame last, and zeros before the first."""
    stack = None

    def step(frame: Any) -> Any:
        nonlocal stack
        older = np.tile(np.zeros_like(frame), n_frames) if stack is None else stack
        stack = np.concatenate([older[len(frame) :], frame])
        return stack

    return step


def _n_frames(filters: list[Any]) -> int:
    return int(np.prod([each for each in filters if isinstance(each, int)]))


def _guess_frames(model: Any, config: Config) -> list[Any]:
    """Return the filters of a model without an env: its shape shows whether frames were stacked."""
    (size,), (width, *others) = (
        observation_space(config).shape,
        model.observation_space.shape or (1,),
    )
    if others or width == size or width % size:
        return []
    with suppress(InputError):
        split_observation(np.zeros(width))
        return []  # A larger cell is the likelier cause.
    n_frames = width // size
    warnings.warn(
        f"A model reads {n_frames} observations at once, so it is played as behind "
        f"VecFrameStack(n_stack={n_frames}). If it had another wrapper, pass a function.",
        stacklevel=1,
    )
    return [n_frames]


def _check_wrappers(vec_env: Any) -> None:
    """Refuse wrappers of single envs that stand between the cell and the model."""
    kinds = (gymnasium.ObservationWrapper, gymnasium.ActionWrapper)
    names = []
    if envs := getattr(vec_env, "envs", None):
        env = envs[0]
        while isinstance(env, gymnasium.Wrapper):
            names += [type(env).__name__] * isinstance(env, kinds)
            env = env.env
    elif not getattr(vec_env, "closed", False):  # They are in other processes.
        stock = [getattr(gymnasium.wrappers, name) for name in _HARMLESS]
        wrapped = partial(vec_env.env_is_wrapped, indices=0)
        names = [
            f"an {kind.__name__}"
            for kind in kinds
            if wrapped(kind)[0]
            and not any(wrapped(each)[0] for each in stock if issubclass(each, kind))
        ]
    if names := [name for name in names if name not in _HARMLESS]:
        raise InputError(
            f"The model was trained behind {names[0]}, which it needs and we cannot rebuild. Pass "
            "a function that does the same around model.predict."
        )


def _saw_changed_observations(model: Any, config: Config, filters: list[Any]) -> bool:
    """Whether the last observations of its training, which a model keeps, are not the env's own."""
    last, (size,) = getattr(model, "_last_obs", None), observation_space(config).shape
    if not isinstance(last, np.ndarray) or last.shape[1:] != (size * _n_frames(filters),):
        return False
    seen = split_observation(last[:, -size:])
    return not (
        np.isin(seen.in_use, (0, 1)).all()
        and seen.in_use[:, 0].all()
        and np.isin(seen.relative_coefficient.max(axis=1), (0, 1)).all()
    )


def _check_needs_no_statistics(model: Any, config: Config, filters: list[Any], how: str) -> None:
    if _saw_changed_observations(model, config, filters):
        raise InputError(
            "The model was trained on changed observations, as behind VecNormalize, and we lack "
            f"what changed them. {how}, or pass a function that does the same."
        )
    # Loading a model with a new env clears its last observations, and leaves only this trace.
    # Off-policy models have it with or without VecNormalize.
    trace = model._last_obs is None and model._last_original_obs is not None
    if trace and model.get_vec_normalize_env() is None and not hasattr(model, "replay_buffer"):
        warnings.warn(
            "A model was trained behind VecNormalize, and is played without its statistics. "
            f"If it normalised observations, its score is wrong. {how}.",
            stacklevel=1,
        )


def _find_statistics(path: Path, model: Any) -> tuple[Any, list[Path]]:
    """Return the model's own statistics, if they lie beside it, and all that lie there."""
    files = []
    for file in sorted([*path.parent.glob("*.pkl"), *path.with_suffix("").glob("*.pkl")]):
        with suppress(OSError), file.open("rb") as opened:
            # A pickle names its class first. Others, such as replay buffers, are left shut.
            files += [file] * (b"VecNormalize" in opened.read(200))
    loaded = {}
    for file in files:
        with suppress(InputError):
            loaded[file] = _load_statistics(file)
    # Those that were saved with the model turn the env's last observations into the model's.
    for each in loaded.values():
        with suppress(AttributeError, ValueError):
            last = each.normalize_obs(each.old_obs)
            if np.array_equal(last, model._last_obs[:, -last.shape[1] :]):
                return each, files
    # Or they are named after it, as by CheckpointCallback and the RL Zoo.
    for file, each in loaded.items():
        name = re.sub(r"(?i)[-_.]?vec_?norm(alize)?", "", file.stem).strip("-_.")
        if name == path.stem or file.parent != path.parent:
            return each, files
    return None, files


def _load_statistics(path: Path) -> Any:
    from stable_baselines3.common.vec_env import VecNormalize

    try:
        with path.open("rb") as file:
            found = pickle.load(file)
    except Exception as error:
        raise InputError(f"{path} cannot be read as a saved VecNormalize ({error!r}).") from None
    if not isinstance(found, VecNormalize):
        raise InputError(f"{path} holds a {type(found).__name__}, not a saved VecNormalize.")
    return _without_env(found)


def _without_env(wrapper: Any) -> Any:
    """Return a `VecNormalize` that has the same statistics, and can be pickled for a worker."""
    alone = object.__new__(type(wrapper))
    vars(alone).update(vars(wrapper), venv=None, class_attributes={}, returns=None)
    return alone


def _load_model(path: Path) -> Any:
    try:
        import sb3_contrib
        import stable_baselines3
        from stable_baselines3.common.save_util import json_to_data
    except ImportError:
        raise InputError(f"{path} needs the [train] extra: pip install '.[train]'.") from None
    algorithms = [
        *(getattr(stable_baselines3, name) for name in ("PPO", "DQN", "SAC", "TD3")),
        *(getattr(sb3_contrib, name) for name in sb3_contrib.__all__),
    ]
    try:
        with zipfile.ZipFile(path) as archive:
            kind = json_to_data(archive.read("data").decode())["policy_class"]
        # The nearest base class decides, since a recurrent policy is an actor-critic one too.
        algorithm = next(
            each
            for base in kind.__mro__
            for each in algorithms
            if base in each.policy_aliases.values()
        )
        with seeded(0):  # Loading applies the seed of its training to the caller's process.
            return algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
    except ModuleNotFoundError as error:
        raise InputError(
            f"{path} needs the module {error.name!r}. Put it beside the file, or on PYTHONPATH."
        ) from None
    except Exception as error:
        raise InputError(
            f"{path} is no saved model of Stable-Baselines3 or sb3-contrib ({error!r})."
        ) from None
