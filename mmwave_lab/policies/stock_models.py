"""A model of Stable-Baselines3 as an `Entry`, behind the wrappers that we know how to rebuild."""

import io
import pickle
import re
import sys
import zipfile
from contextlib import suppress
from pathlib import Path
from types import NoneType
from typing import Any

import gymnasium
import numpy as np

from mmwave_gym.checks import InputError, MissingExtraError
from mmwave_gym.config import Config
from mmwave_gym.controls import BEAMS, OBSERVATIONS
from mmwave_gym.envs.base import BaseEnv
from mmwave_gym.envs.observations.layout import Layout, split_observation
from mmwave_gym.tasks import TASKS, nearest_task
from mmwave_gym.user_code.errors import in_full
from mmwave_gym.user_code.reading import read_once
from mmwave_lab.playing.players import seeded
from mmwave_lab.policies.entry import Entry

# These change neither our flat float32 observations, nor the order of the scores.
_HARMLESS = re.compile(
    "FlattenObservation|DtypeObservation|ClipAction|RescaleAction|OrderEnforcing|TimeLimit"
    "|PassiveEnvChecker|Autoreset|(Vec)?Monitor|RecordEpisodeStatistics|RecordVideo|VecCheckNan"
    "|(Normalize|Transform|Clip)Reward|VecVideoRecorder"
)
_CHANGERS = (gymnasium.ObservationWrapper, gymnasium.ActionWrapper)
ADVICE = "pass mmwave_lab.Entry(model, wrap=TheWrapper)"


class StockModel:
    """A model's network, and what it was trained behind.

    Args:
        given: Its policy is a live model, or one that was loaded from the file `path`.
        size: Of the env's observations.
        statistics: The file of its `VecNormalize`, if the user named one.

    Attributes:
        entry: The way to play it.
        caveats: Reasons why the score may be wrong.
    """

    def __init__(self, given: Entry, size: int, path: Any = None, statistics: Any = None) -> None:
        model, self._wrap, self.algorithm = given.policy, given.wrap, type(given.policy).__name__
        # The network alone is quicker to copy, and holds no open files.
        stock = str(model.predict.__module__).startswith(("stable_baselines3.", "sb3_contrib."))
        self.predict = model.policy.predict if stock else model.predict
        self.observation_space, self.action_space = model.observation_space, model.action_space
        self.trained_cell: Any = None
        self.caveats, self._interface = list[str](), dict[str, Any]()
        self._filters: list[Any] = []  # from the env outwards: a VecNormalize, or a count of frames
        width, *others = model.observation_space.shape or (1,)
        if model.get_env() is not None:
            self._read_env(model.get_env())
        elif not (
            given.needs_env or others or width == size or width % size or Layout.of_size(width)
        ):
            self._filters.append(width // size)
            self.caveats.append(
                f"The model reads {width // size} observations at once, so it is played as behind "
                f"VecFrameStack(n_stack={width // size}). If it had another wrapper, {ADVICE}."
            )
        observation = (self._interface | given.method).get("observation", "slots")
        self._sees_slots = observation == "slots" and not given.wrap
        if all(isinstance(each, int) for each in self._filters):
            self._add_statistics(model, size, path, statistics)
        self.entry = given.holding(Entry(self, **self._interface))
        self.entry.wrap = self._rebuild if given.wrap or self._filters else None

    def caveats_on(self, config: Config, method: dict[str, Any]) -> list[str]:
        """Return its caveats, and one more if a cell lacks the method that it was trained with."""
        cell = self.trained_cell or config
        own = cell.method_beside(TASKS[nearest_task(cell)]).keys() - {"reward", *method}
        lost = ", ".join(f"{k}={v!r}" for k, v in cell.method_beside(config).items() if k in own)
        advice = f"It was trained with {lost}. To play it so, pass mmwave_lab.Entry(model, {lost})."
        return self.caveats + [advice] * bool(lost)

    def _rebuild(self, env: Any) -> Any:
        """Put the user's wrappers around the env, and ours around those."""
        from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

        layers = _layers(env := self._wrap(env) if self._wrap else env)
        if not isinstance(env, gymnasium.Env):  # Then the user has built all of it.
            needed = {
                "VecFrameStack" if isinstance(x, int) else "VecNormalize" for x in self._filters
            }
            if missing := needed - {base.__name__ for x in layers for base in type(x).__mro__}:
                raise InputError(f"wrap returns a VecEnv, so it must add the {min(missing)} too.")
            self.caveats, self._filters = [], []
        found = [vars(each) for each in layers]
        if any(
            x.get("_update_running_mean", x.get("training") and x.get("norm_obs"))
            for x in found
            if "obs_rms" in x
        ):
            self.caveats.append(
                "wrap keeps updating the statistics by which it normalises observations. Give it "
                "those of the training, and set training or update_running_mean to False."
            )
        env = DummyVecEnv([lambda single=env: single]) if self._filters else env  # type: ignore[misc]
        for each in self._filters:
            if isinstance(each, int):
                env = VecFrameStack(env, each)
            elif each.observation_space.shape != env.observation_space.shape:
                raise InputError(
                    f"Its statistics are of observations of shape {each.observation_space.shape}, "
                    f"and not {env.observation_space.shape}. They are of another run or cell."
                )
            else:
                (frozen := _without_env(each)).set_venv(env)
                env, frozen.training = frozen, False
        return env

    def _read_env(self, env: Any) -> None:
        """Take over the wrappers that we know, and refuse or doubt the others."""
        vector, single, changes = [], [], False
        for layer in _layers(env):
            name, bases = (
                type(layer).__name__,
                [x.__name__ for x in type(layer).__mro__ if _is_stock(x)],
            )
            if "VecNormalize" in bases:
                self._filters[:0] = [_without_env(layer)] * layer.norm_obs
            elif "VecFrameStack" in bases:
                self._filters.insert(0, int(layer.stacked_obs.n_stack))
            elif isinstance(layer, BaseEnv):
                self.trained_cell = layer.config
                self._interface = {
                    "controls": layer.controls,
                    "observation": layer.observation_source,
                }
            elif "SubprocVecEnv" in bases and not layer.closed:  # Its envs are in other processes.
                found = re.findall(r"<(\w+)(?=<\w+[ <])", layer.env_method("__str__", indices=0)[0])
                stock = [_stock_wrapper(layer, each) for each in found if _HARMLESS.fullmatch(each)]
                single = [each for each in found if each not in [x.__name__ for x in stock]]
                if layer.has_attr("observation_name"):
                    self._interface["controls"] = layer.get_attr("controls", 0)[0]
                    if (name := layer.get_attr("observation_name", 0)[0]) in OBSERVATIONS:
                        self._interface["observation"] = name
                kinds = [k for k in _CHANGERS if not any(issubclass(x, k) for x in stock)]
                changes = any(layer.env_is_wrapped(kind, 0)[0] for kind in kinds)
            elif not (
                (_HARMLESS.fullmatch(name) and _is_stock(type(layer))) or "RewardWrapper" in bases
            ):
                vector += [name] * ("VecEnvWrapper" in bases)
                single += [name] * ("Wrapper" in bases)
                changes |= isinstance(layer, _CHANGERS)
        if self._interface.get("controls", BEAMS) != BEAMS and "RescaleAction" in str(_layers(env)):
            single, changes = ["RescaleAction", *single], True
        if names := " and ".join(vector if self._wrap else vector + single):
            inner = "".join(f"{name}(" for name in single) + "env" + ")" * len(single)
            if vector:
                inner = "(".join([*vector, f"DummyVecEnv([lambda: {inner}])"]) + ")" * len(vector)
            advice = ADVICE.replace("TheWrapper", f"lambda env: {inner}") + ", with their arguments"
            if changes and not self._wrap:
                raise InputError(f"The model was trained behind {names}, so {advice}.")
            self.caveats.append(
                f"The model was trained behind {names}, and is played without. If a wrapper "
                f"changes what it sees or does, the score is wrong: {advice}."
            )

    def _add_statistics(self, model: Any, size: int, path: Any, named: Any) -> None:
        """Add the `VecNormalize` that a model lacks, going by its last observations."""
        last, original, changed = model._last_obs, model._last_original_obs, False
        width = size * np.prod(self._filters)
        visible = self._sees_slots and getattr(last, "shape", ())[1:] == (width,)
        if visible:
            seen = split_observation(last[:, -size:])
            marks = np.append(seen.in_use, seen.relative_coefficient.max(axis=1))
            changed = not (np.isin(marks, (0, 1)).all() and seen.in_use[:, 0].all())
        # Loading a model with a new env clears `last`. Off-policy models always have `original`.
        may_be = not visible and original is not None and model.get_vec_normalize_env() is None
        found, how = None, "Load it with its env, as in load(path, env=VecNormalize.load(...))"
        if path is not None and (named or changed or may_be):
            found, others = (_load_statistics(named), []) if named else _find_statistics(path, last)
            how = f"Name its statistics, as in {path}+{others[0] if others else 'vecnormalize.pkl'}"
        if found is None and changed:
            raise InputError(
                "The model was trained on changed observations, as behind VecNormalize, and we "
                f"lack what changed them. {how}, or {ADVICE}."
            )
        if found is None and may_be and not hasattr(model, "replay_buffer"):
            self.caveats.append(
                "The model was trained behind VecNormalize, and is played without its statistics. "
                f"If it normalised observations, its score is wrong. {how}."
            )
        if found is not None and found.norm_obs:
            is_outermost = found.observation_space.shape == model.observation_space.shape
            self._filters.insert(len(self._filters) * is_outermost, found)


def is_live_model(policy: Any) -> bool:
    """Whether `policy` is an algorithm of Stable-Baselines3. Asking does not load that."""
    base = sys.modules.get("stable_baselines3.common.base_class")
    return base is not None and issubclass(type(policy), base.BaseAlgorithm)


def _is_stock(kind: type) -> bool:
    """Whether a class is a library's, and not one of the user's with a like name."""
    return kind.__module__.startswith(("gymnasium.", "stable_baselines3."))


def _stock_wrapper(envs: Any, name: str) -> type:
    """Return the library's wrapper of this name, if it is around the first of some envs."""
    from stable_baselines3.common import monitor

    kind = getattr(gymnasium.wrappers, name, getattr(monitor, name, NoneType))
    return kind if envs.env_is_wrapped(kind, 0)[0] else NoneType


def _layers(env: Any) -> list[Any]:
    """Return an env's wrappers and the env itself, from the outside in."""
    found = getattr(env, "__dict__", {})
    inner = found.get("venv") or found.get("env") or found.get("envs", [None])[0]
    return [env] if inner is None else [env, *_layers(inner)]


def _find_statistics(path: Path, last: Any) -> tuple[Any, list[Path]]:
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
        with suppress(AttributeError, ValueError, TypeError):
            theirs = each.normalize_obs(each.old_obs)
            if np.array_equal(theirs, last[:, -theirs.shape[1] :]):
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
        found = pickle.loads(read_once(path))
    except Exception as error:
        raise InputError(f"{path} cannot be read as a saved VecNormalize ({error!r}).") from None
    if not isinstance(found, VecNormalize):
        raise InputError(f"{path} holds a {type(found).__name__}, not a saved VecNormalize.")
    return _without_env(found)


def _without_env(wrapper: Any) -> Any:
    """Return a `VecNormalize` that has the same statistics, and can be pickled again."""
    alone = object.__new__(type(wrapper))
    vars(alone).update(vars(wrapper), venv=None, class_attributes={}, returns=None)
    return alone


def load_model(path: Path) -> Any:
    """Load a saved model. Its pickles can run code, so it must be trusted."""
    try:
        import sb3_contrib
        import stable_baselines3
        from stable_baselines3.common.save_util import json_to_data
    except ImportError:
        raise MissingExtraError.of("train", f"{path} needs Stable-Baselines3") from None
    algorithms = [
        *(getattr(stable_baselines3, name) for name in ("PPO", "DQN", "SAC", "TD3")),
        *(getattr(sb3_contrib, name) for name in sb3_contrib.__all__),
    ]
    try:
        with zipfile.ZipFile(io.BytesIO(read_once(path))) as archive:
            kind = json_to_data(archive.read("data").decode())["policy_class"]
        # The nearest base class decides, since a recurrent policy is an actor-critic one too.
        algorithm = next(
            each
            for base in kind.__mro__
            for each in algorithms
            if base in each.policy_aliases.values()
        )
        with seeded(0):  # Loading applies the seed of its training to the caller's process.
            return algorithm.load(
                io.BytesIO(read_once(path)), device="cpu", custom_objects={"buffer_size": 1}
            )
    except ModuleNotFoundError as error:
        raise InputError(
            f"{path} needs the module {error.name!r}. Put it beside the file, or on PYTHONPATH."
        ) from None
    except Exception as error:
        raise InputError(
            f"{path} cannot be loaded by Stable-Baselines3 or sb3-contrib: {in_full(error)}"
        ) from error
