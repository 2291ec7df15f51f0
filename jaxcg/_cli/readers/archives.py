"""Compressed files, and tar and zip archives. Nothing is unpacked to the disk."""

import bz2
import gzip
import io
import lzma
import pathlib
import re
import tarfile
import zipfile
from typing import Any

from jaxcg._cli.readers import limits
from jaxcg._cli.readers.wanted import Wanted

WORKBOOK = "it is a spreadsheet's workbook; save the sheet as CSV"
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_CLUTTER = re.compile(r"(^|/)(\.|readme|licen[cs]e)[^/]*$", re.IGNORECASE)


def decompressor(content: bytes) -> Any:
    """A stream of the expanded content, or `None` if it is not compressed."""
    for magic, opener in _OPENERS.items():
        if content.startswith(magic):
            return opener(io.BytesIO(content))
    return None


def members(content: bytes, allowance: limits.Allowance) -> dict[str, bytes] | None:
    """The files of an archive by name, or `None` if it is no archive."""
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_members(content, allowance)
    if content[257:263] in (b"ustar\0", b"ustar ") and b"\0" in content[:265]:
        return _tar_members(content, allowance)
    return None


def _zip_members(content: bytes, allowance: limits.Allowance) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise ValueError(WORKBOOK)
        limits.require_parts(len(entries))
        allowance.require(sum(entry.file_size for entry in entries))
        # With the other methods, `zipfile` puts no bound on what one read expands to.
        methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if any(entry.compress_type not in methods or entry.flag_bits & 1 for entry in entries):
            raise ValueError("the zip file is encrypted or not packed by Deflate; unpack it first")
        return {entry.filename: allowance.read(archive.open(entry)) for entry in entries}


def _tar_members(content: bytes, allowance: limits.Allowance) -> dict[str, bytes]:
    found = {}
    with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
        for count, entry in enumerate(archive, 1):
            limits.require_parts(count)
            if entry.isfile():
                allowance.require(entry.size)
                found[entry.name] = allowance.read(archive.extractfile(entry))
    return found


def choose(names: list[str], wanted: Wanted) -> str:
    """SuiteSparse keeps the matrix in `name/name.mtx`, beside `name_b.mtx`, `name_x.mtx`, etc."""
    names = [name for name in names if not _CLUTTER.search(name)]
    stems = {name: _stem(name) for name in names}
    sides = [name for name in names if re.search(r"(^|_)(b|rhs\d*)$", stems[name])]
    shortest = min(stems.values(), key=len, default="")
    leads = all(f"{stem}_".startswith(f"{shortest}_") for stem in stems.values())
    matrices = [name for name in names if stems[name] == "A" or leads and stems[name] == shortest]
    others = [name for name in names if name not in sides]
    chosen = (sides if wanted.length else []) or matrices or others or names
    if len(chosen) != 1:
        raise wanted.undecided(chosen)
    return chosen[0]


def _stem(name: str) -> str:
    return pathlib.PurePosixPath(re.sub(r"\.(gz|bz2|xz)$", "", name)).stem
