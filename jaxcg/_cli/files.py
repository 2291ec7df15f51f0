"""Reads matrices and vectors. SciPy parses; this only cleans the text and names what is wrong."""

import bz2
import codecs
import gzip
import io
import pathlib
import re
import zipfile
import zlib
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

_DAMAGE = (ValueError, EOFError, OSError, KeyError, OverflowError, zlib.error, zipfile.BadZipFile)
_NUMBER = rb"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity)"


class InputError(Exception):
    """A fault in what the user gave, told in one line."""


def read_matrix(path: pathlib.Path) -> scipy.sparse.csr_array:
    matrix = _read(path)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"{path}: expected a matrix, found shape {matrix.shape}")
    return scipy.sparse.csr_array(matrix)


def read_vector(path: pathlib.Path, length: int) -> np.ndarray:
    found = _read(path)
    if found.shape not in ((length,), (length, 1), (1, length)):
        raise InputError(
            f"{path}: expected a vector of {length} entries, found shape {found.shape}"
        )
    return np.ravel(found.toarray() if scipy.sparse.issparse(found) else found)


def write_vector(path: pathlib.Path, x: np.ndarray) -> None:
    """Write .npy, Matrix Market (.mtx, .mtx.gz), or otherwise one number a line."""
    try:
        with gzip.open(path, "wb") if path.suffix == ".gz" else path.open("wb") as file:
            if path.suffix == ".npy":
                np.save(file, x)
            elif ".mtx" in path.suffixes:
                scipy.io.mmwrite(file, x[:, None], precision=17, symmetry="general")
            else:
                np.savetxt(file, x)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from error


def _read(path: pathlib.Path) -> Any:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    try:
        found = _parse(content, path.suffixes)
    except (EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: the compressed file is truncated or damaged") from error
    except _DAMAGE as error:
        raise InputError(f"{path}: {' '.join(str(error).split())}") from error
    if found.dtype.kind not in "biufc":
        raise InputError(f"{path}: expected numbers, found {found.dtype}")
    found = found.astype(np.result_type(found.dtype, np.float64))
    if not np.isfinite(found.tocoo().data if scipy.sparse.issparse(found) else found).all():
        raise InputError(f"{path}: it holds NaN or infinite entries")
    return found


def _parse(content: bytes, suffixes: list[str]) -> Any:
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    elif content.startswith(b"BZh"):
        content = bz2.decompress(content)
    if content.startswith(b"PK"):
        return scipy.sparse.load_npz(io.BytesIO(content))
    if content.startswith(b"\x93NUMPY"):
        return np.load(io.BytesIO(content))
    lines = _clean_lines(content)
    if not lines:
        raise ValueError("the file is empty")
    if lines[0].lower().startswith(b"%%matrixmarket"):
        return _parse_matrix_market(lines)
    if ".mtx" in suffixes or ".npz" in suffixes:
        raise ValueError("it is neither a SciPy .npz nor a file with a %%MatrixMarket banner")
    text = [line.decode("latin-1") for line in lines]
    return np.loadtxt(text, dtype=complex if b"j)" in lines[-1] else float, ndmin=1)


def _clean_lines(content: bytes) -> list[bytes]:
    """Without a byte-order mark, blank lines or stray white space, whatever the line ends."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    if b"\0" in content:
        raise ValueError("it holds a zero byte, so it is damaged or not a text file")
    stripped = (line.strip() for line in content.removeprefix(codecs.BOM_UTF8).splitlines())
    return [line for line in stripped if line]


def _parse_matrix_market(lines: list[bytes]) -> Any:
    banner = lines[0].lower().split()
    body = [line for line in lines if not line.startswith(b"%")]
    if not body:
        raise ValueError("the file is truncated: it ends before the line of sizes")
    # SciPy stops at the first character it cannot use, and so would read 1,5 or 1D5 as 1.
    values = {b"pattern": [], b"complex": [_NUMBER] * 2, b"integer": [rb"[-+]?\d+"]}
    fields = [rb"\d+"] * 2 * (b"coordinate" in banner)
    fields += next((values[word] for word in banner if word in values), [_NUMBER])
    entry = re.compile(rb"\s+".join(fields), re.IGNORECASE)
    for number, line in enumerate(body[1:], 1):
        if not entry.fullmatch(line):
            cause = "the file is truncated: its last entry" if number == len(body) - 1 else None
            raise ValueError(
                f"{cause or f'entry {number}'} is {line[:60].decode('latin-1')!r}; expected "
                f"{len(fields)} plain numbers of the banner's kind"
            )
    header = b" ".join([b"%%MatrixMarket", *banner[1:]])
    text = b"\n".join([header, *body, b""]).replace(b" +", b" ").replace(b"\n+", b"\n")
    return scipy.io.mmread(io.BytesIO(text), spmatrix=False)
