"""Takahashi's generalised gradient method (1964): each step minimises over a plane."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import division, loops, powers, precision, rows, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import Status, first_that_holds
from jaxcg._nonlinear.descent import first_step
from jaxcg._nonlinear.directions import Restarts
from jaxcg._nonlinear.line_search import CONDITIONS, Found, Noise, initial_noise, search
from jaxcg._nonlinear.method import Method, Step
from jaxcg._nonlinear.objective import Hessian, Objective, Point, cost
from jaxcg._operators.convert import Product, apply

_MAX_NEWTON_STEPS = 30


class _State(NamedTuple):
    step: PyTree
    gradient: PyTree
    age: Array
    noise: Noise


def _unit_vector(v: PyTree) -> PyTree:
    v, _ = powers.normalised(v)
    return trees.scale(division.quotient(jnp.ones((), precision.scalar_dtype(v)), trees.norm(v)), v)


def _newton_step(a: Array, b: Array, c: Array, slopes: Array) -> tuple[Array, Array]:
    """−|H|⁻¹ slopes for H = [[a, b], [b, c]], downhill at any curvature; and if it exists."""
    angle = jnp.arctan2(2 * b, a - c) / 2
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    axes = jnp.stack([jnp.stack([cos, sin]), jnp.stack([-sin, cos])])
    values = a * axes[:, 0] ** 2 + 2 * b * axes[:, 0] * axes[:, 1] + c * axes[:, 1] ** 2
    bounded = jnp.maximum(jnp.abs(values), jnp.finfo(a.dtype).eps * jnp.abs(values).max())
    along = division.quotient((axes * slopes[None]).sum(axis=1), bounded)
    return -(axes * along[:, None]).sum(axis=0), jnp.isfinite(along).all() & (bounded > 0).all()


@pytree_dataclass
class Takahashi(Method):
    M: Product | None
    line_search: str = static()
    restarts: Restarts = static()

    @property
    def second_order(self) -> bool:
        return True

    def init(self, point: Point) -> _State:
        return _State(
            trees.zeros_like(point.x), point.gradient, jnp.int32(0), initial_noise(point.value)
        )

    def step(self, objective: Objective, point: Point, state: _State) -> Step:
        z = apply(self.M, point.gradient)
        gz = trees.dot(point.gradient, z)
        restart = self.restarts.due(state.age, point.gradient, z, state.gradient)
        u, v = _unit_vector(z), _unit_vector(state.step)
        v = trees.add_scaled(v, -trees.dot(u, v), u)
        is_line = restart | (trees.norm(v) < precision.epsilon(v) ** 0.5)
        v = trees.scale(jnp.where(is_line, 0, 1), _unit_vector(v))
        found = self._minimise_over_plane(objective, point, u, v, is_line, state.noise, gz > 0)

        step = trees.subtract(found.point.x, point.x)
        moved = trees.max_abs(step) > 0
        status = first_that_holds(
            (found.unbounded | ~jnp.isfinite(gz), Status.NON_FINITE),
            ((gz <= 0) & (self.M is not None), Status.BAD_PRECONDITIONER),
            (~moved & is_line, Status.LINE_SEARCH_FAILED),
        )
        age = jnp.where(moved, jnp.where(restart, 1, state.age + 1), 0)
        state, alpha = (
            _State(step, point.gradient, age, found.noise),
            precision.cast(moved, gz.dtype),
        )
        return Step(found.point, state, status, found.cost, alpha, jnp.zeros_like(gz), step)

    def _minimise_over_plane(
        self,
        objective: Objective,
        start: Point,
        u: PyTree,
        v: PyTree,
        is_line: Array,
        noise: Noise,
        go: Array,
    ) -> Found:
        """Newton's method on the coefficients of the orthonormal u and v, guarded by a search."""
        eps = precision.epsilon(u)

        def slopes_at(point: Point) -> Array:
            return jnp.stack([trees.dot(point.gradient, u), trees.dot(point.gradient, v)])

        def newton(carry: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
            last, count, _ = carry
            point, slopes = last.point, slopes_at(last.point)
            images = lax.map(
                Hessian(objective, point.x), jax.tree.map(lambda *w: jnp.stack(w), u, v)
            )
            Hu, Hv = rows.read(images, 0), rows.read(images, 1)
            a = trees.dot(u, Hu)
            c = jnp.where(is_line, a, trees.dot(v, Hv))
            weights, curved = _newton_step(a, trees.dot(u, Hv), c, slopes)
            weights = jnp.where(curved, weights, -slopes)
            d = trees.add_scaled(trees.scale(weights[0], u), weights[1], v)
            guess = jnp.where(curved, 1, first_step(point, d, trees.dot(point.gradient, d)))
            found = search(
                objective, point, d, guess, CONDITIONS[self.line_search], last.noise, False
            )

            left, before = trees.norm(slopes_at(found.point)), trees.norm(slopes)
            enough = jnp.maximum(eps**0.6 * trees.norm(found.point.gradient), 100 * eps * first)
            at_floor = (left > before / 2) & (left < eps**0.25 * first)
            go_on = found.accepted & (left > enough) & ~at_floor & (count + 1 < _MAX_NEWTON_STEPS)
            return found._replace(cost=last.cost + found.cost + cost(0, 2)), count + 1, go_on

        first, no = trees.norm(slopes_at(start)), jnp.array(False)
        nothing = Found(start, jnp.zeros_like(first), no, no, noise, cost())
        return loops.while_loop(lambda carry: carry[2], newton, (nothing, jnp.int32(0), go))[0]
