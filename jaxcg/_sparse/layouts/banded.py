"""The layout for matrices with few diagonals: shifts and products, and no index is read."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import precision, trees
from jaxcg._core.kernels import take, take_where, unfused
from jaxcg._core.pytrees import pytree_dataclass, static
from jaxcg._sparse.pattern import Pattern

MAX_DIAGONALS = 40  # each is a term of the compiled product
_MAX_SLOTS_PER_ENTRY = 2.0
_MIN_SLOTS_TO_HALVE = 30_000  # a smaller matrix sits in the cache, where halving only adds work


_BITS = 32


def _window(v: Array, start: int, length: int) -> Array:
    """`v[start : start + length]`, with zeros beyond either end."""
    return lax.pad(v, v.dtype.type(0), [(-start, start + length - len(v), 0)])


def _mirrored_term(diagonal: Array, k: int, v: Array) -> Array:
    """The product with diagonal k and its mirror image. Padding last halves XLA's time for it."""
    if k == 0:
        return diagonal * v
    above, below = diagonal[:-k] * v[k:], (trees.conj(diagonal) * v)[:-k]
    return _window(above, 0, len(v)) + _window(below, -k, len(v))


@pytree_dataclass
class Banded:
    """`diagonals[k][i]` is the entry in row i and column i + `offsets[k]`.

    A mirrored matrix is Hermitian and stores only the offsets from zero up.
    """

    diagonals: tuple[Array, ...]
    offsets: tuple[int, ...] = static()
    rows: int = static()
    mirrored: bool = static(default=False)

    @property
    def name(self) -> str:
        return f"{len(self.offsets)} diagonals" + ", half stored" * self.mirrored

    @property
    def slot_count(self) -> int:
        return len(self.offsets) * self.rows

    def split(self, slots: Array) -> tuple[Array, ...]:
        return tuple(slots.reshape(len(self.offsets), self.rows))

    def gathered(self, values: Array, indptr: Array, slots: Array) -> tuple[Array, ...]:
        """The diagonals, from the entries in canonical order and their slots.

        A bit for each diagonal says whether a row has an entry there. The bits below count its
        place in the row.
        """
        count, diagonals, starts = len(self.offsets), [], indptr[:-1]
        for first in range(0, count, _BITS):
            bits = unfused(functools.partial(self._bits, first), indptr, slots)
            for k in range(min(_BITS, count - first)):
                before = lax.population_count(bits & np.uint32(2**k - 1)).astype(np.int32)
                diagonals.append(take_where(bits & np.uint32(2**k) != 0, values, starts + before))
            starts += lax.population_count(bits).astype(np.int32)
        return tuple(diagonals)

    def _bits(self, first: int, indptr: Array, slots: Array) -> Array:
        # A short row reads its last entry again, which sets no other bit.
        starts, last = indptr[:-1], jnp.maximum(indptr[1:] - 1, 0)
        places = (jnp.minimum(starts + k, last) for k in range(len(self.offsets)))
        numbers = (take(slots, v).astype(np.uint32) // self.rows - first for v in places)
        bits = functools.reduce(lax.bitwise_or, (np.uint32(1) << k for k in numbers))
        return jnp.where(starts < indptr[1:], bits, 0)

    def holding(self, values: tuple[Array, ...]) -> "Banded":
        return dataclasses.replace(self, diagonals=values, mirrored=len(values) < len(self.offsets))

    @property
    def contents(self) -> tuple[Array, ...]:
        return self.diagonals

    def slots(self) -> Array:
        if not self.mirrored:
            return jnp.concatenate(self.diagonals)
        lower = [_window(trees.conj(d), -k, self.rows) for k, d in self.stored() if k > 0]
        return jnp.concatenate([*reversed(lower), *self.diagonals])

    def halved_if_hermitian(self) -> "Banded":
        """Drop the lower half of a Hermitian square matrix whose diagonals are on the host."""
        if self.slot_count < _MIN_SLOTS_TO_HALVE:
            return self
        by_offset = dict(self.stored())
        upper = {k: d for k, d in by_offset.items() if k >= 0}
        if all(-k in by_offset for k in by_offset) and all(
            np.array_equal(d[: self.rows - k], np.conj(by_offset[-k][k:])) for k, d in upper.items()
        ):
            return self.holding(tuple(upper.values()))
        return self

    def stored(self) -> list[tuple[int, Array]]:
        offsets = self.offsets[len(self.offsets) - len(self.diagonals) :]
        return list(zip(offsets, self.diagonals, strict=True))

    def diagonal(self) -> Array:
        stored = dict(self.stored())
        return stored[0] if 0 in stored else jnp.zeros_like(self.diagonals[0])

    def multiply(self, v: Array) -> Array:
        if v.ndim == 2:
            return jax.vmap(self.multiply, 1, 1)(v)
        stored = [(k, precision.cast(d, v.dtype)) for k, d in self.stored()]
        if self.mirrored:
            return trees.total(_mirrored_term(d, k, v) for k, d in stored)
        # One padded copy costs less than a bounds test for every diagonal.
        first, last = self.offsets[0], self.offsets[-1]
        padded = _window(v, first, self.rows + last - first)
        return trees.total(d * padded[k - first : k - first + self.rows] for k, d in stored)


def offsets_of(pattern: Pattern) -> np.ndarray:
    height, width = pattern.shape
    present = np.zeros(height + width, bool)
    present[pattern.indices - pattern.rows()] = True  # negative offsets count from the end
    return np.flatnonzero(np.roll(present, height)) - height


def suits(offsets: np.ndarray, height: int, nnz: int) -> bool:
    """Whether there are few, well filled diagonals."""
    return 0 < len(offsets) <= MAX_DIAGONALS and len(offsets) * height <= _MAX_SLOTS_PER_ENTRY * nnz


def plan_for(pattern: Pattern, offsets: np.ndarray) -> tuple[Banded, np.ndarray]:
    """An empty layout with these diagonals, and each entry's slot in it."""
    height, rows = pattern.shape[0], pattern.rows()
    starts = np.zeros(sum(pattern.shape), np.int64)
    starts[offsets] = np.arange(len(offsets)) * height
    slots = starts[pattern.indices - rows]
    slots += rows
    return Banded((), tuple(offsets.tolist()), height), slots


def plan(pattern: Pattern) -> tuple[Banded, np.ndarray] | None:
    if pattern.nnz == 0 or pattern.row_lengths().max() > MAX_DIAGONALS:
        return None
    offsets = offsets_of(pattern)
    return plan_for(pattern, offsets) if suits(offsets, pattern.shape[0], pattern.nnz) else None
