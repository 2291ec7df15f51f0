"""`jaxcg.assembler`: from contributions in the caller's order to a sparse matrix."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcg._core import checks, devices, hosts, precision
from jaxcg._core.kernels import take, take_counted, unfused
from jaxcg._core.pytrees import is_traced, pytree_dataclass, static
from jaxcg._sparse import terms
from jaxcg._sparse.layouts import choice
from jaxcg._sparse.operator import SparseOperator, on_device
from jaxcg._sparse.pattern import merge
from jaxcg._sparse.sharded import padding
from jaxcg._sparse.sharded.operator import ShardedSparseOperator, checked_sharding, from_blocks
from jaxcg._sparse.sharded.team import Team
from jaxcg._sparse.sharded.terms import SplitTerms, summation


@pytree_dataclass
class Assembler:
    """A pytree that turns contributions into a `SparseOperator`. Make one with `jaxcg.assembler`.

    Attributes:
        shape: That of the matrices.
    """

    _empty: SparseOperator  # the pattern and its layout, without values
    _sums: terms.Terms
    _sum_of_slot: Array
    _slot_of_value: Array  # counted from 1, with 0 for a dropped one; in the shape of `rows`

    @property
    def shape(self) -> tuple[int, int]:
        return self._empty.shape

    def __call__(self, values: Any) -> SparseOperator:
        """The matrix for one value at each of the given coordinates, flat or in their shape."""
        values = _checked_values(values, self._slot_of_value.shape)
        # Only the values are taken from the compiled call, so a concrete pattern stays concrete.
        contents = self._contents(values)
        return dataclasses.replace(self._empty, _layout=self._empty._layout.holding(contents))

    @jax.jit
    def _contents(self, values: Array) -> Any:
        layout, working = self._empty._layout, precision.widen(values).ravel()
        plan = devices.vary(
            (self._sums, self._sum_of_slot, self._slot_of_value), devices.varying(values)
        )
        sums, sum_of_slot, slot_of_value = plan
        length = max(values.size, layout.slot_count, 1)

        def padded(v: Array) -> Array:
            return jnp.pad(v, (0, length - len(v)))

        # JAX would transpose a gather into a scatter. A solve with the identity is a linear map
        # whose transpose can be chosen freely.
        slots = lax.custom_linear_solve(
            lambda v: v,
            padded(working),
            lambda _, v: padded(take(unfused(sums, v[: max(values.size, 1)]), sum_of_slot)),
            lambda _, v: padded(
                take_counted(v[: max(layout.slot_count, 1)], slot_of_value.ravel())
            ),
        )
        return layout.split(precision.cast(slots[: layout.slot_count], values.dtype))

    def __repr__(self) -> str:
        return f"Assembler(shape={self.shape}, contributions={np.size(self._slot_of_value)})"


@pytree_dataclass
class ShardedAssembler:
    """An `Assembler` whose matrices are split by rows."""

    _empty: ShardedSparseOperator
    _sums: SplitTerms
    _given: tuple[int, ...] = static()  # the shape of `rows`

    @property
    def shape(self) -> tuple[int, int]:
        return self._empty.shape

    def __call__(self, values: Any) -> ShardedSparseOperator:
        return self._empty.with_values(self._entries(_checked_values(values, self._given)))

    @jax.jit
    def _entries(self, values: Array) -> Array:
        sharding = self._empty.sharding
        flat = precision.widen(values).ravel()
        if len(flat) != (length := padding.rounded_up(max(len(flat), 1), sharding)):
            flat = jnp.pad(padding.whole(flat, sharding), (0, length - len(flat)))
        by_part = padding.by_device(sharding, padding.stacked, flat)
        return precision.cast(self._sums(by_part), values.dtype)

    def __repr__(self) -> str:
        return f"Assembler(shape={self.shape}, contributions={math.prod(self._given)}, split)"


def _checked_values(values: Any, shape: tuple[int, ...]) -> Array:
    values = checks.array("values", checks.listed_numbers_as_array(values))
    if values.shape not in (shape, (math.prod(shape),)):
        raise ValueError(
            f"`values` must have shape {shape}, one for each of `rows` and `columns`, "
            f"those with −1 included; got {values.shape}. Use `jax.vmap` for a batch."
        )
    return precision.cast(values, checks.floating(values.dtype))


def _own_share(name: str, given: Any, length: int, team: Team, room: int) -> np.ndarray:
    """The indices of this process's contributions, flat, and filled up with −1."""
    if not getattr(given, "is_fully_addressable", True) and not is_traced(given):
        pieces = hosts.own_pieces(given, team.sharding)
        return _checked_indices(
            name, np.concatenate([pieces[k].ravel() for k in team.parts]), length
        )
    flat = _checked_indices(name, given, length).ravel()
    return np.pad(flat, (0, room * team.count - len(flat)), constant_values=-1)[team.numbers(room)]


def _split_assembler(rows: Any, columns: Any, shape: tuple[int, int], sharding: Any) -> Any:
    team, given = Team(checked_sharding(sharding)), np.shape(rows)
    room, each = -(-max(math.prod(given), 1) // team.count), -(-shape[0] // team.count)
    rows = _own_share("rows", rows, shape[0], team, room)
    columns = _own_share("columns", columns, shape[1], team, room)
    kept = (rows >= 0) & (columns >= 0)
    rows, columns, sources = team.delivered(
        each, rows[kept], columns[kept], team.numbers(room)[kept]
    )
    pattern, entries = merge((len(team.parts) * each, shape[1]), rows, columns)
    arrays = np.zeros(pattern.nnz, np.float32), pattern.indices, pattern.indptr
    own = scipy.sparse.csr_array(arrays, pattern.shape)
    sums = summation(team, own, entries, sources, room)
    return ShardedAssembler(from_blocks(team.blocks(own), shape, team.sharding), sums, given)


def _checked_indices(name: str, given: Any, length: int) -> np.ndarray:
    if is_traced(given):
        raise TypeError(
            f"`{name}` must be concrete; got traced indices. Call `jaxcg.assembler` once, outside "
            "`jit`, and pass its result in."
        )
    indices = np.asarray(given)
    if indices.size and indices.dtype.kind not in "iu":
        raise TypeError(f"`{name}` must hold integers; got dtype {indices.dtype}.")
    if indices.size and not -1 <= int(indices.min()) <= int(indices.max()) < length:
        place = np.argmax((indices.ravel() < -1) | (indices.ravel() >= length))
        raise ValueError(
            f"`{name}` must lie between 0 and {length - 1}, or be −1 for a held unknown; got "
            f"{indices.ravel()[place]} at position {place}."
        )
    return indices.astype(np.int32)


def assembler(rows: Any, columns: Any, shape: tuple[int, int], *, sharding: Any = None) -> Any:
    """Plan the assembly of a sparse matrix whose pattern is fixed and whose entries change.

    Call this once, outside `jit`, and pass the result in. Calling that with one value for each
    coordinate gives a `SparseOperator`, under `jit`, `vmap` and derivatives of any kind.

    Args:
        rows, columns: Integer arrays of one shape, in any order. Repeated coordinates are summed.
            A contribution with −1 in either is dropped, as for an unknown that is held at zero.
        shape: That of the matrix.
        sharding: A `jax.NamedSharding` that splits the matrix by rows. The values, and across hosts
            `rows` and `columns`, are best split by it too. Only those that belong to another
            device's rows travel.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> assemble = jaxcg.assembler([1, 0, 1, -1], [1, 0, 1, 0], (2, 2))
        >>> assemble(jnp.array([1.0, 2.0, 4.0, 8.0])).diagonal().tolist()
        [2.0, 5.0]
    """
    sizes = tuple(shape) if isinstance(shape, tuple | list) else ()
    if len(sizes) != 2 or not all(isinstance(n, numbers.Integral) and 0 < n < 2**31 for n in sizes):
        raise ValueError(f"`shape` must be two integers between 1 and 2³¹; got {shape!r}.")
    height, width = map(int, sizes)
    if np.shape(rows) != np.shape(columns) or sharding is None and np.size(rows) >= 2**31:
        raise ValueError(
            "`rows` and `columns` must have one shape, of under 2³¹ entries; got "
            f"{np.shape(rows)} and {np.shape(columns)}."
        )
    if sharding is not None:
        return _split_assembler(rows, columns, (height, width), sharding)
    rows = _checked_indices("rows", rows, height)
    columns = _checked_indices("columns", columns, width)
    kept = np.flatnonzero((rows >= 0) & (columns >= 0))
    pattern, entries = merge((height, width), rows.ravel()[kept], columns.ravel()[kept])
    layout, slots = choice.planned(pattern)
    starts = np.concatenate([[0], np.bincount(entries, minlength=pattern.nnz).cumsum()])
    by_entry = (kept[np.argsort(entries, kind="stable")] + 1).astype(np.int32)
    sums, places = terms.planned(starts, by_entry)
    sum_of_slot, slot_of_value = (
        np.zeros(layout.slot_count, np.int32),
        np.zeros(rows.size, np.int32),
    )
    sum_of_slot[slots], slot_of_value[kept] = places, slots[entries] + 1
    with jax.ensure_compile_time_eval():
        plan = jax.device_put((sums, sum_of_slot, slot_of_value.reshape(rows.shape)))
    return Assembler(on_device(pattern, slots, layout), *plan)
