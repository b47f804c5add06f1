"""Command-line parsing, with a flag for every field of the Config."""

import ast
import contextlib
import dataclasses
import inspect
import io
import itertools
import json
import re
import sys
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import tyro

from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.config import FIELD_NAMES, Config, holds_every_field
from mmwave_gym.tasks import TASKS

if TYPE_CHECKING:
    from mmwave_gym.radio.channel_set import ChannelSet

_Options = TypeVar("_Options")
_TASK_HELP = f"One of {', '.join(TASKS)}. --config and flags go on top of it."
_TYPES = tyro.constructors.ConstructorRegistry()


@dataclass(frozen=True)
class Cell:
    """What the command line says about the cell."""

    fields: dict[str, Any]
    """The Config fields that were given, by --config or by flags."""
    channels_path: Path | None
    task: str | None = None

    def resolve(self, base: Config | None = None) -> "tuple[Config, ChannelSet | None]":
        """Return the Config and the user's channels. What was given goes on top of `base`.

        A task takes the place of `base`.
        """
        if self.task is not None:
            from mmwave_gym.envs.options import resolve_options

            split = None if self.channels_path is None else "all"
            return resolve_options(None, self.channels_path, split, self.fields, self.task)
        if self.channels_path is None:
            return (base or Config()).replace(**self.fields), None
        from mmwave_gym.radio.channel_set import FREE_FIELDS, open_channels

        channels = open_channels(self.channels_path)
        # The file decides the sizes that it fixes. Of `base`, the rules carry over.
        rules = {name: getattr(base, name) for name in FREE_FIELDS} if base else {}
        if base and base.n_blocks > channels.config().n_blocks:
            del rules["n_blocks"]
        return channels.config(**rules | self.fields), channels


@dataclass(frozen=True)
class _Files:
    task: Annotated[str | None, tyro.conf.arg(help=_TASK_HELP)] = None
    config: Path | None = None
    """A TOML file of cell options, or the JSON of a run or a result. Flags go on top of it."""
    channels: Path | None = None
    """A file of imported channels, in place of the built-in model."""


def parse(options: type[_Options], argv: list[str], prog: str) -> tuple[_Options, Cell]:
    """Parse a command's own dataclass of options, and the cell's flags beside it."""
    groups = [("command", options), ("files", _Files), ("cell", _cell_flags())]
    everything = dataclasses.make_dataclass(
        "Arguments", groups, namespace={"__doc__": options.__doc__}
    )
    parsed: Any = parse_plain(everything, argv, prog)
    typed = typed_flags(argv)
    given = {
        name: getattr(parsed.cell, name) for name in FIELD_NAMES if {name, f"no_{name}"} & typed
    }
    stored = read_config_file(parsed.files.config) if parsed.files.config else {}
    task = None if parsed.files.task is None else checks.choice("task", parsed.files.task, TASKS)
    if task is not None and holds_every_field(stored):
        raise InputError(
            f"--config {parsed.files.config} holds every field, so it would erase --task {task}. "
            "Leave one of them out, or give only the fields to change."
        )
    return parsed.command, Cell(stored | given, parsed.files.channels, task)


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
        fields = json.loads(text) if is_json else tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"--config {path} is not valid TOML or JSON: {error}.") from None
    if isinstance(fields, dict) and "format_version" in fields:
        checks.format_version(str(path), fields.pop("format_version"), 2)
    if isinstance(fields, dict) and "config" in fields:
        fields = fields["config"]
    if not isinstance(fields, dict):
        raise InputError(f"--config {path} must hold a table of options, such as n_ues = 20.")
    return {name.replace("-", "_"): value for name, value in fields.items()}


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


def _cell_flags() -> type:
    """Return Config without its checks, which wait until the flags are merged with the rest."""
    (definition,) = ast.parse(inspect.getsource(Config)).body
    notes = {
        ast.unparse(field.target): " ".join(ast.literal_eval(note.value).split())
        for field, note in itertools.pairwise(definition.body)  # type: ignore[attr-defined]
        if isinstance(field, ast.AnnAssign)
    }
    annotated: Any = Annotated
    return dataclasses.make_dataclass(
        "Cell",
        [
            (
                field.name,
                annotated[field.type, tyro.conf.arg(help=notes[field.name])],
                field.default,
            )
            for field in dataclasses.fields(Config)
        ],
        namespace={"__doc__": "The cell."},
    )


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
                print("Compiling the kernels. Later runs load them from a cache.", file=sys.stderr)
            self.said = True

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Announcer())
