"""Reading a CSV file of packets as people save it, and refusing one that is ambiguous."""

import csv
import itertools
import json
import math
import re
from array import array
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mmwave_gym.checks import InputError
from mmwave_gym.compiled.jit import Floats

_MBIT = {"bytes": 8e-6, "bits": 1e-6, "mbit": 1.0}
_SECONDS = {"time_s": 1.0, "time_ms": 1e-3, "gap_s": 1.0, "gap_ms": 1e-3}
_NAMES = f"one size ({', '.join(_MBIT)}) and one time or gap ({', '.join(_SECONDS)})"
_SEPARATORS = ";\t|, "  # A comma comes late, since it may be a decimal mark.
_HEAD = 1000  # lines, from which the form of a file is told
_NUMBER = re.compile(r"[-+]?(\d[\d.,']*( \d{3}[\d.,]*)*|[.,]\d+)(e[-+]?\d+)?|nan|inf", re.I | re.A)
# A spreadsheet's error, such as #DIV/0!, in place of a row's first number is no comment.
_COMMENT = re.compile(r'[ \t"]*(?!#([A-Z/0]{2,}[!?]?|#{2,})"?[;,|\s]\s*"?[\d#])#')
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*")


class Packets(NamedTuple):
    """The packets of one file, in order."""

    time_s: Floats  # from the first
    mbit: Floats
    duration_s: float


class _Form(NamedTuple):
    first: int  # the lines above the first packet
    separator: str
    names: dict[str, int]  # the place of the size and then of the time, by their units
    width: int
    has_header: bool


def read_packets(path: Path) -> Packets:
    """Read a file. Its rows are held only as two numbers each."""
    try:
        with path.open("rb") as file:
            encoding = json.detect_encoding(file.read(4))
        # Only a title or a comment can hold a letter that is not UTF-8, or else its row is refused.
        with path.open(encoding=encoding, errors="replace") as file:
            lines = (line.replace("\xa0", " ").replace("\u202f", " ") for line in file)
            head = list(itertools.islice(lines, _HEAD))
            form = _find_form(head)
            readers = _number_readers(form, [cells for _, cells in _rows(iter(head), form)])
            sizes, times = array("d"), array("d")
            (size_at, time_at), (read_size, read_time) = form.names.values(), readers
            for number, cells in _rows(itertools.chain(head, lines), form):
                try:
                    sizes.append(read_size(cells[size_at]))
                    times.append(read_time(cells[time_at]))
                except InputError as error:
                    raise InputError(f"line {number}: {error}") from None
        return _packets(np.frombuffer(sizes), np.frombuffer(times), form)
    except OSError as error:
        raise InputError(f"The trace {path} cannot be read: {error.strerror}.") from None
    except (InputError, csv.Error) as error:
        raise InputError(f"The trace {path}, {error}") from None


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    found = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in found]


def _find_form(head: list[str]) -> _Form:
    """Find the header, or else the first row of two numbers. What stands above is a title."""
    above: list[tuple[int, str]] = []
    for number, line in enumerate(head):
        is_comment = bool(_COMMENT.match(line))
        for separator in _SEPARATORS:
            cells = _cells(line.replace("#", "", is_comment), separator)
            names = [re.sub(r"[ -]", "_", cell.lower()) for cell in cells]
            sizes, times = ([x for x in names if x in known] for known in (_MBIT, _SECONDS))
            if is_comment:
                if len(names) == 2 and sizes and times and names != ["bytes", "gap_s"]:
                    above.append((number, line))  # It may be a header, if no other follows.
            elif sizes and times:
                if len(sizes + times) > 2:
                    found = ", ".join(sizes + times)
                    raise InputError(
                        f"line {number + 1}: the header must name {_NAMES}, not {found}."
                    )
                places = {name: names.index(name) for name in sizes + times}
                return _Form(number + 1, separator, places, len(cells), True)
            elif len(filled := [n for n, cell in enumerate(cells) if cell]) == 2 and all(
                _NUMBER.fullmatch(cells[n]) for n in filled
            ):
                _check_title(above, separator)
                places = dict(zip(("bytes", "gap_s"), filled, strict=True))
                return _Form(number, separator, places, filled[1] + 1, False)
        above += [] if is_comment or not line.strip(_SEPARATORS + '"\n') else [(number, line)]
    where = f"line {above[0][0] + 1}: {above[0][1].strip()[:60]!r}" if above else "it is empty, and"
    raise InputError(
        f"{where} has no time and size that we can read. A trace has a header with {_NAMES}, or "
        "else rows of two numbers: a packet's bytes, and the seconds to the next."
    )


def _check_title(above: list[tuple[int, str]], separator: str) -> None:
    """Refuse a line above the first packet that may be a header, or a damaged packet."""
    for number, line in above:
        cells = [cell for cell in _cells(line, separator) if cell]
        if _NUMBER.fullmatch(cells[0]) or (len(cells) > 1 and number == above[-1][0]):
            raise InputError(
                f"line {number + 1}: {line.strip()[:60]!r} is neither a packet nor a header. A "
                f"header has no #, and names {_NAMES}. Start a title with #."
            )


def _rows(lines: Iterator[str], form: _Form) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line that holds a packet."""
    last, separator = max(form.names.values()), form.separator
    for number, line in enumerate(itertools.islice(lines, form.first, None), form.first + 1):
        cells = (
            _cells(line, separator) if '"' in line or separator == " " else line.split(separator)
        )
        if not "".join(cells).strip() or ("#" in line and _COMMENT.match(line)):
            continue
        if len(cells) <= last or "".join(cells[form.width :]).strip():
            raise InputError(
                f"line {number}: {line.strip()[:60]!r} must have {form.width} columns."
            )
        yield number, cells


def _number_readers(form: _Form, rows: list[list[str]]) -> list[Callable[[str], float]]:
    """Tell the decimal mark from numbers that can be read in one way only."""
    texts = [cells[place].strip() for cells in rows for place in form.names.values()]
    marks = {re.sub(r"[^.,]", "", x)[-1:] for x in texts if not _GROUPED.fullmatch(x)} - {""}
    mark = "," if marks == {","} else "."
    if not marks and form.separator == ";" and any("," in text for text in texts):
        mark = ","  # That is why people use semicolons.

    def reader(name: str) -> Callable[[str], float]:
        is_count = name in ("bytes", "bits")

        def read(cell: str) -> float:
            text = plain = cell.strip()
            if not text.isdigit() and (is_count or mark == "," or "," in text or len(text) < 8):
                plain = _with_point(text, name, mark, is_count, is_sure=bool(marks))
            try:
                value = float(plain) if "_" not in plain else math.nan
            except ValueError:
                value = math.nan
            if not 0 <= value < math.inf:
                raise InputError(f"{name} must be a number of at least 0, not {text[:40]!r}.")
            return value

        return read

    return [reader(name) for name in form.names]


def _with_point(text: str, name: str, mark: str, is_count: bool, is_sure: bool) -> str:
    """Return a number with a decimal point, and no marks between its thousands."""
    whole, has_mark, fraction = text.partition(mark)
    other = grouped[1] if (grouped := _GROUPED.fullmatch(text)) else ""
    # A count has no thousandths. In a time, only the file's other numbers can tell.
    if (is_count and other == mark) or (other in {".", ","} - {mark} and not (is_sure or is_count)):
        raise InputError(
            f"{name} is ambiguous: in {text!r}, the {other!r} may part thousands or decimals. Save "
            "the numbers with a decimal point, and no marks between thousands."
        )
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"\D", "", whole)
    elif "." in whole:
        raise InputError(f"{name} is {text!r}, where other numbers have a decimal comma.")
    return f"{whole}.{fraction}" if has_mark else whole


def _packets(sizes: Floats, times: Floats, form: _Form) -> Packets:
    size_unit, time_unit = form.names
    if not len(sizes):
        raise InputError("below its header, holds no packets.")
    if not form.has_header:
        has_times = len(times) >= 10 and (np.diff(times) >= 0).all() and len({*times[:_HEAD]}) >= 10
        if has_times or ((sizes % 1).any() and not (times % 1).any() and times.mean() > 10):
            raise InputError(
                "which has no header, does not seem to hold bytes and then the seconds to the "
                f"next packet. Give it a header that names {_NAMES}."
            )
    sizes *= _MBIT[size_unit]
    if time_unit.startswith("gap"):
        ends = np.cumsum(times, out=times) * _SECONDS[time_unit]
        times[0], times[1:] = 0.0, ends[:-1]
        return Packets(times, sizes, float(ends[-1]))
    if (np.diff(times) < 0).any():
        order = times.argsort(kind="stable")
        times, sizes = times[order], sizes[order]
    times = (times - times[0]) * _SECONDS[time_unit]
    return Packets(times, sizes, float(times[-1]))
