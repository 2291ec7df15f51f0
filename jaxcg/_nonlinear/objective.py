"""The function to minimise, as the methods see it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._core import checks, powers, precision, trees
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._nonlinear.bounds import Box, masked
from jaxcg._operators.function import Function, trace


class Point(NamedTuple):
    x: PyTree
    value: Array
    gradient: PyTree  # the direction of steepest ascent: for complex x, the conjugate of JAX's


def cost(functions: Any = 0, gradients: Any = 0) -> Array:
    """Evaluations, as one array so that they add."""
    return jnp.stack([jnp.asarray(functions, np.int32), jnp.asarray(gradients, np.int32)])


@pytree_dataclass
class Objective:
    """`factor` times the user's function, in at least single precision.

    The factor is a signed power of two. It turns a maximum into a minimum, and brings the
    gradient near 1 so that no inner product of gradients leaves the dtype's range.
    """

    function: Function  # returns ((value, aux), gradient)
    factor: Array
    box: Box | None = None
    units: PyTree = None  # powers of two: the caller's x is these times the x that is seen here

    @property
    def epsilon(self) -> float:
        """The rounding unit of the values."""
        (value, _), gradient = self.function.output
        return precision.epsilon((value, gradient))

    def at(self, x: PyTree) -> Point:
        """XLA drops the gradient's work where only the value is used."""
        (value, _), gradient = self.function(trees.weighted(self.units, x))
        point = self.scaled(Point(x, value, trees.conj(gradient)))
        return point._replace(gradient=trees.weighted(self.units, point.gradient))

    def in_units(self, units: PyTree) -> "Objective":
        scaled = dataclasses.replace(self, units=units)
        box = self.box and Box(*map(scaled.in_own_units, (self.box.lower, self.box.upper)))
        return dataclasses.replace(scaled, box=box)

    def in_own_units(self, x: PyTree) -> PyTree:
        """Divide by the units, which turns the caller's x into this one, and a gradient back."""
        if self.units is None:
            return x
        return jax.tree.map(
            lambda u, v: v * precision.cast(powers.reciprocal(u), v.dtype), self.units, x
        )

    def as_given(self, point: Point) -> tuple[Point, Array]:
        """The point as the caller's function gives it, and its ‖x − clip(x − ∇f)‖∞."""
        (x, value, gradient), box = self.unscaled(point), self.box
        x, gradient = trees.weighted(self.units, x), self.in_own_units(gradient)
        if box is None:
            return Point(x, value, gradient), trees.max_abs(gradient)
        box = Box(*(trees.weighted(self.units, side) for side in (box.lower, box.upper)))
        projected = box.projected(x, trees.scale(jnp.sign(self.factor), gradient), 1)
        return Point(x, value, gradient), trees.max_abs(projected)

    def in_callers_units(self, value: Array) -> Array:
        return value / self.factor

    def free_gradient(self, point: Point) -> PyTree:
        """Zero where a bound resists it."""
        return masked(self.box and self.box.free(point.x, point.gradient), point.gradient)

    def stationarity(self, point: Point, factor: Any) -> Array:
        """‖x − clip(x − ∇f)‖∞, for a point whose gradient is `factor` times f's."""
        if self.box is None:
            return trees.max_abs(point.gradient)
        return trees.max_abs(self.box.projected(point.x, point.gradient, factor))

    def along(self, x: PyTree, step: Array, d: PyTree) -> PyTree:
        """The search path, which bends at the bounds."""
        x = trees.add_scaled(x, step, d)
        return x if self.box is None else self.box.clip(x)

    def slope(self, point: Point, d: PyTree) -> Array:
        """Of that path, after the point. It is NaN if the gradient there is of no use."""
        if self.box is None:
            return trees.dot(point.gradient, d)
        return trees.dot(self.free_gradient(point), masked(self.box.can_move(point.x, d), d))

    def scaled(self, point: Point) -> Point:
        gradient = trees.scale(self.factor, precision.cast_like(point.gradient, point.x))
        return Point(
            point.x, self.factor * precision.cast(point.value, self.factor.dtype), gradient
        )

    def unscaled(self, point: Point) -> Point:
        return Point(
            point.x, point.value / self.factor, trees.scale(1 / self.factor, point.gradient)
        )

    def with_factor(self, factor: Array) -> "Objective":
        return dataclasses.replace(self, factor=factor)


@pytree_dataclass
class Hessian:
    objective: Objective
    x: PyTree

    def __call__(self, v: PyTree) -> PyTree:
        def gradient(x: PyTree) -> PyTree:
            return self.objective.at(x).gradient

        # A custom VJP has no forward mode, and a Hessian is its own adjoint.
        if self.objective.function.holds("reverse rule"):
            return trees.conj(jax.vjp(gradient, self.x)[1](trees.conj(v))[0])
        return jax.jvp(gradient, (self.x,), (v,))[1]


def normalising_factor(gradient: PyTree) -> Array:
    size = trees.max_abs(gradient)
    size = jnp.where(jnp.isfinite(size) & (size > 0), size, 1)
    return powers.reciprocal(powers.unit_near(size, gradient))


def out_of_scale(grad_norm: Array, like: PyTree) -> Array:
    """Whether a scaled gradient has strayed so far from 1 that it needs a new factor."""
    limit = precision.safe_range(like)
    return (grad_norm < 1 / limit) | (grad_norm > limit)


def traced_objective(
    name: str, fun: Callable[[PyTree], Any], x: PyTree, has_aux: bool
) -> Objective:
    def checked(x: PyTree) -> tuple[Array, Any]:
        result = fun(x)
        if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError(f"With `has_aux`, `{name}` must return (value, aux); got {result!r}.")
        value, aux = result if has_aux else (result, None)
        if isinstance(value, tuple | list | dict) or value is None:
            hint = " To return more, pass `has_aux=True`." if name == "fun" else ""
            raise TypeError(
                f"`{name}` must return a real scalar, without its gradient; got "
                f"{type(value).__name__}.{hint}"
            )
        value = checks.array(f"{name}(x)", value)
        if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
            error = ValueError if value.shape else TypeError
            raise error(f"`{name}` must return a real scalar; got {checks.describe(value)}.")
        return value, jax.tree.map(lambda leaf: checks.array("aux", leaf), aux)

    function = trace(name, jax.value_and_grad(checked, has_aux=True), x)
    one: Any = np.ones((), precision.scalar_dtype(x))
    return Objective(function, one)
