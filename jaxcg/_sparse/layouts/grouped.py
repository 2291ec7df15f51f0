"""The layout for general patterns: rows grouped by length, and padded within each group.

XLA is quick at gathers and slow at scatters, so the product only gathers. Neighbouring rows with
nearly the same columns, as the unknowns of one finite-element node have, form a strip that gathers
once for all its rows.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, precision
from jaxcg._core.kernels import after_zero, row_sums, take, take_where, unfused
from jaxcg._core.pytrees import pytree_dataclass, static

_LONGEST_UNFOLDED = 1024  # a longer sum in one run would gather rounding
FUSED_UP_TO = 16_000  # slots
MOST_UNROLLED = 32  # gathers written out in one kernel; longer rows are folded


@pytree_dataclass
class Grouped:
    """Each group has `columns` and `values`, and `order` finds each row among the groups' results.

    With strips they have shapes (strips, width) and (strips, height, width). With single rows both
    are (rows × folds, unrolled): a long row is cut into folds, whose sums are added afterwards.

    If it is `headed`, the first group holds the first entries of every row, in order. The others
    hold what is left of the longer rows, and `order` counts their results from 1.
    """

    values: tuple[Array, ...]
    columns: tuple[Array, ...]
    order: Array | None
    counts: tuple[int, ...] = static()
    height: int = static()
    rows: int = static()
    headed: bool = static(default=False)

    @property
    def name(self) -> str:
        if self.headed:
            return f"rows of {self.columns[0].size // self.rows}, and the rest of longer ones"
        unit = "rows" if self.height == 1 else f"strips of {self.height} rows"
        return f"{unit} in {len(self.counts)} group{'s' * (len(self.counts) != 1)}"

    @property
    def slot_count(self) -> int:
        return sum(columns.size for columns in self.columns) * self.height

    def split(self, slots: Array) -> tuple[Array, ...]:
        values, start = [], 0
        for columns in self.columns:
            first, last = columns.shape
            shape = (first, last) if self.height == 1 else (first, self.height, last)
            values.append(slots[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return tuple(values)

    def holding(self, values: tuple[Array, ...]) -> "Grouped":
        return dataclasses.replace(self, values=values)

    def by_rows(self) -> tuple["Grouped", np.ndarray]:
        """From format version 1, which stored single rows transposed; and where each slot went."""
        moved, start = [], 0
        for columns in self.columns:
            first, last = columns.shape[-2:]
            moved.append(
                start + np.arange(first * last, dtype=np.int32).reshape(last, first).T.ravel()
            )
            start += first * last
        values, columns = jax.tree.map(lambda v: v.mT if v.size else v, (self.values, self.columns))
        return dataclasses.replace(self, values=values, columns=columns), np.concatenate(moved)

    def slots(self) -> Array:
        return jnp.concatenate([values.ravel() for values in self.values])

    @property
    def contents(self) -> tuple[Array, ...]:
        return self.values

    def _owners(self) -> list[Array]:
        """The row of each result, group by group."""
        sizes = [count * self.height for count in self.counts[self.headed :]]
        numbers, owners = lax.iota(np.int32, self.rows), lax.iota(np.int32, sum(sizes))
        if self.order is not None:
            places = self.order
            if self.headed:  # a row that has no rest gets a place out of range
                places = jnp.where(places > 0, places - 1, len(owners))
            owners = owners.at[places].set(numbers, mode="drop")
        return [numbers] * self.headed + list(lax.split(owners, sizes))

    def gathered(self, values: Array, indptr: Array, slots: Array) -> tuple[Array, ...] | None:
        """The groups, from the entries in canonical order, if each row holds a run of those."""
        if self.height > 1 or self.headed and len(self.columns[0]) > self.rows:
            return None
        groups, skipped = [], 0
        for columns, owners in zip(self.columns, self._owners(), strict=True):
            width = columns.size // len(owners)
            places = take(indptr, owners)[:, None] + skipped + lax.iota(np.int32, width)[None]
            is_own = places < take(indptr, owners + 1)[:, None]
            groups.append(take_where(is_own, values, places).reshape(columns.shape))
            skipped = self.columns[0].shape[1] * self.headed
        return tuple(groups)

    def diagonal(self) -> Array:
        """Each row's entry in the column of its own number, by one pass over the slots."""

        def of_group(values: Array, columns: Array, count: int, owners: Array) -> Array:
            width = columns.size // max(count, 1)
            if self.height == 1 and 0 < width <= MOST_UNROLLED:
                tables = (v.reshape(count, width) for v in (values, columns))
                return row_sums(lambda v, column: jnp.where(column == owners, v, 0), *tables)
            is_own = columns.reshape(count, 1, width) == owners.reshape(count, self.height, 1)
            return jnp.where(is_own, values.reshape(is_own.shape), 0).sum(axis=2).ravel()

        head, groups = self.rows * self.headed, (self.values, self.columns, self.counts)
        sums = jnp.concatenate(list(map(of_group, *groups, self._owners())))
        if self.order is None:
            return sums[: self.rows]
        if self.headed:
            return sums[:head] + take(after_zero(sums[head:]), self.order)
        return take(sums, self.order)

    def multiply(self, v: Array, transposable: bool = True) -> Array:
        """With a vector or with columns, of which each gather fetches a whole row."""

        groups = list(zip(self.values, self.columns, self.counts, strict=True))

        def sums(v: Array, groups: Any = groups) -> Array:
            return jnp.concatenate(
                [self._multiply_group(v, transposable, *each) for each in groups]
            )

        if (order := self.order) is None:
            return sums(v)[: self.rows]
        if self.headed:
            rest = unfused(lambda v: after_zero(sums(v, groups[1:])), v)
            return unfused(lambda v, rest: sums(v, groups[:1]) + take(rest, order), v, rest)
        # Fused with the gather that puts them in order, the sums are several times slower.
        is_small = self.height > 1 or self.slot_count * math.prod(v.shape[1:]) < FUSED_UP_TO
        return take(sums(v) if is_small else unfused(sums, v), order)

    def _multiply_group(
        self, v: Array, transposable: bool, values: Array, columns: Array, count: int
    ) -> Array:
        values, width = precision.cast(values, v.dtype), v.shape[1:]
        if columns.size == 0:
            return jnp.zeros((count * self.height, *width), v.dtype)
        if self.height > 1:
            numbers = (((2,), (1,)), ((0,), (0,)))
            strips = lax.dot_general(values, take(v, columns), numbers, lax.Precision.HIGHEST)
            return strips.reshape(count * self.height, *width)

        def term(entries: Array, places: Array) -> Array:
            return entries.reshape(entries.shape + (1,) * len(width)) * take(v, places)

        if (
            not transposable
            and columns.size <= count * _LONGEST_UNFOLDED
            and not devices.in_shard_map()
        ):
            values, columns = values.reshape(count, -1), columns.reshape(count, -1)
        sums = row_sums(term, values, columns, transposable=transposable)
        if len(sums) == count:
            return sums
        # A sum over the folds would draw the products into a reduction kernel that cannot gather.
        folds = sums.reshape(count, len(sums) // count, *width)
        ones = jnp.ones(folds.shape[1], v.dtype)
        return lax.dot_general(folds, ones, (((1,), (0,)), ((), ())), lax.Precision.HIGHEST)
