"""How large an input may be. docs/command-line.md states the same figures."""

import io
from typing import Any

MOST_ROWS = 100_000_000
MOST_ENTRIES = 1_000_000_000
MOST_FILE_BYTES = 8 << 30
MOST_STREAM_BYTES = 2 << 30  # from a pipe or a decompressor, whose length is not known beforehand
MOST_LAYERS = 4  # of compression and archives
MOST_PARTS = 100_000  # of an archive or a .mat file
_FREE_EXPANSION = 256 << 20  # bytes
_MOST_RATIO = 100  # beyond those; real matrices shrink by a factor of 3 to 30
FREE_TEXT = 16 << 20  # bytes, for comments and blank lines
_MOST_BYTES_AN_ENTRY = 200
_CHUNK = 1 << 22


class Allowance:
    """The bytes that may still be taken from streams."""

    def __init__(self, most: int) -> None:
        self.most = self.left = most

    def require(self, size: int) -> None:
        if size > self.left:
            raise ValueError(
                f"it expands past the limit of {self.most >> 20:,} MiB; "
                "if it is sound, unpack it to a plain file first"
            )

    def take(self, chunk: bytes) -> bytes:
        self.require(len(chunk))
        self.left -= len(chunk)
        return chunk

    def read(self, stream: Any) -> bytes:
        whole = io.BytesIO()
        while chunk := stream.read(_CHUNK):
            whole.write(self.take(chunk))
        return whole.getvalue()


def expansion(file_size: int) -> int:
    """The most bytes that a file of this size may expand to."""
    return min(max(_FREE_EXPANSION, _MOST_RATIO * file_size), max(MOST_STREAM_BYTES, file_size))


def require_size(shape: tuple[int, ...], entries: int) -> None:
    if max(shape, default=0) > MOST_ROWS:
        raise ValueError(f"its shape {shape} is past the limit of {MOST_ROWS:,} rows and columns")
    if entries > MOST_ENTRIES:
        raise ValueError(f"its {entries:,} entries are past the limit of {MOST_ENTRIES:,}")


def require_proportion(text: bytes, entries: int) -> None:
    """Parsing gigabytes of padding, only to find too many entries or none, would take minutes."""
    if len(text) > FREE_TEXT + _MOST_BYTES_AN_ENTRY * entries:
        raise ValueError(f"its {len(text):,} bytes are past the limit for {entries:,} entries")


def require_parts(count: int) -> None:
    if count > MOST_PARTS:
        raise ValueError(f"it is past the limit of {MOST_PARTS:,} parts; save the array by itself")
