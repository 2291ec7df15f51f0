"""Tables of numbers, as `np.savetxt`, pandas, R and spreadsheets save them."""

import contextlib
import csv
import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxcg._cli.readers import cells, limits, text
from jaxcg._cli.readers.suspects import Row, Table
from jaxcg._cli.readers.wanted import Wanted

_DECLARED = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_INDEX_TITLE = re.compile(r"(node|index|idx|id|dof|row|i|k|no|nr|number)\b.*", re.IGNORECASE)
_REMARK_TITLE = re.compile(r"remark|note|comment|descr", re.IGNORECASE)
_AMOUNT = re.compile(r"\W{0,3}\d")
_SPARE_LINES = 2**20  # a spreadsheet may save all its empty rows
_Lines = list[tuple[int, str]]
_Rows = list[Row]


class _Reading(NamedTuple):
    table: Table
    header: str  # the line above the numbers, if there is one
    ends_in_index: bool  # whether only the last column has an index's title

    @property
    def numbers(self) -> np.ndarray:
        return self.table.numbers


class _Gap(ValueError):
    """A number is missing, however the commas are read."""


def parse(content: bytes, wanted: Wanted) -> np.ndarray:
    height = content.count(b"\n") + 1
    if height > _SPARE_LINES + 4 * (wanted.length or math.isqrt(len(content))):
        raise ValueError(f"expected {wanted}, found {height:,} lines")
    limits.require_proportion(content, wanted.length or height**2)
    has_errors = re.search(rf"(?m)^\s*{cells.ERROR}".encode(), content)
    for dtype in () if has_errors else (float, complex):
        # NumPy is quick, but takes the header "j" for the imaginary unit.
        if dtype is float or re.search(rb"\dj", content):
            with contextlib.suppress(ValueError):
                found = _without_index(text.load(content, dtype, "#", 2), wanted)
                if _is_settled(found, content, wanted):
                    return found
    reading = _from_spreadsheet(content.decode(errors="replace"), wanted)
    found = _without_index(reading.numbers, wanted, reading.ends_in_index)
    if wanted.length and (fault := reading.table.fault(wanted.length)):
        raise ValueError(f"expected {wanted}, but {fault}")
    if reading.header and not wanted.fits(found.shape):
        first, last = (reading.table.data[k].number for k in (0, -1))
        above = [row for row in reading.table.rows if row.number < first and any(row.cells)][-1]
        raise ValueError(
            f"expected {wanted}, found shape {found.shape} in lines {first} to {last}; {above}, "
            "and was read as a header"
        )
    return found


def _is_settled(found: np.ndarray, content: bytes, wanted: Wanted) -> bool:
    """If not, the lines must be read one by one: a number may be missing, or a total be there."""
    if wanted.length is None or not found.size or wanted.fits(found.shape):
        return True
    return found.size != wanted.length + 1 and not re.search(rb"\n[ \t]*\n", content.strip())


def _from_spreadsheet(content: str, wanted: Wanted) -> _Reading:
    numbered = enumerate(content.split("\n"), 1)
    lines = [
        (k, line)
        for k, line in numbered
        if not line.lstrip().startswith(("#", "%")) or re.match(cells.ERROR, line.strip())
    ]
    filled = [k for k, (_, line) in enumerate(lines) if line.strip()]
    lines = lines[filled[0] : filled[-1] + 1] if filled else []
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
    except _Gap:
        raise
    except ValueError as error:
        try:
            joined = _read(lines, " ")
        except ValueError:
            if any("," in line for _, line in lines[-1:]):
                raise error from None
            raise
        if "," in joined.header and not wanted.fits(_without_index(joined.numbers, wanted).shape):
            raise error from None
        return joined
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


def _without_remarks(kinds: list[str]) -> list[str]:
    """Blank each column of text without numbers. Leading labels without a title mark a header."""
    has_number = {k for kind in kinds for k, v in enumerate(kind) if v == cells.NUMBER}
    has_word = {k for kind in kinds for k, v in enumerate(kind) if v == cells.WORD}
    titled = {k for k, v in enumerate(kinds[0]) if v == cells.WORD and cells.NUMBER not in kinds[0]}
    remarks = {k for k in has_word - has_number if k > min(has_number, default=k) or k in titled}

    def blanked(kind: str) -> str:
        return "".join(cells.EMPTY if k in remarks else v for k, v in enumerate(kind))

    return [blanked(kind) if cells.NUMBER in kind else kind for kind in kinds]


def _usual(kinds: list[str]) -> str | None:
    """The commonest kind of row with labels, if any, and then numbers. A tie goes to the later."""
    sound = f"[{cells.WORD}{cells.EMPTY}]*{cells.NUMBER}[{cells.NUMBER}{cells.EMPTY}]*"
    counted = Counter(reversed(kinds)).most_common()
    return next((kind for kind, _ in counted if re.fullmatch(sound, kind)), None)


def _not_plain(row: Row, detail: str = "") -> ValueError:
    return ValueError(f"{row}; expected plain numbers{detail}")


def _require_no_gap(rows: _Rows, kinds: list[str]) -> None:
    """A cell such as n/a in a column of numbers is neither a label nor a header."""
    numeric = {k for kind in kinds for k, v in enumerate(kind) if v == cells.NUMBER}
    for row, kind in zip(rows, kinds, strict=True):
        texts = (row[2][k] for k, v in enumerate(kind) if v != cells.NUMBER and k in numeric)
        if any(cells.MISSING.fullmatch(cell) for cell in texts if cell.strip("-")):
            raise _Gap(*_not_plain(row).args)


def _require_values(rows: _Rows, titles: list[str], columns: list[int]) -> None:
    """An index must not pass for values that are missing, or that carry a unit or a currency."""
    for column in sorted(set(range(max(len(row) for _, _, row in rows))) - set(columns)):
        title, is_trailing = "".join(titles[column : column + 1]), column > columns[-1]
        filled = [row for row in rows if any(row[2][column : column + 1])]
        if _REMARK_TITLE.match(title):
            continue
        if title and is_trailing and not filled:
            raise ValueError(f"the column {title!r} is empty; fill it or remove it")
        cut = [row[column] for _, _, row in filled]
        if cut and all(cells.MISSING.fullmatch(v) or is_trailing and _AMOUNT.match(v) for v in cut):
            raise _not_plain(filled[0])


def _read(lines: _Lines, separator: str) -> _Reading:
    """The usual row shows which columns hold numbers. The rows above its like are a header."""
    every_row = [Row(k, line, _split(line, separator)) for k, line in lines]
    rows = [row for row in every_row if any(row.cells)]
    if not rows:
        raise ValueError("it holds no numbers")
    kinds = ["".join(map(cells.kind, row)) for _, _, row in rows]
    if separator != " ":  # or the unit after a number would be lost
        kinds = _without_remarks(kinds)
    kinds = [kind.rstrip(cells.EMPTY) for kind in kinds]
    _require_no_gap(rows, kinds)
    if (model := _usual(kinds)) is None:
        raise _not_plain(rows[-1])
    first, columns = kinds.index(model), [k for k, v in enumerate(model) if v == cells.NUMBER]
    for index, kind in enumerate(kinds):
        # An empty cell marks a header too: pandas numbers its columns, and not its index.
        is_header = index < first and kind.strip(cells.NUMBER)
        if kind != model and not is_header:
            like = rows[len(kinds) - 1 - kinds[::-1].index(model)][0]
            raise _not_plain(rows[index], f" in the columns of line {like}")
    _, header, titles = rows[first - 1] if first else (0, "", [])
    chosen = [row[column] for _, _, row in rows[first:] for column in columns]
    numbers = cells.numbers(chosen, comma_is_decimal=separator == ";").reshape(-1, len(columns))
    _require_values(rows[first:], titles, columns)
    ends = ("".join(titles[k : k + 1]) for k in (columns[0], columns[-1]))
    is_index = [bool(_INDEX_TITLE.fullmatch(title)) for title in ends]
    table = Table(every_row, rows[first:], columns, numbers)
    return _Reading(table, header, is_index == [False, True])


def _counts(line: np.ndarray) -> bool:
    return len(line) > 1 and line[0] in (0, 1) and bool((np.diff(line) == 1).all())


def _without_index(numbers: np.ndarray, wanted: Wanted, ends_in_index: bool = False) -> np.ndarray:
    """Drop an outer column or row that counts from 0 or 1, if that gives the shape wanted."""
    if wanted.fits(numbers.shape) or not numbers.size:
        return numbers
    leading = [numbers[:, 1:]] * _counts(numbers[:, 0]) + [numbers[1:]] * _counts(numbers[0])
    trailing = [numbers[:, :-1]] * _counts(numbers[:, -1])
    options = trailing + leading if ends_in_index else leading + trailing
    return next((option for option in options if wanted.fits(option.shape)), numbers)
