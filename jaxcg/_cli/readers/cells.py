"""The cells of a table: which are numbers, and whether a point or a comma is their decimal mark."""

import re

import numpy as np

from jaxcg._cli.readers import text

NUMBER, WORD, EMPTY, OTHER = "n", "w", "e", "o"
_EXPONENT = r"(?:[edq][-+]?\d++|[-+]\d{1,3})?"
_COMPLEX = r"\(?[-+]?[\d.]++(?:e[-+]?\d++)?(?:[-+][\d.]++(?:e[-+]?\d++)?)?j\)?"
# What spreadsheets put for a formula that failed. Such a line is no comment.
ERROR = r"#(?:N/A|N/V|NV\b|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"
MISSING = re.compile(rf"n/?a|n\.a\.|null|none|nil|missing|<na>|[-–—?]+|{ERROR}", re.IGNORECASE)


def _spelling(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|\d++)"
    real = rf"{whole}(?:[edq][-+]?\d++)?|{whole}{mark}\d++{_EXPONENT}"
    if mark != ",":
        real += rf"|(?:\d++\.|\.\d++){_EXPONENT}|{_COMPLEX}"
    return re.compile(rf"[-+]?(?:{real}|nan|inf|infinity)", re.IGNORECASE | re.ASCII)


_WITH_POINT, _WITH_COMMA = _spelling(r"\.", ","), _spelling(",", ".")


class AmbiguousMark(ValueError):
    """A comma may be a decimal mark, or group thousands."""


def kind(cell: str) -> str:
    if not cell:
        return EMPTY
    if _WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell):
        return NUMBER
    # Only a word may be dropped as a label: "-" and "3," are pieces of numbers.
    return WORD if cell[0].isalpha() else OTHER


def numbers(cells: list[str], comma_is_decimal: bool) -> np.ndarray:
    """Cells of the kind `NUMBER`. The flag settles only what their spelling leaves open."""
    joined = "\n".join(cells)
    if "," in joined or not all(map(_WITH_POINT.fullmatch, cells)):
        not_point = next((cell for cell in cells if not _WITH_POINT.fullmatch(cell)), None)
        not_comma = next((cell for cell in cells if not _WITH_COMMA.fullmatch(cell)), None)
        if not_point and not_comma:
            raise ValueError(f"{not_point!r} and {not_comma!r} differ in their decimal mark")
        if not (not_point or not_comma or comma_is_decimal and "." not in joined):
            example = next(cell for cell in cells if "," in cell)
            raise AmbiguousMark(
                f"the comma in {example!r} may be a decimal mark or group thousands; "
                "save the numbers with a decimal point and no grouping"
            )
        joined = joined.replace(",", "") if not_comma else joined.replace(".", "").replace(",", ".")
    plain = text.without_fortran(joined.lower().encode().translate(None, b"' "))
    return text.load(plain, complex if b"j" in plain else float, "#", 1)
