"""How far x may still be from the minimum, in terms that depend on no units.

Two things show it: how far x moved while the gradient made its last falls, and the step that each
unknown's own curvature calls for. docs/architecture.md states the principles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import division, draws, loops, powers, precision, trees
from jaxcg._core.accuracy import at_most
from jaxcg._core.division import fraction
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.late_move import FALL
from jaxcg._nonlinear.bounds import masked
from jaxcg._nonlinear.objective import Objective, Point

NEAR_ZERO = 1e-3  # of its start: an unknown that ends below this is judged against it instead
PROBES = 4
FEW = 200  # unknowns, which are then judged one by one
_UNSEEN = 32  # the flattest directions have had little part in the moves so far
_FADING = 1 / 4  # of what one fall of the gradient has shown, at the next
_ROUNDING = 1 / 4  # of ε times its terms: the least that is left of a gradient at the minimum
_EVEN = 8  # units within this factor count as alike
_LEAST_WIDTH = 1000  # roundings: a narrower box is judged as if it were this wide


def wanted_error(eps: float) -> float:
    """The relative error at which a run without a tolerance ends."""
    return 1e-7 if eps < 1e-10 else max(1e-5, 2 * eps)


class Travel(NamedTuple):
    """The path since the landmark: the last point at which the gradient had fallen by `FALL`."""

    landmark_norm: Array
    length: Array
    earlier: Array  # the landmark's error, as the falls before it show

    def extended(self, step_length: Array, norm: Array) -> "Travel":
        landmark_norm, length = lax.max(self.landmark_norm, norm), self.length + step_length
        shown = lax.max(_FADING * self.earlier, length) * fraction(norm, landmark_norm)
        return trees.where(
            FALL * norm <= landmark_norm,
            Travel(norm, 0 * length, shown),
            Travel(landmark_norm, length, self.earlier),
        )

    @property
    def reach(self) -> Array:
        """The likely distance from the minimum, for each unit of the gradient."""
        distance = _UNSEEN * lax.max(self.earlier, self.length)
        return fraction(distance, self.landmark_norm)


def travel_from(norm: Array, distance: Array) -> Travel:
    return Travel(norm, 0 * norm, distance / _UNSEEN)


def size_of(x: PyTree, x0: PyTree, least: float = NEAR_ZERO) -> Array:
    """What errors are relative to. A solution at the origin has no size of its own."""
    return lax.max(trees.max_abs(x), least * trees.max_abs(x0))


def sizes_of(x: PyTree, x0: PyTree, least: float = NEAR_ZERO) -> PyTree:
    """The same, for each unknown."""
    return jax.tree.map(
        lambda x, x0: jnp.maximum(abs(x), jnp.asarray(least, abs(x).dtype) * abs(x0)), x, x0
    )


def relative_step(objective: Objective, x: PyTree, step: PyTree, size: Array) -> Array:
    """The largest entry of a step that stays within the bounds, over `size` or their distance."""
    box = objective.box
    if box is None:
        return fraction(trees.max_abs(step), size)

    def of_leaf(width: Array, x: Array, step: Array) -> Array:
        width = jnp.maximum(width, _LEAST_WIDTH * objective.epsilon * jnp.abs(x))
        return division.quotient(step, jnp.minimum(width, precision.cast(size, x.dtype)))

    step = box.projected(x, trees.scale(jnp.array(-1), step), 1)
    shares = trees.max_abs(jax.tree.map(of_leaf, box.widths, x, step))
    return jnp.where(size > 0, shares, fraction(trees.max_abs(step), size))


def _nudge(objective: Objective, x: PyTree, lengths: PyTree, seed: Array) -> PyTree:
    """A point whose entries are off by about `lengths`. Small ones move away from zero."""

    def of_leaf(x: Array, length: Array, noise: Array) -> Array:
        noise = jnp.real(noise)
        change = length * (noise + jnp.sign(noise) / 2)
        if jnp.iscomplexobj(x):
            return precision.cast(change, x.dtype) * jnp.exp(
                1j * precision.cast(9 * noise, x.dtype)
            )
        return jnp.where(
            2 * length > jnp.abs(x), jnp.where(x < 0, -abs(change), abs(change)), change
        )

    change = jax.tree.map(of_leaf, x, lengths, draws.noise_like(x, seed))
    if objective.box is None:
        return trees.add(x, change)
    ahead, behind = (objective.box.clip(move(x, change)) for move in (trees.add, trees.subtract))
    return jax.tree.map(
        lambda x, a, b: jnp.where(2 * jnp.abs(a - x) >= jnp.abs(b - x), a, b), x, ahead, behind
    )


def curvatures(objective: Objective, point: Point, x0: PyTree) -> PyTree:
    """The root of a rough upper bound on the Hessian's diagonal, from `PROBES` more gradients.

    The first two probes change each unknown by a share of itself. That is too little for one near
    zero, so the next two change each by as much as would give it a like part in the value.
    """
    x, gradient, eps = point.x, point.gradient, objective.epsilon
    share, size = min(10 * wanted_error(eps), 0.05), size_of(x, x0)
    own = trees.scale(jnp.asarray(share), sizes_of(x, x0, eps * eps))

    def evened(roots: PyTree) -> PyTree:
        parts = jax.tree.map(lambda r, h: jnp.where(r < np.inf, r, 0) * h, roots, own)
        most, longest = trees.max_abs(parts), share * jnp.where(size > 0, size, 1)

        def of_leaf(part: Array, h: Array) -> Array:
            growth, cap = division.quotient(most.astype(h.dtype), part), longest.astype(h.dtype)
            return jnp.where(part > 0, jnp.minimum(h * growth * growth, cap), cap)

        return jax.tree.map(of_leaf, parts, own)

    def response(new: Array, old: Array, moved: Array) -> Array:
        root = jnp.sqrt(jnp.maximum(abs(new - old), eps * abs(old))) * division.inverse_root(moved)
        return jnp.where((moved > 0) & jnp.isfinite(root), root, np.inf)

    def probe(carry: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
        k, least, last = carry
        there = objective.at(_nudge(objective, x, trees.where(k < 2, own, evened(least)), k))
        moved = trees.magnitudes(trees.subtract(there.x, x))
        found = jax.tree.map(response, there.gradient, gradient, moved)
        # The terms of one probe can cancel, so the larger of two counts.
        bound = jax.tree.map(lambda *v: jnp.minimum(v[0], jnp.maximum(*v[1:])), least, last, found)
        return k + 1, trees.where(k % 2 == 1, bound, least), found

    unknown = jax.tree.map(lambda v: lax.full_like(v, np.inf), own)
    first = jnp.zeros((), np.int32), unknown, unknown
    least = loops.while_loop(lambda carry: carry[0] < PROBES, probe, first)[1]
    return jax.tree.map(lambda v: jnp.where(v < np.inf, v, 0), least)


def error_by_travel(
    objective: Objective, point: Point, x0: PyTree, travel: Travel, roots: PyTree
) -> Array:
    """A gradient that lies below its own rounding does so by chance, and counts as that."""
    x = point.x
    step = trees.scale(-travel.reach, objective.free_gradient(point))
    free = objective.box and objective.box.free(x, point.gradient)
    rounding = trees.max_abs(masked(free, trees.weighted(roots, trees.weighted(roots, x))))
    hidden = fraction(_ROUNDING * objective.epsilon * rounding * travel.reach, size_of(x, x0))
    return at_most(lax.max(relative_step(objective, x, step, size_of(x, x0)), hidden), 1)


def error_by_curvature(objective: Objective, point: Point, x0: PyTree, roots: PyTree) -> Array:
    """The diagonal Newton step relative to x: whole, times the roots, and entry by entry."""
    x, eps, inverses = point.x, objective.epsilon, jax.tree.map(division.inverse, roots)
    back = trees.weighted(inverses, trees.weighted(inverses, objective.free_gradient(point)))
    back = back if objective.box is None else objective.box.projected(x, back, 1)
    plain = relative_step(objective, x, trees.scale(jnp.array(-1), back), size_of(x, x0))
    parts = trees.magnitudes(trees.weighted(roots, back))  # roots of the gains in the value
    weighted = fraction(trees.max_abs(parts), trees.max_abs(trees.weighted(roots, sizes_of(x, x0))))
    if trees.size(x) > FEW:
        return lax.max(plain, weighted)
    # The step of an entry that is zero but for rounding gains no more than rounding does.
    rounding = 8 * eps * trees.max_abs(trees.weighted(roots, x))
    rounding = lax.max(rounding, jnp.sqrt(8 * eps * abs(point.value)))

    def of_leaf(part: Array, step: Array, size: Array) -> Array:
        return jnp.where(part > rounding.astype(part.dtype), division.quotient(abs(step), size), 0)

    each = jax.tree.map(of_leaf, parts, back, sizes_of(x, x0, eps * eps))
    return lax.max(lax.max(plain, weighted), trees.max_abs(each))


def even_units(roots: PyTree) -> tuple[PyTree, Array]:
    """Return powers of two, from 1 up, that make the curvatures alike, and whether any is not 1."""
    most, limit = trees.max_abs(roots), precision.safe_range(roots)

    def of_leaf(root: Array) -> Array:
        factor = jnp.clip(division.quotient(precision.cast(most, root.dtype), root), 1, limit)
        return powers.unit_near(factor, root)

    units = jax.tree.map(of_leaf, roots)
    is_uneven = trees.max_abs(units) > _EVEN
    return jax.tree.map(lambda v: jnp.where(is_uneven, v, 1), units), is_uneven
