"""The `mmwave-gym` command."""

import io
import sys
import traceback
import warnings
from functools import cache
from importlib import import_module

import mmwave_gym
from mmwave_gym import checks
from mmwave_gym.checks import InputError
from mmwave_gym.user_code.errors import lines_of

_COMMANDS = {
    "train": "Train an agent by PPO, DQN or evolution strategies.",
    "evaluate": "Compare baselines and agents on the same drops.",
    "benchmark": "Score policies on every task, beside its baselines.",
    "sweep": "Draw scores against one or two fields of the cell.",
    "replay": "Show one drop of a policy, as a trace or a video.",
    "reproduce": "Redraw the source paper's studies.",
}


def main(argv: list[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    name, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Spell out the letters that a console lacks.
            stream.reconfigure(errors="backslashreplace")
    if name in ("-h", "--help"):
        print("usage: mmwave-gym COMMAND [--help] ...\n")
        print("\n".join(f"  {command:<11}{text}" for command, text in _COMMANDS.items()))
        return 0
    if name == "--version":
        print(mmwave_gym.__version__)
        return 0
    try:
        command = import_module(f"{__name__}.{checks.choice('command', name, _COMMANDS)}")
        with warnings.catch_warnings():
            once = cache(lambda text: print(f"warning: {text}", file=sys.stderr))
            warnings.showwarning = lambda text, *_, **__: once(str(text))
            command.main(arguments)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        return 141
    except (InputError, OSError) as error:
        if lines_of(error):  # It arose in the user's own code.
            traceback.print_exception(error)
        if (found := getattr(error, "found", None)) is not None:  # It could only not be saved.
            print(found)
        print(f"error: {error}", *getattr(error, "__notes__", ()), file=sys.stderr)
        return 2
    except MemoryError:
        print("error: These sizes need more memory than there is.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0
