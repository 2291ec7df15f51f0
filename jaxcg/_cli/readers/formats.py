"""Tells a file's format from its content, through any layers of compression and archives."""

import pathlib
from typing import Any

from jaxcg._cli.readers import (
    archives,
    harwell_boeing,
    limits,
    matlab,
    matrix_market,
    numpy_files,
    table,
    text,
)
from jaxcg._cli.readers.wanted import Wanted

_REFUSED = {
    b"\x89HDF": "it is an HDF5 file; save the array as .npy, .npz or .mtx",
    b"\xd0\xcf\x11\xe0": archives.WORKBOOK,
}


def parse(content: bytes, name: str, wanted: Wanted) -> Any:
    """A NumPy or SciPy array, which may yet have the wrong shape."""
    most = limits.expansion(len(content))
    for _ in range(limits.MOST_LAYERS + 1):
        allowance = limits.Allowance(most)
        if stream := archives.decompressor(content):
            content = allowance.read(stream)
        elif (members := archives.members(content, allowance)) is None:
            return _parse_plain(content, pathlib.PurePath(name.lower()).suffixes, wanted, allowance)
        elif members and all(member.endswith(".npy") for member in members):
            return numpy_files.parse_npz(members, content, wanted)
        else:
            name = archives.choose(list(members), wanted)
            content = members[name]
    raise ValueError(f"it is past the limit of {limits.MOST_LAYERS} layers of packing; unpack it")


def _parse_plain(
    content: bytes, suffixes: list[str], wanted: Wanted, allowance: limits.Allowance
) -> Any:
    if content.startswith(b"\x93NUMPY"):
        return numpy_files.parse_npy(content)
    if matlab.recognises(content, suffixes):
        return matlab.parse(content, wanted, allowance)
    if content[:4] in _REFUSED:
        raise ValueError(_REFUSED[content[:4]])
    content = text.clean(content)
    if matrix_market.recognises(content):
        return matrix_market.parse(content)
    if harwell_boeing.recognises(content):
        return harwell_boeing.parse(content, wanted)
    # A table of a coordinate file's lines could pass for a dense matrix.
    if ".mtx" in suffixes:
        raise ValueError("it does not start with a %%MatrixMarket banner")
    return table.parse(content, wanted)
