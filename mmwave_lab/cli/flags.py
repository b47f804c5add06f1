"""Command-line parsing, with a flag for every field of the Config."""

import contextlib
import dataclasses
import io
import json
import re
import sys
import tomllib
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import tyro

from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import FIELDS, Config, check_names, holds_every_field
from mmwave_gym.tasks import TASKS

if TYPE_CHECKING:
    from mmwave_gym.importing.channel_set import ChannelSet

_Options = TypeVar("_Options")
_TASK_HELP = f"One of {', '.join(TASKS)}. --config and flags go on top of it."
# One might expect these to take several values.
_ONE_ONLY = ("task", "config", "channels", "arrivals", "attenuation", "json", "csv", "plot")
Metrics = Annotated[
    tyro.conf.UseAppendAction[list[str]],
    tyro.conf.arg(
        name="metric",
        metavar="NAME=FILE.py:FUNCTION",
        help="A column of your own: a function of the view, averaged over each drop.",
    ),
]
GridFlag = Annotated[tyro.conf.UseAppendAction[list[str]], tyro.conf.arg(metavar="FIELD=A,B,C")]
_TYPES = tyro.constructors.ConstructorRegistry()


@dataclass(frozen=True)
class CellFlags:
    """What the command line says about the cell."""

    fields: dict[str, Any]
    """The Config fields that were given, by --config or by flags."""
    channels_path: Path | None
    task: str | None = None
    arrivals: str | None = None
    attenuation: str | None = None

    def resolve(self) -> "tuple[Config, ChannelSet | None]":
        """Return the Config and the user's channels."""
        from mmwave_gym.envs.options import resolve_options

        split = None if self.channels_path is None else "all"
        return resolve_options(None, self.channels_path, split, self.fields, self.task)


@dataclass(frozen=True)
class _Files:
    task: Annotated[str | None, tyro.conf.arg(help=_TASK_HELP)] = None
    config: Path | None = None
    """A TOML file of cell options, or the JSON of a run or a result. Flags go on top of it."""
    channels: Path | None = None
    """A file of imported channels, in place of the built-in model."""
    arrivals: str | None = None
    """Your own packets: a CSV trace, a folder of them, or file.py:name of a function."""
    attenuation: str | None = None
    """Your own losses in dB: file.py:name of a function."""


def parse(options: type[_Options], argv: list[str], prog: str) -> tuple[_Options, CellFlags]:
    """Parse a command's own dataclass of options, and the cell's flags beside it."""
    groups = [("command", options), ("files", _Files), *_cell_flags()]
    everything = dataclasses.make_dataclass(
        "Arguments", groups, namespace={"__doc__": options.__doc__}
    )
    parsed: Any = parse_plain(everything, argv, prog)
    typed = typed_flags(argv)
    for name in _ONE_ONLY:
        if sum(word.partition("=")[0] == f"--{name}" for word in argv) > 1:
            warnings.warn(f"--{name} takes one value, so only its last counts.", stacklevel=1)
    given = {
        name: getattr(getattr(parsed, about.group.name), name)
        for name, about in FIELDS.items()
        if {name, f"no_{name}"} & typed
    }
    stored = read_config_file(parsed.files.config) if parsed.files.config else {}
    task = None if parsed.files.task is None else checks.choice("task", parsed.files.task, TASKS)
    if task is not None and holds_every_field(stored):
        raise InputError(
            f"--config {parsed.files.config} holds every field, so it would erase --task {task}. "
            "Leave one of them out, or give only the fields to change."
        )
    own = parsed.files.arrivals, parsed.files.attenuation
    return parsed.command, CellFlags(stored | given, parsed.files.channels, task, *own)


def read_metrics(texts: list[str]) -> dict[str, str]:
    """Return the names and the functions of each --metric NAME=file.py:name."""
    found = {name.strip(): code for name, _, code in (text.partition("=") for text in texts)}
    if len(found) < len(texts) or "" in [*found, *found.values()]:
        raise InputError(
            f"Each --metric must be NAME=file.py:function with a name of its own, not {texts}."
        )
    return found


def read_grid(flag: str, texts: list[str]) -> dict[str, list[Any]]:
    """Return the field and the values of each --flag FIELD=A,B,C."""
    grid = {}
    for text in texts:
        name, _, listed = text.partition("=")
        name, words = name.strip().lstrip("-").replace("-", "_"), listed.replace(",", " ").split()
        check_names([name])
        if not words:
            raise InputError(f"--{flag} must be FIELD=A,B,C, as in n_ues=5,10,20, not {text!r}.")
        if name in grid:
            raise InputError(f"Each --{flag} must name a field of its own, and two name {name}.")
        grid[name] = [_read_value(word, getattr(Config, name)) for word in words]
    return grid


def _read_value(word: str, default: Any) -> Any:
    """Return a word as the kind of value that a field holds. Its own check refuses any other."""
    if isinstance(default, bool):
        return {"true": True, "false": False}.get(word.lower(), word)
    for kind in (int, float) * isinstance(default, int | float):
        with contextlib.suppress(ValueError):
            return kind(word)
    return word


def typed_flags(argv: list[str]) -> set[str]:
    """Return the names of the flags that were typed, which parsing cannot tell from defaults."""
    return {word[2:].partition("=")[0].replace("-", "_") for word in argv if word[:2] == "--"}


def parse_plain(options: type[_Options], argv: list[str], prog: str) -> _Options:
    """Parse a dataclass of options. From then on, say so when kernels are being compiled."""
    complaint = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaint):
            parsed = tyro.cli(
                options,
                args=argv,
                prog=f"mmwave-gym {prog}",
                config=(tyro.conf.OmitArgPrefixes,),
                registry=_TYPES,
            )
    except SystemExit as stop:
        if not stop.code:
            raise
        raise InputError(_one_line(complaint.getvalue())) from None
    _announce_compiling()
    return parsed


def read_config_file(path: Path) -> dict[str, Any]:
    """Return the Config fields in a TOML or JSON file, however an editor encoded it."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"--config {path} cannot be read: {error.strerror}.") from None
    try:
        try:
            text = data.decode(json.detect_encoding(data))
        except UnicodeDecodeError:  # Only a comment can hold such a letter.
            text = data.decode("latin-1")
        text = "\n".join(re.split("\r\n|\r|\n", text.lstrip("\ufeff").replace("\xa0", " ")))
        is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
        fields = json.loads(text, object_pairs_hook=_once_each) if is_json else tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"--config {path} is not valid TOML or JSON: {error}.") from None
    if isinstance(fields, dict) and "format_version" in fields:
        checks.format_version(str(path), fields.pop("format_version"))
        if world := fields.get("world"):
            warnings.warn(
                f"--config {path} gives only the options, and not its {' and '.join(world)}.",
                stacklevel=1,
            )
        if "config" in fields:  # A run or a result holds much else, which is no option.
            fields = {name: x for name, x in fields.items() if name in ("config", *FIELDS)}
    beside = {}
    if isinstance(fields, dict) and "config" in fields:
        fields, beside = fields.pop("config"), fields
    if not isinstance(fields, dict):
        raise InputError(f"--config {path} must hold a table of options, such as n_ues = 20.")
    for name in [name for name in beside if name.replace("-", "_") not in FIELDS]:
        warnings.warn(f"--config {path} has {name!r}, which is no option.", stacklevel=1)
        del beside[name]
    if not fields and not beside:
        warnings.warn(f"--config {path} is empty: it sets no option.", stacklevel=1)
    return _once_each([(k.replace("-", "_"), x) for k, x in [*beside.items(), *fields.items()]])


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if found.setdefault(name, value) not in [value]:
            raise InputError(f"--config gives {name} twice: {found[name]!r} and {value!r}.")
    return found


@_TYPES.primitive_rule
def _whole_numbers(
    asked: tyro.constructors.PrimitiveTypeInfo,
) -> tyro.constructors.PrimitiveConstructorSpec[int] | None:
    """Let an integer flag take 6.0 and 3e5 too, as sweep tools write them."""

    def read(words: list[str]) -> int:
        with contextlib.suppress(ValueError):
            return int(words[0])
        with contextlib.suppress(ValueError):
            if checks.is_whole(number := float(words[0])):
                return int(number)
        raise ValueError(f"{words[0]!r} is not a whole number")

    if asked.type is not int:
        return None
    return tyro.constructors.PrimitiveConstructorSpec(
        1, "INT", read, lambda value: isinstance(value, int), lambda value: [str(value)]
    )


def _cell_flags() -> list[tuple[str, type]]:
    """Return the Config's groups without their checks, which wait until all fields are merged."""
    groups: dict[str, list[Any]] = {}
    annotated: Any = Annotated
    for field in dataclasses.fields(Config):
        about = FIELDS[field.name]
        flag = annotated[field.type, tyro.conf.arg(help=about.help)]
        groups.setdefault(about.group.name, []).append((field.name, flag, field.default))
    return [
        (
            name,
            dataclasses.make_dataclass(name, flags, namespace={"__doc__": f"The cell's {name}."}),
        )
        for name, flags in groups.items()
    ]


def _one_line(box: str) -> str:
    """Return the text of tyro's error box, without its frame and its pointer to --help."""
    lines = re.sub(r"\x1b\[[\d;]*m|[│╭╮╰╯─]", "", box).strip().splitlines()[1:]
    return " ".join(" ".join(lines).partition("For full helptext")[0].split())


@cache
def _announce_compiling() -> None:
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                print("Compiling the simulator. Later runs use a cache.", file=sys.stderr)
            self.said = True

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Announcer())
