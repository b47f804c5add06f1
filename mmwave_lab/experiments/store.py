"""The finished work of a long command, kept on disk until its final files are safe."""

import hashlib
import json
import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from agents.runs.folder import as_path
from mmwave_gym import checks, files
from mmwave_gym.checks import FORMAT_VERSION, InputError
from mmwave_gym.user_code.identity import identity
from mmwave_gym.user_code.origin import OURS

_FOR_GOOD = "0" * 8  # the owner of work that outlives its command
_HOW = "--overwrite, or overwrite=True. --out names another folder"


class NotSavedError(InputError):
    """A command's work is done, but its files could not be written. `found` is its outcome."""

    found: Any = None


class Store:
    """A JSON record for each piece of work, in a folder that may hold other things too.

    A record's name is a hash of its owner, and one of what it is about and of our own code. Any
    command may use it, and only its owner deletes it.

    Args:
        command: Whatever tells this command from others in the same folder.
    """

    def __init__(self, folder: Path, command: Any) -> None:
        self.folder, self._owner, self._has_failed = folder, identity(command).values[:8], False
        self.out, self._paths = folder.parent, dict[str, set[Path]]()
        for path in folder.glob("*.json"):
            if re.fullmatch("[0-9a-f]{8}-[0-9a-f]{16}", path.stem):
                self._paths.setdefault(path.stem[9:], set()).add(path)

    @classmethod
    def inside(
        cls, out: Any, name: str, targets: Iterable[str], overwrite: Any, command: Any
    ) -> "Store | None":
        """Return the store in the folder `out`, if there is one and its `targets` are free."""
        if out is None:
            return None
        store = cls(as_path(out).absolute() / name, command)  # A policy may change the folder.
        store.check_targets([store.out / x for x in targets], checks.flag("overwrite", overwrite))
        return store

    def get(self, about: Any) -> Iterator[dict[str, Any]]:
        """Yield the records of a piece of work. A damaged one, or another release's, is none."""
        for path in sorted(self._paths.get(_key(about), ())):
            with suppress(OSError, ValueError, KeyError, TypeError):
                if (record := json.loads(path.read_bytes()))["format_version"] == FORMAT_VERSION:
                    yield record

    def put(self, about: Any, record: Mapping[str, Any], for_good: bool = False) -> None:
        """Keep a record. If the disk is full, the command goes on with what it has in memory."""
        path = self.folder / f"{_FOR_GOOD if for_good else self._owner}-{_key(about)}.json"
        try:
            with files.replacing(path) as file:
                file.write(json.dumps({"format_version": FORMAT_VERSION, **record}).encode())
            self._paths.setdefault(path.stem[9:], set()).add(path)
        except OSError as error:
            if not self._has_failed:
                warnings.warn(
                    f"Finished work cannot be kept in {self.folder}: {error.strerror}. The command "
                    "goes on, but an interruption would lose that work.",
                    stacklevel=2,
                )
            self._has_failed = True

    def check_targets(self, paths: Iterable[Path], overwrite: bool) -> None:
        """Refuse to replace a file unasked, unless this command was killed while it saved that."""
        ours = [x for record in self.get(("saving", self._owner)) for x in record["hashes"]]
        for path in paths:
            is_ours = bool(ours) and path.is_file() and digest(path.read_bytes()) in ours
            files.check_target(path, overwrite=overwrite or is_ours, how=_HOW)

    def finish(self, outputs: Mapping[Path, bytes], overwrite: bool, found: Any = None) -> None:
        """Write the final files, and only then delete this command's own records."""
        about = "saving", self._owner
        try:
            new = {p: x for p, x in outputs.items() if not (p.is_file() and p.read_bytes() == x)}
            self.check_targets(new, overwrite)
            earlier = [x for record in self.get(about) for x in record["hashes"]]
            self.put(about, {"hashes": [*earlier, *map(digest, outputs.values())]})
            files.write_all(new)
        except (InputError, OSError) as error:
            failure = NotSavedError(f"The files were not saved: {str(error).rstrip('.')}.")
            failure.found = found
            if not self._has_failed:
                failure.add_note(f"The finished work is in {self.folder}, for the same command.")
            with suppress(OSError):
                spare = Path(tempfile.mkdtemp(prefix="mmwave-gym-"))
                files.write_all({spare / path.name: data for path, data in outputs.items()})
                failure.add_note(f"A copy of the files is in {spare}.")
            raise failure from None
        for folder in (self.folder, self.out):
            files.remove_drafts(folder)
        own = (x for each in self._paths.values() for x in each if x.stem[:8] == self._owner)
        for path in sorted(own, key=lambda path: path.stem[9:] == _key(about)):
            path.unlink(missing_ok=True)
        with suppress(OSError):  # Others have something in it.
            self.folder.rmdir()


def digest(data: bytes) -> str:
    """Return a hash of a file's bytes."""
    return hashlib.sha256(data).hexdigest()


def _key(about: Any) -> str:
    return identity((about, _our_code())).values


@cache
def _our_code() -> str:
    root, endings = Path(__file__).parents[2], (".py", ".safetensors", ".json")
    paths = sorted(x for name in OURS for x in (root / name).rglob("*") if x.suffix in endings)
    return digest(b"".join(path.read_bytes() for path in paths))


_our_code()  # Now, while the files are still those that this process runs.
