"""One device's rows of a sharded sparse matrix.

Entries in the device's own columns get an ordinary layout. The others multiply ghosts, which are
fetched from their owners meanwhile.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import precision
from jaxcg._core.kernels import take
from jaxcg._core.pytrees import pytree_dataclass, static
from jaxcg._sparse.layouts import banded, grouped
from jaxcg._sparse.layouts.scattered import Scattered
from jaxcg._sparse.sharded.halo import Route, ghosts


@pytree_dataclass
class Part:
    """`rows`, `columns` and `slots` have one entry for each stored one, and then padding.

    They serve set-up alone. A row out of range marks padding, and a column out of range a ghost.
    """

    interior: banded.Banded | grouped.Grouped
    boundary: Scattered | None
    sent: tuple[Array, ...]  # along each route
    rows: Array
    columns: Array
    slots: Array
    real_rows: Array  # the rest pad the matrix with the identity
    routes: tuple[Route, ...] = static()

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self.interior)[0].dtype

    def is_padding(self) -> Array:
        return jnp.arange(self.interior.rows, dtype=np.int32) >= self.real_rows

    def multiply(self, v: Array, axis: Any) -> Array:
        product = self.interior.multiply(v)
        if len(product) == len(v):
            product += jnp.where(self.is_padding(), v, 0)
        if self.boundary is None:
            return product
        fetched = jnp.concatenate(ghosts(v, self.sent, self.routes, axis))
        return self.boundary.add_product(product, fetched)

    def diagonal(self) -> Array:
        return jnp.where(self.is_padding(), 1, self.interior.diagonal())

    def column_owners(self, width: int, part: Array, axis: Any) -> Array:
        """For each stored entry, the part that owns its column, and the column there."""
        own = jnp.stack([lax.broadcast(part, (width,)), lax.iota(np.int32, width)], axis=1)
        near = take(own, jnp.minimum(self.columns, width - 1))
        if self.boundary is None:
            return near
        fetched = jnp.concatenate(ghosts(own, self.sent, self.routes, axis))
        slots = jnp.clip(self.slots - self.interior.slot_count, 0, self.boundary.slot_count - 1)
        far = take(fetched, take(self.boundary.column_indices, slots))
        return jnp.where((self.columns < width)[:, None], near, far)

    def values(self) -> Array:
        slots = jnp.concatenate([each.slots() for each in (self.interior, self.boundary) if each])
        return take(jnp.pad(slots, (0, 1)), self.slots)

    @property
    def slot_count(self) -> int:
        """One more than the layouts have: the last takes the padding."""
        return self.interior.slot_count + (self.boundary.slot_count if self.boundary else 0) + 1

    def holding(self, slots: Any) -> "Part":
        inner = self.interior.slot_count
        interior = self.interior.holding(self.interior.split(slots[:inner]))
        boundary = self.boundary and self.boundary.holding((slots[inner:-1],))
        return dataclasses.replace(self, interior=interior, boundary=boundary)

    def _coordinates(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the diagonal block, with its padding."""
        size, values = self.interior.rows, self.values()
        diagonal, own = jnp.arange(size, dtype=np.int32), self.columns < size
        return (
            jnp.concatenate([self.rows, diagonal]),
            jnp.concatenate([jnp.where(own, self.columns, 0), diagonal]),
            jnp.concatenate(
                [jnp.where(own, values, 0), precision.cast(self.is_padding(), values.dtype)]
            ),
        )
