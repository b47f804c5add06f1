"""What a user names or passes as policies: their labels, groups, files and cell."""

import inspect
import os
import re
import sys
from collections.abc import Iterable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import agents
import baselines
from agents.runs import shipped
from agents.runs.folder import as_path
from agents.runs.own_code import recorded_part, world_difference
from agents.runs.record import Run
from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import FADING_FIELDS, Config
from mmwave_gym.envs.observations.layout import Layout
from mmwave_gym.envs.options import Channels, on_top_of
from mmwave_gym.importing.channel_set import ChannelSet, open_channels
from mmwave_gym.tasks import TASKS
from mmwave_gym.user_code.code import is_code
from mmwave_gym.user_code.source import Source, look_in
from mmwave_lab.playing.method import DEFAULTS, env_part, named_method
from mmwave_lab.playing.world import World
from mmwave_lab.policies.entry import Entry
from mmwave_lab.policies.signatures import has, is_scheduler, unbound
from mmwave_lab.policies.stock_models import StockModel, is_live_model, load_model

ON_LAYERS_OF = {shipped.OPEN: "+open", shipped.OPEN_2: "+open-2"}
"""After a baseline's name: it plays on the inner layers of that agent."""
_BUILT_IN = (*baselines.NAMES, *shipped.NAMES)


def label_policies(policies: Any) -> dict[str, Any]:
    """Return the policies by the names that reports show."""
    if _is_one(policies) or isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    if isinstance(policies, Mapping):
        if len(set(map(str, policies))) < len(policies):
            raise InputError(f"The labels must differ as texts, and {list(policies)} do not.")
        return {str(label): policy for label, policy in policies.items()}
    labelled: dict[str, Any] = {}
    for policy in policies:
        if not _is_same(labelled.setdefault(label := label_of(policy), policy), policy):
            raise InputError(f"Two policies are called {label!r}. Pass a dict to name them.")
    return labelled


def with_reference(policies: Any, reference: Any) -> tuple[dict[str, Any], str | None]:
    """Return the labelled policies, and the reference's label. It joins them if it is new."""
    if not (labelled := label_policies(policies)):
        raise InputError(f"policies must hold at least one policy, not {policies!r}.")
    if reference is None or (isinstance(reference, str) and reference in labelled):
        return labelled, reference
    name = built_in_name(reference)
    for label, policy in labelled.items():
        is_same = label_of(policy) == label_of(reference) and _is_same(policy, reference)
        if is_same or (name and name == built_in_name(policy)):
            return labelled, label
    if (label := label_of(reference)) in labelled:
        raise InputError(f"The reference is called {label!r}, as another policy is. Pass a label.")
    return labelled | {label: reference}, label


def label_of(policy: Any) -> str:
    """Return the name of a policy that was given none."""
    policy = Entry(policy).policy
    if _is_group(policy):
        return ",".join(map(label_of, policy))
    name = str(policy) if _is_text(policy) else getattr(policy, "__name__", None)
    return name if isinstance(name, str) else type(policy).__name__


def members(policy: Any) -> list[Entry]:
    """Split a group of seeds: a list, names joined by commas, or a folder of run folders."""
    entry = Entry(policy)
    parts = policy = entry.policy
    if _is_text(policy) and str(policy) and not built_in_name(policy):
        if "," in str(policy) and not os.path.exists(policy):  # noqa: PTH110  (too long is no error)
            parts = [part.strip() for part in str(policy).split(",") if part.strip()]
        elif not os.path.exists(Path(policy, "config.json")):  # noqa: PTH110
            parts = sorted(file.parent for file in Path(policy).glob("*/config.json")) or policy
    if not _is_group(parts):
        return [entry]
    if not parts:
        raise InputError("A group of policies must have at least one member, not [].")
    return [member for part in parts for member in members(entry.holding(part))]


def built_in_name(policy: Any) -> str | None:
    """Return the baseline or shipped agent that `policy` names, if any."""
    word = policy.strip().lower().replace("_", "-") if isinstance(policy, str) else None
    rules = {word.removesuffix(ending) for ending in ON_LAYERS_OF.values() if word}
    return word if word in _BUILT_IN or rules & set(baselines.NAMES) else None


def spelt_out(entry: Entry, config: Config) -> Entry:
    """Return the entry with a name such as `sticky+open` as that baseline and its method."""
    name = built_in_name(entry.policy) or ""
    for agent, ending in ON_LAYERS_OF.items():
        if name.endswith(ending):
            method = shipped.open_method(config, agent)
            return entry.holding(Entry(name.removesuffix(ending), **method))
    return entry


def is_agent(policy: Any) -> bool:
    """Whether `policy` is one of our agents. Asking does not load torch."""
    home = sys.modules.get("agents.agent")
    return home is not None and issubclass(type(policy), home.Agent)


def run_of(policy: Any) -> Run | None:
    """Return the record of a run folder, or of an agent that was loaded from one."""
    if is_agent(policy) and policy.origin:
        return policy.origin[0]  # type: ignore[no-any-return]
    return Run.read(policy) if _is_folder(policy) else None


def source_of(policy: Any) -> Source | None:
    """Return the source that `file.py:name` or `module:name` names, and None for anything else."""
    text = os.fspath(policy) if _is_text(policy) and not _is_folder(policy) else ""
    return None if _saved_model(text) else Source.named(text)


def loaded(entry: Entry, world: World) -> Entry:
    """Return the entry with an object in place of an agent's name, a run folder or a .zip."""
    policy, config = unbound(entry.policy), world.under(entry.method).config
    size, name = Layout.of(config).size, built_in_name(policy)
    own = seen if is_code(seen := entry.method.get("observation")) else None
    if name in baselines.NAMES:
        policy = baselines.make(name, config)
    elif name or _is_folder(policy):
        options: Any = {"channels": world.channels, "trust_code": world.trust_code}
        policy = agents.load(name or policy, config, observation=own, **options)
    elif is_live_model(policy):
        return StockModel(entry.holding(policy), size).entry
    elif _is_text(policy):
        if not (saved := _saved_model(os.fspath(policy))):
            raise InputError(_why_no_policy(os.fspath(policy)))
        look_in(saved[0].parent)  # for the classes of a network of the user's own
        return StockModel(entry.holding(load_model(saved[0])), size, *saved).entry
    if is_agent(policy) and entry.wrap is None:  # Its controls and observation always come along.
        needed = DEFAULTS | named_method(env_part(policy.env_options))
        for key, value in named_method(entry.method).items():
            if needed.get(key, value) != value and not is_code(entry.method[key]):
                raise InputError(
                    f"It was trained with {key}={needed[key]}, and cannot play {value}."
                )
    return entry.holding(Entry(policy, **policy.env_options) if is_agent(policy) else policy)


def trained_cell(
    policies: Iterable[Any], fields: Mapping[str, Any], channels: Channels, built_in: bool = False
) -> tuple[Config, ChannelSet | None]:
    """Return the cell that the run folders among `policies` were trained on, with `fields` on top.

    Their channels come along, unless others are given or `built_in` is. The runs may differ only in
    what is given.
    """
    folders = [each.policy for policy in policies for each in members(policy)]
    runs = [(folder, Run.read(folder)) for folder in filter(_is_folder, folders)]
    cells = [(x, run.bare_config.to_dict() | {"channels": run.channels}) for x, run in runs]
    settled = {*fields, "reward", *["channels"] * (built_in or channels is not None)}
    for (one, first), (other, cell) in pairwise(cells):
        for field in (name for name in cell if cell[name] != first[name] and name not in settled):
            raise InputError(
                f"{one} was trained with {field}={first[field]}, and {other} with "
                f"{field}={cell[field]}. Give the {field} to evaluate on."
            )
    base = None
    if runs:
        run = runs[0][1]
        base, channels = run.bare_config, channels or (None if built_in else run.channels)
        if built_in and run.channels and run.task:  # The task gets its fading back.
            base = base.replace(**{name: getattr(TASKS[run.task], name) for name in FADING_FIELDS})
    opened = None if channels is None else open_channels(channels)
    return on_top_of(base, opened, fields), opened


def trained_world(
    policies: Iterable[Any], arrivals: Any, attenuation: Any, trust_code: bool
) -> tuple[Any, Any]:
    """Return the arrivals and the attenuation that are given, or else those of the run folders."""
    folders = [each.policy for policy in policies for each in members(policy)]
    runs = [(as_path(folder), Run.read(folder)) for folder in filter(_is_folder, folders)]
    given = {"arrivals": arrivals, "attenuation": attenuation}
    for role in [role for role in given if given[role] is None and runs]:
        for (one, first), (other, run) in pairwise(runs):
            if how := world_difference(first.world.get(role), run.world.get(role)):
                raise InputError(
                    f"{one} and {other} were trained with different {role}: {how}. Give the {role} "
                    "to evaluate on, or a task."
                )
        given[role] = recorded_part(runs[0][1], runs[0][0], role, trust_code)
    return given["arrivals"], given["attenuation"]


def _is_one(value: Any) -> bool:
    """Whether `value` is one policy, even if it is also a collection, as `nn.Sequential` is."""
    return callable(value) or is_scheduler(value) or has(value, "predict")


def _is_text(policy: Any) -> bool:
    return isinstance(policy, str | os.PathLike)


def _is_group(policy: Any) -> bool:
    return isinstance(policy, list | tuple) and not _is_one(policy)


def _is_folder(policy: Any) -> bool:
    return _is_text(policy) and not built_in_name(policy) and os.path.isdir(policy)  # noqa: PTH112


def _is_same(one: Any, other: Any) -> bool:
    """Compare names, and groups of them, by value. A user's object need not have a sound `==`."""
    if _is_group(one) and _is_group(other):
        return len(one) == len(other) and all(map(_is_same, one, other))
    is_method = inspect.ismethod(one) and inspect.ismethod(other)
    return one is other or (_is_text(one) and _is_text(other)) or (is_method and one == other)


def _why_no_policy(text: str) -> str:
    if text.endswith(".py"):
        return f"Say which policy of {text} is meant, as in {text}:policy."
    if text.lower().endswith((".pt", ".pth", ".onnx", ".pkl")) and ".zip" not in text.lower():
        return f"{text} is no policy by itself. Load it in a Python file, and pass file.py:name."
    if os.sep in text or ".zip" in text.lower():
        return f"There is no run folder or .zip file at {text}."
    hint = checks.suggestion(text, _BUILT_IN) or f" The names are {', '.join(_BUILT_IN)}."
    return f"{text!r} is no baseline, run folder, .zip file or file.py:name.{hint}"


def _saved_model(text: str) -> tuple[Path, Path | None] | None:
    """Return the files that `model.zip`, `model` or `model.zip+statistics.pkl` names."""
    options: list[tuple[str, Path | None]] = [(text, None), (f"{text}.zip", None)]
    if match := re.fullmatch(r"(?i)(.+\.zip)\+(.+)", text):
        options.append((match[1], as_path(match[2])))
    for model, statistics in options:
        if model.lower().endswith(".zip") and os.path.isfile(as_path(model)):  # noqa: PTH113
            return as_path(model), statistics
    return None
