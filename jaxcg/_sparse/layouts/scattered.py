"""The layout of last resort, for a pattern that is itself traced and so cannot be studied."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._core import precision
from jaxcg._core.pytrees import pytree_dataclass, static


@pytree_dataclass
class Scattered:
    """A list of coordinates. Duplicates add up, and rows out of range are dropped."""

    values: Array
    row_indices: Array
    column_indices: Array
    rows: int = static()

    @property
    def name(self) -> str:
        return "coordinates"

    @property
    def slot_count(self) -> int:
        return len(self.row_indices)

    def split(self, slots: Array) -> tuple[Array, ...]:
        return (slots,)

    def holding(self, values: tuple[Array, ...]) -> "Scattered":
        return dataclasses.replace(self, values=values[0])

    def slots(self) -> Array:
        return self.values

    def add_product(self, sums: Array, v: Array) -> Array:
        products = precision.cast(self.values, v.dtype) * v.at[self.column_indices].get(mode="clip")
        return sums.at[self.row_indices].add(products, mode="drop")

    def multiply(self, v: Array) -> Array:
        if v.ndim == 2:
            return jax.vmap(self.multiply, 1, 1)(v)
        return self.add_product(jnp.zeros(self.rows, v.dtype), v)

    def diagonal(self) -> Array:
        entries = jnp.where(self.row_indices == self.column_indices, self.values, 0)
        return jnp.zeros(self.rows, entries.dtype).at[self.row_indices].add(entries, mode="drop")
