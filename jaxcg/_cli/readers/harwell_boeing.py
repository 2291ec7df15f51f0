"""Harwell–Boeing and Rutherford–Boeing files. `scipy.io.hb_read` takes only the real unsymmetric
kind, without a right-hand side and with space between the fields."""

import io
import itertools
import re
from typing import Any

import numpy as np

from jaxcg._cli.readers import limits, structure, text
from jaxcg._cli.readers.wanted import Wanted

_HEADER = re.compile(
    rb"^[ \t]*(?P<cards>\d++(?:[ \t]++\d++){3,4})\s*\n"
    rb"[ \t]*(?P<type>[rcipq][suhzr][ae])(?P<sizes>(?:[ \t]++\d++){3})[^\n]*\n"
    rb"\s*(?P<formats>\([^\n]*)\n",
    re.IGNORECASE | re.MULTILINE,
)
_HEADER_WITHIN = 2000  # bytes
_GROUP = re.compile(rb"\((?:[^()]|\([^()]*\))*\)")
# Such as (16I5), (1P,4D20.12) or (1X,4(1X,E19.12)), where nX skips n columns.
_FORMAT = re.compile(
    rb"\((?:(?P<margin>\d+)X,)?(?:(?P<scale>[-+]?\d+)P,?)?(?:(?P<indent>\d+)X,)?"
    rb"(?P<repeat>[1-9]\d*)?\(?(?:(?P<before>\d+)X,)?(?:(?P<inner>[-+]?\d+)P,?)?"
    rb"(?P<letter>[IFDG]|E[SN]?)(?P<width>[1-9]\d*)(?:\.(?P<decimals>\d+)(?:E\d+)?)?"
    rb"(?:,(?P<after>\d+)X)?\)?\)"
)
_SIDES = re.compile(rb"\s*(?P<storage>[FM])\D*(?P<count>\d+)(?:\s+(?P<entries>\d+))?")
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}


def recognises(content: bytes) -> bool:
    return bool(_HEADER.search(content, 0, _HEADER_WITHIN))


def parse(content: bytes, wanted: Wanted) -> Any:
    header: Any = _HEADER.search(content, 0, _HEADER_WITHIN)
    field, symmetry, storage = header["type"].lower().decode()
    if storage == "e":
        raise ValueError("it holds unassembled finite elements; save the assembled matrix")
    if field == "q":
        raise ValueError(
            "its type 'q' says that the values are in another file; save the matrix with its values"
        )
    height, width, count = map(int, header["sizes"].split())
    limits.require_size((height, width), count)
    symmetry = _SYMMETRIES.get(symmetry, "general")
    structure.require_square((height, width), symmetry)
    lines = io.BytesIO(re.sub(rb"\n\s*\n", b"\n", content[header.end() - 1 :])[1:])
    has_sides = any(map(int, header["cards"].split()[4:]))
    sides = lines.readline().upper() if has_sides else None
    formats = _GROUP.findall(header["formats"].upper().replace(b" ", b"")) + [b""] * 3

    def values(form: bytes, count: int) -> np.ndarray:
        if field == "p":
            return np.ones(count)
        parts = _section(lines, form, count * (1 + (field == "c")), float)
        return parts.view(complex if field == "c" else float)

    def by_columns(width: int, count: int, form: bytes, symmetry: str) -> Any:
        starts = _section(lines, formats[0], width + 1, int)
        if starts[0] != 1 or starts[-1] != count + 1 or (np.diff(starts) < 0).any():
            raise ValueError(f"its column pointers do not rise from 1 to {count + 1}")
        rows = _section(lines, formats[1], count, int)
        columns = np.repeat(np.arange(1, width + 1), np.diff(starts))
        return structure.assemble((height, width), rows, columns, values(form, count), symmetry)

    matrix = by_columns(width, count, formats[2], symmetry)
    if wanted.length is None:
        return matrix
    if not sides or field == "p":
        raise ValueError("it holds a matrix and no right-hand side")
    if not (side := _SIDES.match(sides)):
        raise ValueError(f"expected a right-hand side of type F or M, found {text.quoted(sides)}")
    if int(side["count"]) != 1:
        raise ValueError(f"it holds {int(side['count'])} right-hand sides; save one by itself")
    if side["storage"] == b"M":
        return by_columns(1, int(side["entries"] or 0), formats[3], "general")
    return values(formats[3], height)


def _section(lines: io.BytesIO, form: bytes, count: int, kind: type) -> np.ndarray:
    """The next `count` numbers, as a Fortran format such as (1P,4D20.12) lays them out."""
    layout = _FORMAT.fullmatch(form)
    if not layout:
        raise ValueError(
            f"expected a format such as (16I5) or (4E20.12), found {text.quoted(form)}"
        )
    margin, indent, before, after = (
        int(layout[name] or 0) for name in ("margin", "indent", "before", "after")
    )
    per_line, width = int(layout["repeat"] or 1), before + int(layout["width"]) + after
    if count > len(lines.getvalue()) - lines.tell():
        raise ValueError(f"the file is truncated: it is too short for {count:,} numbers")
    block = b"".join(itertools.islice(lines, -(-count // per_line)))
    limits.require_proportion(block, count)
    if margin or indent:
        block = b"\n".join(line[margin + indent :] for line in block.split(b"\n"))
    fields = block.split()
    # Some writers, such as SciPy's, make fields narrower than they declare. So spaces come first.
    if len(fields) != count:
        cut = re.findall(rb"[^\n]{1,%d}" % width, block)
        fields = [re.sub(rb"(?<=[EDed]) ", b"+", field).strip() for field in cut if field.strip()]
    last = block.rpartition(b"\n")[2]
    if (
        len(fields) != count
        or len(last) % width not in (0, width - after)
        and len(last) % max(width - 1, 1)
    ):
        raise ValueError(
            f"the file is truncated or damaged: expected {count:,} whole fields in the format "
            f"{form.decode()}"
        )
    try:
        return np.array(fields).astype(np.int64) if kind is int else _reals(fields, layout)
    except ValueError as error:
        raise ValueError(f"a field does not fit the format {form.decode()}: {error}") from error


def _reals(fields: list[bytes], layout: re.Match[bytes]) -> np.ndarray:
    spelled = np.array(text.without_fortran(b"\n".join(fields)).lower().splitlines(), bytes)
    values = spelled.astype(float)
    if layout["letter"] == b"I":
        return values
    pointless = (np.strings.find(spelled, b".") < 0) & (values != 0) & np.isfinite(values)
    if int(layout["decimals"] or 0) and pointless.any():
        raise ValueError(
            f"{text.quoted(fields[pointless.argmax()])} has no decimal point, and Fortran would "
            "imply one within it; write the point"
        )
    # Fortran's scale factor acts only on a number without an exponent.
    scale = 10.0 ** int(layout["scale"] or layout["inner"] or 0)
    return np.where(np.strings.find(spelled, b"e") < 0, values / scale, values)
