"""MATLAB's .mat files. SciPy reads them once their tags are checked: it trusts those, and a false
one makes it allocate without bound or crash."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxcg._cli.readers import limits
from jaxcg._cli.readers.wanted import Wanted

_HEADER = 128  # bytes
_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
_HDF5 = (b"\0\2IM", b"\2\0MI")
_ARRAY, _COMPRESSED = 14, 15  # types of element
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 4, 5, 15, 17  # classes of array
_COMPLEX = 0x800
_DAMAGED = "the file is truncated or damaged: a header promises what the file does not hold"


def recognises(content: bytes, suffixes: list[str]) -> bool:
    # Version 4 has no mark, but starts with a 32-bit integer below 5000.
    is_version_4 = ".mat" in suffixes and b"\0\0" in (content[:2], content[2:4])
    return is_version_4 or content[124:_HEADER] in (*_ORDERS, *_HDF5)


def parse(content: bytes, wanted: Wanted, allowance: limits.Allowance) -> Any:
    mark = content[124:_HEADER]
    if mark in _HDF5:
        raise ValueError("it is a MATLAB 7.3 (HDF5) file; save it again with the option -v7")
    if mark in _ORDERS:
        _check(memoryview(content)[_HEADER:], _ORDERS[mark], allowance)
    arrays: dict[str, Any] = {}
    for name, value in scipy.io.loadmat(io.BytesIO(content), spmatrix=False).items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            arrays |= {f"{name}.{field}": value[field].item() for field in value.dtype.names}
        elif not name.startswith("__"):
            arrays[name] = value
    return wanted.choose({name: value for name, value in arrays.items() if _is_numeric(value)})


def _is_numeric(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) or scipy.sparse.issparse(value)
    return is_array and value.dtype.kind in "biufc"


def _check(body: memoryview, order: str, allowance: limits.Allowance) -> None:
    pending, count = list(_elements(body, order)), 0
    while pending:
        kind, data = pending.pop()
        limits.require_parts(count := count + 1)
        if kind == _COMPRESSED:
            pending += _elements(_inflated(data, allowance), order)
        elif kind == _ARRAY and data:
            pending += _children(data, order)


def _inflated(data: memoryview, allowance: limits.Allowance) -> memoryview:
    inflater, whole = zlib.decompressobj(), io.BytesIO()
    step = 1 << 14  # Deflate expands by at most 1032
    for start in range(0, len(data), step):
        whole.write(allowance.take(inflater.decompress(data[start : start + step])))
    return whole.getbuffer()


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = count = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes share the tag
            kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(at, len(data)) or kind not in _PLAIN | {_ARRAY, _COMPRESSED}:
            raise ValueError(_DAMAGED)
        limits.require_parts(count := count + 1)
        yield kind, data[start : start + size]


def _children(array: memoryview, order: str) -> list[tuple[int, memoryview]]:
    """The arrays within an array, once its own elements are found to match its header."""
    parts = list(_elements(array, order))
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    category = flags & 0xFF
    children = [part for part in parts if part[0] not in _PLAIN]
    if _CHAR <= category <= _LAST_NUMERIC:
        # Flags, shape, name and values; then any indices and imaginary parts.
        expected = 4 + 2 * (category == _SPARSE) + bool(flags & _COMPLEX)
        if children or len(parts) != expected:
            raise ValueError(_DAMAGED)
    if category not in (_SPARSE, _OPAQUE):
        shape = np.frombuffer(parts[1][1][:_HEADER], f"{order}u4").tolist()
        if math.prod(shape) > len(array):
            raise ValueError(_DAMAGED)
    return children
