"""Matrix Market files. `scipy.io.mmread` would read 1D5 as 1, fill a short array with zeros,
double a matrix that lists both triangles, and allocate whatever the sizes ask for."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxcg._cli.readers import limits, structure, text

_BANNER = re.compile(rb"\s*+%%?matrixmarket\S*+([^\n]{0,200})", re.IGNORECASE)
_SIZES = re.compile(rb"(?:\s*+%[^\n]*+)*+\s*+([^\n%]{0,200})")
_NUMBER = rb"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?|nan|inf|infinity)"
_PARTS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}


class _Banner(NamedTuple):
    kind: str
    layout: str
    field: str
    symmetry: str


def recognises(content: bytes) -> bool:
    return bool(_BANNER.match(content))


def parse(content: bytes) -> Any:
    banner, sizes, body = _split(content)
    shape, is_sparse = (sizes[0], sizes[1]), banner.layout == "coordinate"
    most = sizes[2] if is_sparse else shape[0] * shape[1]
    limits.require_size(shape, most)
    structure.require_square(shape, banner.symmetry)
    diagonal = shape[0] * (-1 if banner.symmetry == "skew-symmetric" else 1)
    promised = most if is_sparse or banner.symmetry == "general" else (most + diagonal) // 2
    if 2 * promised - 1 > len(body):
        raise ValueError(f"the file is truncated: it is too short for {promised:,} entries")
    limits.require_proportion(body, most)
    indices, values = _entries(body, banner)
    if len(values) not in (promised, most):
        cause = "the file is truncated" if len(values) < promised else "it has too many entries"
        raise ValueError(f"{cause}: its header promises {promised:,}, and {len(values):,} follow")
    if is_sparse:
        rows = indices[:, 0]
        columns = np.ones_like(rows) if banner.kind == "vector" else indices[:, 1]
    elif len(values) == most and banner.symmetry == "general":
        return values.reshape(shape, order="F")
    else:
        first = -shape[0] if len(values) == most else int(diagonal < 0)
        columns, rows = np.add(np.triu_indices(shape[0], first), 1)
    matrix = structure.assemble(shape, rows, columns, values, banner.symmetry)
    return matrix if is_sparse else matrix.toarray()


def _split(content: bytes) -> tuple[_Banner, list[int], bytes]:
    """The banner; the rows, columns and any count of entries; and the lines of the entries."""
    first: Any = _BANNER.match(content)
    words = first[1].lower().decode("latin-1").split()[:4]
    known: list[Any] = [("matrix", "vector"), ("coordinate", "array"), _PARTS, structure.MIRRORS]
    for word, choices in zip(words + [""] * 4, known, strict=False):
        if word not in choices:
            raise ValueError(f"its banner has {word!r} in place of one of {', '.join(choices)}")
    banner = _Banner(*words)
    if banner.layout == "array" and banner.field == "pattern":
        raise ValueError("its banner says array and pattern, but a pattern needs coordinate")
    second: Any = _SIZES.match(content, content.index(b"%"), limits.FREE_TEXT)
    if second.end() >= limits.FREE_TEXT:
        raise ValueError(f"its comments are past the limit of {limits.FREE_TEXT >> 20} MiB")
    sizes = second[1].split()
    if not sizes:
        raise ValueError("the file is truncated: it ends before the line of sizes")
    count = 1 + (banner.kind == "matrix") + (banner.layout == "coordinate")
    if len(sizes) != count or not all(size.removeprefix(b"+").isdigit() for size in sizes):
        raise ValueError(
            f"its line of sizes is {text.quoted(second[1])}, but a banner that says "
            f"{banner.kind} {banner.layout} needs {count} whole numbers there"
        )
    if banner.kind == "vector":
        sizes.insert(1, b"1")
    return banner, [int(size) for size in sizes], content[second.end() :]


def _entries(body: bytes, banner: _Banner) -> tuple[np.ndarray, np.ndarray]:
    axes = 0 if banner.layout == "array" else 1 + (banner.kind == "matrix")
    parts = _PARTS[banner.field]
    dtype = np.dtype([("indices", np.int64, (axes,)), ("parts", float, (parts,))])
    try:
        found = text.load(body, dtype, "%", 1)
    except ValueError:
        # Respelling is slow, so clean files go without it.
        respelled = text.without_fortran(body)
        try:
            found = text.load(respelled, dtype, "%", 1)
        except ValueError:
            _name_the_bad_entry(body, respelled, axes, parts)
            raise
    numbers = np.ascontiguousarray(found["parts"])
    if "integer" in banner.field and (numbers % 1 > 0).any():
        raise ValueError("its banner says integer, but it holds fractions; mark it as real")
    values = numbers.view(complex if parts == 2 else float) if parts else np.ones(len(found))
    return found["indices"], values.ravel()


def _name_the_bad_entry(body: bytes, respelled: bytes, axes: int, parts: int) -> None:
    entry = rb"[ \t]++".join([rb"\+?\d{1,18}"] * axes + [_NUMBER] * parts)
    sound = re.compile(rb"(?:[ \t]*+(?:%b)?[ \t]*+(?:%%[^\n]*+)?\n)*+" % entry, re.IGNORECASE)
    start = sound.match(respelled).end()  # type: ignore
    before = respelled.count(b"\n", 0, start)
    line = re.compile(rb"(?:[^\n]*+\n){%d}+([^\n]*)" % before).match(body)[1]  # type: ignore
    number = 1 + sum(1 for _ in re.finditer(rb"\n[ \t]*+[^\s%]", respelled[:start]))
    is_cut = respelled.find(b"\n", start) < 0
    raise ValueError(
        f"{'the file is truncated: its last entry' if is_cut else f'entry {number}'} is "
        f"{text.quoted(line)}; the banner calls for {axes} indices and {parts} plain "
        f"number{'s' * (parts != 1)} on a line"
    )
