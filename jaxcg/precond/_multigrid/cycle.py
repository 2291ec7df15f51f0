"""The V-cycle."""

import functools
from typing import Any

from jax import Array

from jaxcg._core import trees
from jaxcg._core.kernels import unfused
from jaxcg._core.trees import pytree_dataclass, static
from jaxcg._sparse.layouts.choice import Layout
from jaxcg.precond._multigrid import smoother


@pytree_dataclass
class Level:
    matrix: Layout
    relaxation: Array
    prolongation: Layout
    restriction: Layout
    degree: int = static(default=0)
    # The two transfers are yet to be smoothed: a banded product costs less than their gathers.
    tentative: bool = static(default=False)

    @staticmethod
    def _upgrade(fields: dict[str, Any], version: int) -> dict[str, Any]:
        return {name: getattr(value, "_layout", value) for name, value in fields.items()}

    def _relaxed(self, weight: float, v: Array) -> Array:
        return weight * trees.cast(self.relaxation, v.dtype) * v

    def _step(self, weight: float, x: Array, b: Array) -> Array:
        return x + self._relaxed(weight, b - self.matrix.multiply(x))

    def smoothed(self, x: Array | None, b: Array) -> Array:
        for weight in smoother.weights(self.degree):
            x = (
                self._relaxed(weight, b)
                if x is None
                else unfused(functools.partial(self._step, weight), x, b)
            )
        assert x is not None
        return x

    def coarse_residual(self, x: Array, b: Array) -> Array:
        r = unfused(lambda x, b: b - self.matrix.multiply(x), x, b)
        if self.tentative:
            relaxed = self._relaxed(smoother.PROLONGATION_WEIGHT, r)
            r = unfused(lambda relaxed, r: r - self.matrix.multiply(relaxed), relaxed, r)
        return self.restriction.multiply(r)

    def corrected(self, x: Array, coarse: Array) -> Array:
        if not self.tentative:
            return unfused(lambda x, coarse: x + self.prolongation.multiply(coarse), x, coarse)

        def add_smoothed(x: Array, v: Array) -> Array:
            return x + v - self._relaxed(smoother.PROLONGATION_WEIGHT, self.matrix.multiply(v))

        return unfused(add_smoothed, x, self.prolongation.multiply(coarse))


def cycle(levels: tuple[Level, ...], coarsest: Any, b: Array) -> Array:
    if not levels:
        return coarsest._multiply(b)
    level = levels[0]
    x = level.smoothed(None, b)
    x = level.corrected(x, cycle(levels[1:], coarsest, level.coarse_residual(x, b)))
    return level.smoothed(x, b)
