"""A block tridiagonal LU factor, with rows exchanged across neighbouring blocks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, division, powers, precision, trees
from jaxcg._core.flat import matmul
from jaxcg._core.kernels import after_zero, take
from jaxcg._core.matrix import Square
from jaxcg._core.pytrees import pytree_dataclass

_BALANCINGS = 8


@pytree_dataclass
class BandLu(Square):
    """Each step takes the rows that the last one left and those of the next block."""

    _order: Array  # (blocks, size): the unknown in each place, counted from 1; 0 pads
    _places: Array
    _row_scales: Array
    _column_scales: Array
    _exchanges: Array
    _lowers: Array  # the inverses of L's diagonal blocks
    _multipliers: Array  # the blocks of L below them; empty if there is one block
    _uppers: Array  # the inverses of U's diagonal blocks
    _rights: Array  # the two blocks of U beside each; empty likewise

    def _model(self) -> Any:
        return np.broadcast_to(np.zeros((), self._lowers.dtype), self._places.shape)

    def _apply(self, v: Array) -> Array:
        lowers, multipliers, uppers, rights, rows, columns = (
            precision.cast(blocks, v.dtype)
            for blocks in (
                *(self._lowers, self._multipliers, self._uppers, self._rights),
                *(self._row_scales, self._column_scales),
            )
        )
        b, size = rows * take(after_zero(devices.with_spec(v)), self._order), self._order.shape[1]

        def forward(left: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            entering, exchange, lower, multiplier = block
            both = take(jnp.concatenate([left, entering]), exchange)
            y = matmul(lower, both[:size])
            return both[size:] - matmul(multiplier, y), y

        def backward(later: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            y, upper, right = block
            x = matmul(upper, y - matmul(right, later))
            return jnp.concatenate([x, later[:size]]), x

        if len(b) == 1:
            x = matmul(uppers[0], matmul(lowers[0], take(b[0], self._exchanges[0])))[None]
        else:
            _, y = lax.scan(forward, b[0], (_from_second(b), self._exchanges, lowers, multipliers))
            zeros = trees.zeros_like(b[:2].ravel())
            _, x = lax.scan(backward, zeros, (y, uppers, rights), reverse=True)
        return take((columns * x).ravel(), self._places)


def _from_second(blocks: Array) -> Array:
    return jnp.concatenate([blocks[1:], jnp.zeros_like(blocks[:1])])


def _balanced(blocks: Array) -> tuple[Array, Array, Array]:
    """Return the blocks with rows and columns whose largest entries are near 1, and both scales."""
    magnitudes = abs(blocks)

    def by_side(columns: Array) -> Array:
        return jnp.stack(
            [columns, jnp.roll(columns, 1, 0), jnp.roll(columns, -1, 0)][: len(blocks)]
        )

    def factors(rows: Array, columns: Array) -> Array:
        return rows[None, :, :, None] * magnitudes * by_side(columns)[:, :, None, :]

    def improved(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        sizes = factors(*scales)
        each = sizes.max(axis=2)
        of_columns = each[0]
        if len(blocks) > 1:
            of_columns = jnp.maximum(jnp.roll(each[1], -1, 0), jnp.roll(each[2], 1, 0))
            of_columns = jnp.maximum(each[0], of_columns)
        rows, columns = (
            jnp.where(peak > 0, old * division.inverse_root(peak), old)
            for old, peak in zip(scales, (sizes.max(axis=(0, 3)), of_columns), strict=True)
        )
        return rows, columns

    ones = jnp.ones_like(magnitudes[0, :, 0])
    rows, columns = lax.fori_loop(0, _BALANCINGS, improved, (ones, ones))
    rows, columns = (precision.cast(powers.unit_near(v, v), blocks.dtype) for v in (rows, columns))
    return rows[None, :, :, None] * blocks * by_side(columns)[:, :, None, :], rows, columns


def _eliminated(panel: Array) -> tuple[Array, Array, Array, Array]:
    """Return the exchange, the inverse of L's top, the rest of L, and the inverse of U."""
    packed, _, exchange = lax.linalg.lu(panel)
    size = panel.shape[1]
    top, identity = packed[:size], jnp.eye(size, dtype=panel.dtype)
    # An unknown that the matrix leaves open, as padding does, is held.
    is_open = abs(jnp.diagonal(top)) < precision.epsilon(panel) ** 2
    top = jnp.where(jnp.diag(is_open), 1, top)
    lower, upper = (
        lax.linalg.triangular_solve(top, identity, left_side=True, lower=v, unit_diagonal=v)
        for v in (True, False)
    )
    return exchange, lower, packed[size:], upper


def factorised(order: Array, places: Array, blocks: Array) -> BandLu:
    """From the blocks on, left of and right of the diagonal; or from a single one."""
    blocks, rows, columns = _balanced(blocks)
    size = order.shape[1]

    def eliminate(left: Array, entering: Array) -> tuple[Array, tuple[Array, ...]]:
        both = jnp.concatenate([jnp.pad(left, ((0, 0), (0, size))), entering])
        exchange, lower, multiplier, upper = _eliminated(both[:, :size])
        rest = take(both[:, size:], exchange)
        right = matmul(lower, rest[:size])
        return rest[size:] - matmul(multiplier, right), (exchange, lower, multiplier, upper, right)

    if len(order) == 1:
        exchange, lower, nothing, upper = (v[None] for v in _eliminated(blocks[0, 0]))
        return BandLu(order, places, rows, columns, exchange, lower, nothing, upper, nothing)
    padding = (
        jnp.eye(size, dtype=blocks.dtype)[None] * precision.cast(order == 0, blocks.dtype)[:, None]
    )
    block_rows = jnp.concatenate([blocks[1], blocks[0] + padding, blocks[2]], axis=2)
    _, found = lax.scan(eliminate, block_rows[0, :, size:], _from_second(block_rows))
    return BandLu(order, places, rows, columns, *found)
