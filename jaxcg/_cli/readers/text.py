"""What the text formats share: encodings, line ends and the spelling of numbers."""

import codecs
import io
import re
import warnings
from typing import Any

import numpy as np

_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_TYPOGRAPHY = {"\N{NO-BREAK SPACE}": " ", "\N{NARROW NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-"}
_FORTRAN_LETTERS = bytes.maketrans(b"dDqQ", b"eeee")
_BARE_EXPONENT = re.compile(rb"(\.\d*+)(?=[-+]\d{1,3}(?![\w.]))")


def clean(content: bytes) -> bytes:
    """In an encoding that extends ASCII, with no byte-order mark, and with Unix line ends."""
    if encoding := _wide_encoding(content[:64]):
        content = content.decode(encoding).encode()
    if b"\0" in content:
        raise ValueError("it holds a zero byte, so it is damaged or in no known format")
    if not content.isascii():
        content = content.removeprefix(codecs.BOM_UTF8)
        for fancy, plain in _TYPOGRAPHY.items():
            content = content.replace(fancy.encode(), plain.encode())
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = content.removesuffix(b"\x1a")  # DOS's end of file
    if not content or content.isspace():
        raise ValueError("the file is empty")
    return content


def _wide_encoding(start: bytes) -> str | None:
    for marks, encoding in _MARKS.items():
        if start.startswith(marks):
            return encoding
    even, odd = start[::2], start[1::2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    return "utf-16-be" if odd and all(odd) and not any(even) else None


def without_fortran(numbers: bytes) -> bytes:
    """With 1.0D+05 and 1.0+105 spelled as 1.0e+05 and 1.0e+105."""
    return _BARE_EXPONENT.sub(lambda match: match[1] + b"e", numbers.translate(_FORTRAN_LETTERS))


def load(lines: bytes, dtype: Any, comments: str, ndmin: int) -> np.ndarray:
    """Columns between white space. Unlike `mmread`, NumPy refuses 1,5 rather than read it as 1."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no data")  # the callers count the entries
        warnings.simplefilter("error", DeprecationWarning)  # older NumPy truncates an index of 1.5
        file = io.BytesIO(lines)
        return np.loadtxt(file, dtype, comments, ndmin=ndmin, encoding="latin-1")  # type: ignore


def quoted(line: bytes) -> str:
    return repr(line.strip()[:60].decode(errors="replace"))
