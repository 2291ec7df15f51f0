"""The layout of last resort, for a pattern that is itself traced and so cannot be studied."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcg._core import trees
from jaxcg._core.trees import pytree_dataclass, static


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

    def multiply(self, v: Array) -> Array:
        products = trees.cast(self.values, v.dtype) * v.at[self.column_indices].get(mode="clip")
        return jnp.zeros(self.rows, v.dtype).at[self.row_indices].add(products, mode="drop")
