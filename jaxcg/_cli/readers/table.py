"""Tables of numbers, as `np.savetxt`, pandas, R and spreadsheets save them."""

import contextlib
import csv
import math
import re
from typing import NamedTuple

import numpy as np

from jaxcg._cli.readers import cells, limits, text
from jaxcg._cli.readers.wanted import Wanted

_DECLARED = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_SPARE_LINES = 2**20  # a spreadsheet may save all its empty rows
_Lines = list[tuple[int, str]]


class _Reading(NamedTuple):
    numbers: np.ndarray
    header: str  # the line above the numbers, if there is one


def parse(content: bytes, wanted: Wanted) -> np.ndarray:
    height = content.count(b"\n") + 1
    if height > _SPARE_LINES + 4 * (wanted.length or math.isqrt(len(content))):
        raise ValueError(f"expected {wanted}, found {height:,} lines")
    limits.require_proportion(content, wanted.length or height**2)
    for dtype in (float, complex):
        # NumPy is quick, but takes the header "j" for the imaginary unit.
        if dtype is float or re.search(rb"\dj", content):
            with contextlib.suppress(ValueError):
                return _without_index(text.load(content, dtype, "#", 2), wanted)
    numbers, header = _from_spreadsheet(content.decode(errors="replace"), wanted)
    found = _without_index(numbers, wanted)
    if header and not wanted.fits(found.shape):
        raise ValueError(
            f"expected {wanted}, found shape {found.shape} below {text.quoted(header.encode())}, "
            "which is no row of plain numbers"
        )
    return found


def _from_spreadsheet(content: str, wanted: Wanted) -> _Reading:
    numbered = enumerate(content.split("\n"), 1)
    lines = [(k, line) for k, line in numbered if line.strip()[:1] not in "#%"]
    if lines and (declared := _DECLARED.fullmatch(lines[0][1])):
        return _read(lines[1:], declared[1])
    last = re.sub(r'"[^"]*"', "", lines[-1][1]) if lines else ""
    if separator := next((mark for mark in ";\t|" if mark in last), None):
        return _read(lines, separator)
    return _with_or_without_commas(lines, wanted)


def _with_or_without_commas(lines: _Lines, wanted: Wanted) -> _Reading:
    """A comma may part two columns, or belong to a number."""
    try:
        parted = _read(lines, ",")
    except ValueError as error:
        try:
            return _read(lines, " ")
        except ValueError:
            if any("," in line for _, line in lines[-1:]):
                raise error from None
            raise
    try:
        joined = _read(lines, " ")
    except cells.AmbiguousMark:
        # Such as 1,250 on every line, which is no more surely an index and a value.
        if "," not in parted.header and wanted.length == len(parted.numbers):
            raise
        return parted
    except ValueError:
        return parted
    if "," in parted.header or not wanted.fits(joined.numbers.shape):
        return parted
    if joined.header or np.array_equal(joined.numbers, parted.numbers):
        return joined
    raise ValueError(
        f"line {lines[-1][0]} is {text.quoted(lines[-1][1].encode())}, where the comma may be a "
        "decimal mark or part two columns; add the first line 'sep=;' for the one, or 'sep=,' for "
        "the other"
    )


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        found = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        found = line.split(None if separator == " " else separator)
    return [cell.strip().strip("'") for cell in found]


def _read(lines: _Lines, separator: str) -> _Reading:
    """The last row shows which columns hold numbers. The rows above its like are a header."""
    rows = [(k, line, row) for k, line in lines if any(row := _split(line, separator))]
    if not rows:
        raise ValueError("it holds no numbers")
    kinds = ["".join(map(cells.kind, row)).rstrip(cells.EMPTY) for _, _, row in rows]
    model, first = kinds[-1], kinds.index(kinds[-1])
    labels = f"[{cells.WORD}{cells.EMPTY}]*"
    is_sound = re.fullmatch(f"{labels}{cells.NUMBER}[{cells.NUMBER}{cells.EMPTY}]*", model)
    for index, kind in enumerate(kinds) if is_sound else [(len(kinds) - 1, "")]:
        # An empty cell marks a header too: pandas numbers its columns, and not its index.
        is_header = index < first and kind.strip(cells.NUMBER)
        if kind != model and not is_header:
            number, line, _ = rows[index]
            like = f" in the columns of line {rows[-1][0]}" if is_sound else ""
            raise ValueError(
                f"line {number} is {text.quoted(line.encode())}; expected plain numbers{like}"
            )
    _, header, titles = rows[first - 1] if first else (0, "", [])
    # The index would otherwise pass for the values.
    if title := next(filter(None, titles[len(model) : len(rows[-1][2])]), None):
        raise ValueError(f"the column {title!r} is empty; fill it or remove it")
    columns = [column for column, kind in enumerate(model) if kind == cells.NUMBER]
    chosen = [row[column] for _, _, row in rows[first:] for column in columns]
    numbers = cells.numbers(chosen, comma_is_decimal=separator == ";")
    return _Reading(numbers.reshape(-1, len(columns)), header)


def _counts(line: np.ndarray) -> bool:
    return len(line) > 1 and line[0] in (0, 1) and bool((np.diff(line) == 1).all())


def _without_index(numbers: np.ndarray, wanted: Wanted) -> np.ndarray:
    """Drop a first column or row that counts from 0 or 1, if that gives the shape wanted."""
    if wanted.fits(numbers.shape) or not numbers.size:
        return numbers
    options = [numbers[:, 1:]] * _counts(numbers[:, 0]) + [numbers[1:]] * _counts(numbers[0])
    # Where both would do, as in [[1, 2], [2, 5]], they leave the same vector.
    return next((option for option in options if wanted.fits(option.shape)), numbers)
