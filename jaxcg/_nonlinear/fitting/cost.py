"""The cost of a fit, and its derivatives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, draws, flat, loops, powers, precision, rows, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._nonlinear.bounds import Box, count
from jaxcg._nonlinear.fitting.losses import Loss
from jaxcg._nonlinear.implicit import Search
from jaxcg._nonlinear.objective import Point
from jaxcg._nonlinear.stationary import Stationary, require_second_derivative
from jaxcg._operators.function import Function
from jaxcg._operators.linearised import Linear, linearised

_PROBES = 16
_GROSS = 1000  # the ρ from which on an outlier says nothing of the size of the others


def _sum(tree: PyTree, dtype: Any) -> Array:
    return trees.sum_across(precision.cast(leaf.sum(), dtype) for leaf in jax.tree.leaves(tree))


class Misfit(NamedTuple):
    """The residual over `unit`, and the cost over its square. With a loss, the Gauss–Newton model
    is that of `weights` times the Jacobian, and this `r`."""

    r: PyTree
    weights: PyTree
    cost: Array
    bulk: Array  # the cost, with each gross outlier cut down
    unit: Array

    def weighted(self, v: PyTree) -> PyTree:
        return v if self.weights is None else jax.tree.map(lax.mul, self.weights, v)


@pytree_dataclass
class Fit:
    """To the derivative rule it is an `Objective`: the cost times `factor` squared."""

    function: Function  # returns (residual, aux), with complex leaves split
    loss: Loss | None
    factor: Array
    box: Box | None
    is_dense: bool = static()
    is_small: bool = static()  # whether the unknowns can be examined one by one

    @property
    def is_reverse_only(self) -> bool:
        return self.function.holds("reverse rule")

    def residual(self, x: PyTree) -> PyTree:
        return precision.widen(self.function(x)[0])

    def _cost(self, r: PyTree, factor: Array, most: float = np.inf) -> Array:
        if self.loss is None:
            return _sum(jax.tree.map(jnp.square, trees.scale(factor, r)), factor.dtype) / 2
        terms = jax.tree.map(lambda v: jnp.where(v > most, most, v), self.loss.terms(r))
        return (factor * self.loss.f_scale) ** 2 * _sum(terms, factor.dtype) / 2

    def root_of_cost(self, x: PyTree, cost: Array, unit: Array) -> Array:
        """In the caller's units, from a `Misfit`'s cost at x."""
        root = unit * jnp.sqrt(cost)
        return jnp.hypot(root, jnp.sqrt(self.beyond(x))) if self.loss else root

    def beyond(self, x: PyTree) -> Any:
        """The part of the cost that a `Misfit` leaves out."""
        return 0 if self.loss is None else self.loss.beyond(self.residual(x))

    def misfit(self, r: PyTree, **curvature: float) -> Misfit:
        if self.loss is None:
            unit = precision.cast(powers.unit_near(trees.max_abs(r), r), self.factor.dtype)
            factor = powers.reciprocal(unit)
            cost = self._cost(r, factor)
            return Misfit(trees.scale(factor, r), None, cost, cost, unit)
        unit = powers.unit_near(self.loss.f_scale, r)
        factor = powers.reciprocal(unit)
        slopes, weights = self.loss.slopes_and_weights(r, **curvature)
        scaled = trees.scale(factor, self.loss.bounded(r))
        r_model = jax.tree.map(lambda r, s, w: division.quotient(s, w) * r, scaled, slopes, weights)
        return Misfit(r_model, weights, self._cost(r, factor), self._cost(r, factor, _GROSS), unit)

    def robust_gain(self, x: PyTree, new_x: PyTree, unit: Array) -> tuple[Array, Array]:
        """Return the fall in the cost over `unit` squared, and the cost whose rounding it has.

        A gross outlier's own rounding hides its change, which is then taken from its slope.
        """
        loss, old, new = self.loss, self.residual(x), self.residual(new_x)
        assert loss is not None
        before, after, eps = loss.terms(old), loss.terms(new), precision.epsilon(old)
        is_lost = jax.tree.map(
            lambda term, a, b: (term > _GROSS) & (abs(a - b) <= 1000 * eps * abs(a)),
            before,
            old,
            new,
        )
        change = trees.scale(-2 / loss.f_scale, self._image(x, trees.subtract(new_x, x)))
        pulls = trees.scale(1 / loss.f_scale, loss.bounded(old))
        by_slope = trees.weighted(trees.weighted(loss.slopes_and_weights(old)[0], pulls), change)
        falls = jax.tree.map(jnp.where, is_lost, by_slope, trees.subtract(before, after))
        seen = jax.tree.map(lambda lost, term: jnp.where(lost, 0, term), is_lost, before)
        size = (loss.f_scale / unit) ** 2 / 2
        return size * _sum(falls, unit.dtype), size * _sum(seen, unit.dtype)

    def linearised(self, x: PyTree) -> tuple[PyTree, Linear, Linear]:
        return linearised(self.residual, x, self.is_reverse_only)

    def _image(self, x: PyTree, v: PyTree) -> PyTree:
        """J v. A dense fit asks no more of a reverse rule than the rows of J."""
        if not (self.is_dense and self.is_reverse_only):
            return self.linearised(x)[1](v)
        return rows.combine(self.jacobian(x)[1], flat.flatten(v))

    def observations(self, x: PyTree, norms: PyTree) -> Array:
        """How many entries of the residual are data: a masked one is zero, and stays so as x moves.

        `norms` are those of the Jacobian's columns.
        """
        step = jax.tree.map(division.quotient, draws.noise_like(x, jnp.uint32(1)), norms)
        r, change = self.residual(x), self._image(x, step)
        return count(jax.tree.map(lambda r, change: (r != 0) | (change != 0), r, change))

    def displaced_norms(self, x: PyTree, moved: PyTree) -> Array:
        """The length of each raveled unknown's column, once it alone has gone to `moved`."""
        here, there, misfit = flat.flatten(x), flat.flatten(moved), self.misfit(self.residual(x))
        numbers = lax.iota(np.int32, len(here))

        def length(k: Array) -> Array:
            vectors = jnp.where(numbers == k, there, here), precision.cast(numbers == k, here.dtype)
            column = self._image(*(flat.unflatten(v, x) for v in vectors))
            return precision.cast(trees.safe_norm(misfit.weighted(column)), here.dtype)

        return jax.vmap(length)(numbers) if self.is_dense else lax.map(length, numbers)

    def jacobian(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """The residual, and the Jacobian's columns as rows."""
        if self.is_reverse_only:
            r, pull = jax.vjp(self.residual, x)
            numbers, dtype = lax.iota(np.int32, flat.length(r)), precision.scalar_dtype(r)

            def row(k: Array) -> Array:
                return flat.flatten(pull(flat.unflatten(precision.cast(numbers == k, dtype), r)))

            J = precision.cast(lax.map(row, numbers, batch_size=64), dtype)
            return r, jax.vmap(lambda column: flat.unflatten(column, r), 1)(J)
        axes = np.eye(flat.length(x), dtype=precision.scalar_dtype(x))
        return jax.vmap(
            lambda axis: jax.jvp(self.residual, (x,), (flat.unflatten(axis, x),)),
            out_axes=(None, 0),
        )(axes)

    def probed_norms(self, x: PyTree, misfit: Misfit, pull: Linear) -> PyTree:
        """The Jacobian's column norms, estimated from its products with noise."""

        def probe(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            image = pull(misfit.weighted(draws.noise_like(misfit.r, carry[0])))
            return carry[0] + 1, trees.add(carry[1], jax.tree.map(lax.abs, image))

        first = jnp.zeros((), np.int32), trees.zeros_like(x)
        norms = loops.while_loop(lambda carry: carry[0] < _PROBES, probe, first)[1]
        # An infinite slope may be one that a bound resists.
        return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), 2 / _PROBES * v, 0), norms)

    def at(self, x: PyTree) -> Point:
        def cost(x: PyTree) -> Array:
            return self._cost(self.residual(x), self.factor)

        beyond = self.beyond(x) * self.factor * self.factor
        if self.is_dense and self.function.holds("loop") and not self.is_reverse_only:
            return Point(x, cost(x) + beyond, precision.cast_like(jax.jacfwd(cost)(x), x))
        value, gradient = jax.value_and_grad(cost)(x)
        return Point(x, value + beyond, gradient)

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
        """Return itself and the unknowns' scales, with which JᵀJ has a diagonal near 1."""
        fixed = lax.stop_gradient(self)
        r, norms = fixed._rough_norms(x)
        misfit = fixed.misfit(r)
        r = misfit.unit * jnp.sqrt(misfit.bulk)
        size = precision.cast(
            trees.max_abs((r, jax.tree.map(lax.mul, norms, x))), self.factor.dtype
        )
        size = jnp.where(size > 0, size, precision.cast(trees.max_abs(norms), size.dtype))
        unit = powers.unit_near(jnp.where(size > 0, size, 1), x)
        scales = jax.tree.map(
            lambda v, x: jnp.where(
                v > 0,
                division.quotient(precision.cast(unit, v.dtype), v),
                jnp.abs(x) + (x == 0).astype(x.dtype),
            ),
            norms,
            x,
        )
        return dataclasses.replace(self, factor=powers.reciprocal(unit)), scales


def at_fit(search: Search, fit: Fit, x: PyTree, info: Any) -> Stationary:
    x = precision.widen(x)
    fixed_x = lax.stop_gradient(x)
    require_second_derivative("residual", fit, x)
    fit, scales = fit.near(fixed_x)
    fixed = lax.stop_gradient(fit)
    face = None if fixed.box is None else fixed.box.face(fixed_x, fixed.at(fixed_x).gradient)
    return Stationary(fit, x, face, scales)
