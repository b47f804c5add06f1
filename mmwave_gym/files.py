"""Writing files without ever leaving half of one, or replacing one unasked."""

import errno
import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import filelock

from mmwave_gym.checks import InputError

LOCK = ".lock"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
_OPEN_FILES = ("/dev/stdout", "/dev/stderr", "/dev/fd", "/proc")


def check_target(path: Path, *, overwrite: bool, how: str = "overwrite=True") -> None:
    """Refuse a path that cannot or should not be written, before any work is spent on it."""
    try:
        found = _status(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    if found is None:
        _check_folder(path, _followed(path).parent)
    elif stat.S_ISDIR(found.st_mode):
        raise InputError(f"{path} is a folder. Name a file.")
    elif not overwrite and not _is_stream(path, found):
        raise InputError(f"{path} exists. Choose another name, or pass {how}.")
    elif not os.access(path, os.W_OK):
        raise InputError(f"{path} cannot be written: it is read-only.")


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a user's path, which gets nothing until all is written.

    As with an ordinary write, a link is followed, and a file keeps its permissions, its owner and
    its other names. Where no new file can take its place so, the finished bytes are copied into it.
    """
    found, target = _status(path), _followed(path)
    if found is None or (
        not _is_stream(path, found) and found.st_nlink == 1 and _can_replace(target, found)
    ):
        with replacing(target, like=found) as file:
            yield file
        return
    with tempfile.TemporaryFile() as draft:
        yield draft
        with _open_in_place(path, found, size=draft.seek(0, os.SEEK_END)) as file:
            draft.seek(0)
            shutil.copyfileobj(draft, file)


def write_all(outputs: Mapping[Path, bytes]) -> None:
    """Write files that belong together. On a full disk, none takes the place of an older one."""
    with ExitStack() as drafts:
        for path, data in outputs.items():
            (file := drafts.enter_context(atomic_write(path))).write(data)
            file.flush()
            os.fsync(file.fileno())


def write_new(outputs: Mapping[Path, bytes], overwrite: bool) -> None:
    """Write them all, unless one exists and may not be replaced."""
    for path in outputs:
        check_target(path, overwrite=overwrite)
    write_all(outputs)


def is_stdout(path: Path) -> bool:
    """Whether a path leads to where this process prints."""
    found = _status(path)
    return found is not None and _is_open_as(1, found)


@contextmanager
def replacing(path: Path, like: os.stat_result | None = None) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is complete and on the disk.

    This is for files that we name ourselves: what a link there leads to stays as it is. The new
    file gets the owner and the permissions of `like`.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            if like is not None:
                with suppress(AttributeError, OSError):  # Not every system has them.
                    os.chown(draft, like.st_uid, like.st_gid)
                with suppress(OSError):
                    draft.chmod(stat.S_IMODE(like.st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(folder: Path) -> None:
    """Delete what a kill left half written in a folder that nobody else is writing to."""
    for path in folder.glob(f".{'[0-9a-f]' * 32}.part"):
        path.unlink()


def encoded(text: str) -> bytes:
    """Return text as UTF-8. Bytes of a file name that are no letters are spelt out."""
    return text.encode(errors="backslashreplace")


def write_text(path: Path, text: str) -> None:
    """Write text to a user's path."""
    with atomic_write(path) as file:
        file.write(encoded(text))


@contextmanager
def sole_use(folder: Path | None, rival: str) -> Iterator[None]:
    """Keep every other `rival` out of a folder. The lock ends with the process, even in a kill."""
    if folder is None:
        yield
        return
    _check_folder(folder, _followed(folder))
    with ExitStack() as after:
        for missing in reversed([each for each in (folder, *folder.parents) if not each.exists()]):
            after.callback(_remove_if_empty, missing)
        folder.mkdir(parents=True, exist_ok=True)
        try:
            after.enter_context(filelock.FileLock(folder / LOCK, timeout=0))
        except filelock.Timeout:
            raise InputError(
                f"{folder} is in use by another {rival}. Wait for it, or choose another folder."
            ) from None
        except (NotImplementedError, OSError) as error:  # Some file systems have no locks.
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                raise
        after.callback(_remove_lock, folder)
        yield


def _check_folder(path: Path, folder: Path) -> None:
    nearest = next(each for each in (folder, *folder.parents) if each.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{path} cannot be written: {nearest} is not a writable folder.")


def _remove_lock(folder: Path) -> None:
    with suppress(OSError):  # Windows removes it on release.
        (folder / LOCK).unlink()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None


def _followed(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _is_open_as(descriptor: int, found: os.stat_result) -> bool:
    with suppress(OSError):
        return os.path.samestat(os.fstat(descriptor), found)
    return False


def _open_in_place(path: Path, found: os.stat_result, size: int) -> BinaryIO:
    """Open a file as it is. A stream keeps what it holds, and its place among what we print."""
    for descriptor, printed in ((1, sys.stdout), (2, sys.stderr)):
        if _is_open_as(descriptor, found):
            printed.flush()
            return os.fdopen(os.dup(descriptor), "wb")
    if _is_stream(path, found):
        return path.open("ab")
    with path.open("ab") as file:  # A full disk shows now, while the old bytes are whole.
        try:
            os.write(file.fileno(), bytes(max(size - found.st_size, 0)))
            if os.fstat(file.fileno()).st_size < size:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
            file.truncate(size)
        except OSError:
            file.truncate(found.st_size)
            raise
    return path.open("r+b")


def _is_stream(path: Path, found: os.stat_result) -> bool:
    """Whether it is a pipe, a device, or a file that the shell has opened for us."""
    return not stat.S_ISREG(found.st_mode) or any(map(path.is_relative_to, _OPEN_FILES))


def _can_replace(target: Path, found: os.stat_result) -> bool:
    owned = not hasattr(os, "geteuid") or os.geteuid() in (0, found.st_uid)
    allowed = os.access(target, os.W_OK) and os.access(target.parent, os.W_OK)
    printed_to = _is_open_as(1, found) or _is_open_as(2, found)
    return owned and allowed and not printed_to and not os.path.ismount(target)
