"""The cost of a fit, with SciPy's robust losses."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import flat, loops, trees
from jaxcg._core.trees import PyTree, pytree_dataclass, static
from jaxcg._nonlinear.bounds import Box
from jaxcg._nonlinear.objective import Point
from jaxcg._operators.function import Function

LOSSES: dict[str, Any] = {
    "linear": None,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}
_LEAST_CURVATURE = 1 / 8  # that an outlier is given, over the slope of its loss
_PROBES = 16
Linear = Callable[[PyTree], PyTree]


class Misfit(NamedTuple):
    """The residual over `unit`, and the cost over its square. With a loss, the Gauss–Newton model
    is that of `weights` times the Jacobian, and this `r`."""

    r: PyTree
    weights: PyTree
    cost: Array
    unit: Array

    def weighted(self, v: PyTree) -> PyTree:
        return v if self.weights is None else jax.tree.map(lax.mul, self.weights, v)


@pytree_dataclass
class Fit:
    """To the derivative rule it is an `Objective`: the cost times `factor` squared."""

    function: Function  # returns (residual, aux), with complex leaves split
    loss: Function | None  # of a tree of squares, entry by entry
    f_scale: Array
    factor: Array
    box: Box | None
    is_dense: bool = static()

    @property
    def is_reverse_only(self) -> bool:
        return self.function.holds("custom_vjp_call")

    def residual(self, x: PyTree) -> PyTree:
        return trees.widen(self.function(x)[0])

    def _squares(self, r: PyTree) -> PyTree:
        return jax.tree.map(jnp.square, trees.scale(1 / self.f_scale, r))

    def _cost(self, r: PyTree, factor: Array) -> Array:
        if self.loss is None:
            terms, size = jax.tree.map(jnp.square, trees.scale(factor, r)), jnp.ones_like(factor)
        else:
            terms, size = self.loss(self._squares(r)), (factor * self.f_scale) ** 2
        sums = (trees.cast(leaf.sum(), factor.dtype) for leaf in jax.tree.leaves(terms))
        return size * trees.sum_across(sums) / 2

    def misfit(self, r: PyTree) -> Misfit:
        if self.loss is None:
            unit = trees.cast(trees.unit_near(trees.max_abs(r), r), self.factor.dtype)
            factor = trees.reciprocal(unit)
            return Misfit(trees.scale(factor, r), None, self._cost(r, factor), unit)
        z, unit = self._squares(r), trees.unit_near(self.f_scale, r)
        ones, factor = jax.tree.map(jnp.ones_like, z), trees.reciprocal(unit)
        slopes, bends = jax.jvp(lambda z: jax.jvp(self.loss, (z,), (ones,))[1], (z,), (z,))  # type: ignore[arg-type]
        weights = jax.tree.map(
            lambda slope, bend: jnp.sqrt(jnp.maximum(slope + 2 * bend, _LEAST_CURVATURE * slope)),
            slopes,
            bends,
        )
        r_model = jax.tree.map(
            lambda r, s, w: trees.quotient(s, w) * r, trees.scale(factor, r), slopes, weights
        )
        return Misfit(r_model, weights, self._cost(r, factor), unit)

    def linearised(self, x: PyTree) -> tuple[PyTree, Linear, Linear]:
        """The residual, and the products with its Jacobian and with the transpose."""
        if self.is_reverse_only:
            r, pull = jax.vjp(self.residual, x)
            return r, lambda v: jax.linear_transpose(pull, r)((v,))[0], lambda u: pull(u)[0]
        r, push = jax.linearize(self.residual, x)
        return r, push, lambda u: jax.linear_transpose(push, x)(u)[0]

    def jacobian(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """The residual, and the Jacobian's columns as rows."""
        if self.is_reverse_only:
            r, pull = jax.vjp(self.residual, x)
            numbers, dtype = lax.iota(np.int32, flat.length(r)), trees.scalar_dtype(r)

            def row(k: Array) -> Array:
                return flat.flatten(pull(flat.unflatten(trees.cast(numbers == k, dtype), r)))

            rows = trees.cast(lax.map(row, numbers, batch_size=64), dtype)
            return r, jax.vmap(lambda column: flat.unflatten(column, r), 1)(rows)
        axes = np.eye(flat.length(x), dtype=trees.scalar_dtype(x))
        return jax.vmap(
            lambda axis: jax.jvp(self.residual, (x,), (flat.unflatten(axis, x),)),
            out_axes=(None, 0),
        )(axes)

    def probed_norms(self, x: PyTree, misfit: Misfit, pull: Linear) -> PyTree:
        """The Jacobian's column norms, estimated from its products with noise."""

        def probe(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            image = pull(misfit.weighted(trees.noise_like(misfit.r, carry[0])))
            return carry[0] + 1, trees.add(carry[1], jax.tree.map(lax.abs, image))

        first = jnp.zeros((), np.int32), trees.zeros_like(x)
        norms = loops.while_loop(lambda carry: carry[0] < _PROBES, probe, first)[1]
        # An infinite slope may be one that a bound resists.
        return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), 2 / _PROBES * v, 0), norms)

    def at(self, x: PyTree) -> Point:
        def cost(x: PyTree) -> Array:
            return self._cost(self.residual(x), self.factor)

        if self.is_dense and self.function.holds("while") and not self.is_reverse_only:
            return Point(x, cost(x), trees.cast_like(jax.jacfwd(cost)(x), x))
        return Point(x, *jax.value_and_grad(cost)(x))

    def _rough_norms(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """The residual, and the size of each column of the Jacobian."""
        if not self.is_dense:
            r, pull = jax.vjp(self.residual, x)
            return r, self.probed_norms(x, self.misfit(r), lambda u: pull(u)[0])
        r, columns = self.jacobian(x)
        peaks = jax.vmap(lambda column: trees.max_abs(self.misfit(r).weighted(column)))(columns)
        return r, flat.unflatten(jnp.where(jnp.isfinite(peaks), peaks, 0), x)

    def in_callers_units(self, value: Array) -> Array:
        return value / self.factor / self.factor

    def near(self, x: PyTree) -> tuple["Fit", PyTree]:
        """Scaled so that JᵀJ has a diagonal near 1."""
        r, norms = lax.stop_gradient(self)._rough_norms(x)
        size = trees.cast(trees.max_abs((r, jax.tree.map(lax.mul, norms, x))), self.factor.dtype)
        size = jnp.where(size > 0, size, trees.cast(trees.max_abs(norms), size.dtype))
        unit = trees.unit_near(jnp.where(size > 0, size, 1), x)
        scales = jax.tree.map(
            lambda v, x: jnp.where(
                v > 0,
                trees.quotient(trees.cast(unit, v.dtype), v),
                jnp.abs(x) + (x == 0).astype(x.dtype),
            ),
            norms,
            x,
        )
        return dataclasses.replace(self, factor=trees.reciprocal(unit)), scales
