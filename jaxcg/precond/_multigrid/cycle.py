"""The V-cycle.

XLA does not vectorise a product that tests its bounds. So a banded level pads its vector once, with
margins of zeros, and each product uses up one margin on either side.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import precision, trees
from jaxcg._core.kernels import unfused
from jaxcg._core.pytrees import pytree_dataclass, static
from jaxcg._sparse.layouts.choice import Layout
from jaxcg._sparse.layouts.grouped import Grouped
from jaxcg._sparse.sharded.operator import ShardedSparseOperator
from jaxcg.precond._multigrid import smoother

Operator = Layout | ShardedSparseOperator


def margins_needed(degree: int) -> int:
    return degree - 1 + max(degree, 2)


def middle(v: Array, length: int, shift: int = 0) -> Array:
    start = (len(v) - length) // 2 + shift
    return v if length == len(v) else v[start : start + length]


def _times(operator: Operator, v: Array) -> Array:
    if isinstance(operator, Grouped):
        return operator.multiply(v, transposable=False)
    is_split = isinstance(operator, ShardedSparseOperator)
    return operator._multiply(v) if is_split else operator.multiply(v)  # type: ignore[union-attr]


@pytree_dataclass
class Level:
    """With a margin, the matrix, the relaxation and the prolongation have rows for all margins, and
    only the matrix's upper half is stored.

    Such a level smooths its transfers as it goes, which costs less than their gathers would.
    """

    matrix: Any
    relaxation: Array
    prolongation: Operator
    restriction: Operator
    degree: int = static(default=0)
    margin: int = static(default=0)
    smooths_transfers: bool = static(default=False)
    adjoint: "Level | None" = None  # the level of Aᴴ, unless A is Hermitian

    @staticmethod
    def _upgrade(fields: dict[str, Any], version: int) -> dict[str, Any]:
        return {name: getattr(value, "_layout", value) for name, value in fields.items()}

    @property
    def padding(self) -> int:
        return self.margin * margins_needed(self.degree)

    @property
    def size(self) -> int:
        is_split = isinstance(self.matrix, ShardedSparseOperator)
        return self.matrix.shape[0] if is_split else self.matrix.rows - 2 * self.padding

    def sides(self) -> list["Level"]:
        """The level of A and, if it differs, that of Aᴴ."""
        return [self] if self.adjoint is None else [self, self.adjoint]

    @staticmethod
    def of_sides(sides: list["Level"]) -> "Level":
        own, *other = (dataclasses.replace(side, adjoint=None) for side in sides)
        return dataclasses.replace(own, adjoint=other[0]) if other else own

    def product(self, v: Array) -> Array:
        if not self.margin:
            return _times(self.matrix, v)
        length, terms = len(v) - 2 * self.margin, []
        for k, diagonal in self.matrix.stored():
            diagonal = precision.cast(diagonal, v.dtype)
            terms.append(middle(diagonal, length) * middle(v, length, k))
            if k:
                terms.append(middle(diagonal, length, -k).conj() * middle(v, length, -k))
        return trees.total(terms)

    def _less_product(self, b: Array, x: Array) -> Array:
        image = self.product(x)
        return middle(b, len(image)) - image

    def _relaxed(self, weight: Any, v: Array) -> Array:
        return weight * precision.cast(middle(self.relaxation, len(v)), v.dtype) * v

    def _step(self, weight: Any, x: Array, b: Array) -> Array:
        r = self._less_product(b, x)
        return middle(x, len(r)) + self._relaxed(weight, r)

    def smoothed(self, x: Array | None, b: Array) -> Array:
        weights = smoother.weights(self.degree, hermitian=self.adjoint is None)
        x = self._relaxed(weights.pop(0), b) if x is None else x
        if self.degree > 2 and not self.margin:  # a loop is compiled once
            steps = np.array(weights, b.dtype)
            return lax.scan(lambda x, weight: (self._step(weight, x, b), None), x, steps)[0]
        for weight in weights:
            x = unfused(functools.partial(self._step, weight), x, b)
        return x

    def coarse_residual(self, x: Array, b: Array) -> Array:
        r = unfused(self._less_product, b, x)
        if self.smooths_transfers:
            r = unfused(
                lambda r: self._less_product(r, self._relaxed(smoother.PROLONGATION_WEIGHT, r)), r
            )
        return _times(self.restriction, middle(r, self.size))

    def corrected(self, x: Array, coarse: Array) -> Array:
        def add(x: Array, v: Array) -> Array:
            length = self.size + 2 * self.degree * self.margin
            total = middle(x, length) + middle(v, length)
            if not self.smooths_transfers:
                return total
            return total - self._relaxed(
                smoother.PROLONGATION_WEIGHT, middle(self.product(v), length)
            )

        if self.smooths_transfers:
            return unfused(add, x, _times(self.prolongation, coarse))
        return unfused(lambda x, coarse: add(x, _times(self.prolongation, coarse)), x, coarse)


def cycle(levels: tuple[Level, ...], coarsest: Any, b: Array) -> Array:
    if not levels:
        return precision.cast(coarsest(b), b.dtype)
    level = levels[0]
    if level.margin:
        b = unfused(lambda b: jnp.pad(b, level.padding), b)
    x = level.smoothed(None, b)
    x = level.corrected(x, cycle(levels[1:], coarsest, level.coarse_residual(x, b)))
    return level.smoothed(x, b)
