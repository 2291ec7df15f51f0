"""The line that is to blame when a table holds too few or too many numbers."""

import re
from typing import NamedTuple

import numpy as np

from jaxcg._cli.readers import text

_TOTAL = re.compile(r"(grand |sub-?)?(total\w*|sum(me|a|ma)?|somme|gesamt)\b\W*", re.IGNORECASE)
_ROUNDED = 1e-3  # the share by which a printed total may be off


class Row(NamedTuple):
    number: int  # of its line
    line: str
    cells: list[str]

    def __str__(self) -> str:
        return f"line {self.number} is {text.quoted(self.line.encode())}"


class Table(NamedTuple):
    rows: list[Row]  # all, the empty ones too
    data: list[Row]  # those that were read as numbers
    columns: list[int]
    numbers: np.ndarray

    def gaps(self) -> list[Row]:
        """The rows among the data, or just above it, with an empty cell where a number is due."""
        first, last, read = self.data[0], self.data[-1], {row.number for row in self.data}
        if len(self.data) == 1 and len(self.columns) <= self.columns[-1] - self.columns[0]:
            return [first]
        top = next(row for row in self.rows if any(row.cells))

        def is_gap(row: Row) -> bool:
            if row.number > first.number:
                return row.number < last.number and row.number not in read
            is_alike = row.number > top.number and max(len(row.cells), 1) == len(first.cells)
            return is_alike and not all("".join(row.cells[k : k + 1]) for k in self.columns)

        return list(filter(is_gap, self.rows))

    def total(self) -> tuple[Row, bool] | None:
        """Return the last or first row if it sums the others up, and whether its label says so."""
        values = self.numbers[0] if len(self.data) == 1 else self.numbers[:, -1]
        if len(values) < 3 or not np.isfinite(values).all():
            return None
        for k in -1, 0:
            rest = np.delete(values, k)
            is_labelled = any(map(_TOTAL.fullmatch, self.data[k].cells))
            with np.errstate(all="ignore"):
                is_sum = abs(values[k] - rest.sum()) <= _ROUNDED * abs(values[k])
            if is_sum and (is_labelled or values[k]):
                return self.data[k], is_labelled
        return None

    def fault(self, length: int) -> str | None:
        """What is wrong with it as a vector of that length, if one line shows it."""
        count = len(self.data) if len(self.data) > 1 else len(self.columns)
        gaps, total = self.gaps(), self.total()
        if gaps and count < length:
            return f"{gaps[0]}, with an empty cell; fill it in"
        # A total may make up for a missing number, but so may 1, 2, 3 be the vector itself.
        if total and (count > length or total[1]):
            return f"{total[0]}, which holds a total of the others; remove that"
        return None
