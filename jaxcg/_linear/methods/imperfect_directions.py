"""Sloboda's process (1982): conjugate directions whatever the step sizes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import checks, division, powers, precision, trees
from jaxcg._core.kinds import stored
from jaxcg._core.pytrees import PyTree, is_traced
from jaxcg._operators import convert
from jaxcg._operators.convert import Operator, Product, apply
from jaxcg._sparse.sharded import padding


@stored
class ImperfectDirections(NamedTuple):
    """Trees like `b`, with a leading axis whose index 0 is the start.

    Attributes:
        iterates: The points x.
        directions: The conjugate vectors h.
        orthogonal_vectors: The vectors w.
        rescalings: The factor that w and h were multiplied by at each step to keep them in range.
            It is 1 except in long runs.
    """

    iterates: PyTree
    directions: PyTree
    orthogonal_vectors: PyTree
    rescalings: Array


def sloboda_update(
    w: PyTree, h: PyTree, y: PyTree, M: Product | None = None
) -> tuple[PyTree, PyTree, Array]:
    """The next w and h after a step along h changed the gradient by y, and whether they vanished.

    With `M`, the w are orthogonal in its inner product.
    """
    # The result does not depend on the sizes of w and h, and is proportional to y.
    (w, _), (h, _), (y, unit) = map(powers.normalised, (w, h, y))
    Mw = apply(M, w)
    w = trees.add_scaled(y, -division.quotient(trees.dot(y, Mw), trees.dot(w, Mw)), w)
    Mw = apply(M, w)
    h = trees.add_scaled(Mw, -division.quotient(trees.dot(y, Mw), trees.dot(y, h)), h)
    vanished = trees.dot(w, w) <= precision.epsilon(y) ** 1.5 * trees.dot(y, y)
    w, h = trees.scale(jnp.where(vanished, 0, unit), (w, h))
    return w, h, vanished


@jax.jit
def _run(A: Operator, b: PyTree, step_sizes: Array, x0: PyTree) -> ImperfectDirections:
    x = precision.widen(trees.zeros_like(b) if x0 is None else x0)
    gradient = trees.subtract(apply(A, x), precision.widen(b))
    _, first_unit = powers.normalised(gradient)
    allowed = precision.safe_range(x)

    def step(row: ImperfectDirections, size: Array) -> tuple[ImperfectDirections, Any]:
        x, h, w, _ = row
        # y = g₊ − g, without the cancellation of that difference.
        w, next_h, vanished = sloboda_update(w, h, apply(A, trees.scale(-size, h)))
        drift = powers.normalised(w)[1] / first_unit
        factor = jnp.where(~vanished & ((drift > allowed) | (drift < 1 / allowed)), 1 / drift, 1)
        next_h, w = trees.scale(factor, (next_h, w))
        row = ImperfectDirections(trees.add_scaled(x, -size, h), next_h, w, factor)
        return row, row

    first = ImperfectDirections(x, gradient, gradient, jnp.ones_like(first_unit))
    _, rest = lax.scan(step, first, precision.cast(step_sizes, first_unit.dtype))
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def imperfect_directions(
    A: Any, b: PyTree, step_sizes: Any, x0: PyTree = None
) -> ImperfectDirections:
    """Run Sloboda's step-independent process on a positive definite A.

    With g = A x − b, y = g₊ − g and w₀ = h₀ = g₀, a step of size a is

        x₊ = x − a h,    w₊ = y − (yᴴw / wᴴw) w,    h₊ = w₊ − (yᴴw₊ / yᴴh) h.

    Whatever the sizes, w and h are multiples of CG's gradient and direction. With CG's own step
    lengths the process is CG; with others the last iterate is not the solution.

    Args:
        A, b, x0: As for `cg`.
        step_sizes: One positive number for each step.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A, b = jnp.array([[2.0, -1.0], [-1.0, 2.0]]), jnp.array([1.0, 0.0])
        >>> h = jaxcg.imperfect_directions(A, b, [0.25]).directions
        >>> float(h[0] @ A @ h[1])
        0.0
    """
    padding.refuse("imperfect_directions", A, b)
    operator, b = convert.square_system(A, b)
    if isinstance(step_sizes, list | tuple):
        step_sizes = (jnp if is_traced(step_sizes) else np).asarray(step_sizes)
    sizes = checks.array("step_sizes", step_sizes)
    if sizes.ndim != 1 or jnp.iscomplexobj(sizes):
        raise ValueError(f"`step_sizes` must be a real vector; got {checks.describe(sizes)}.")
    if not is_traced(sizes) and not np.all(np.isfinite(sizes) & (np.asarray(sizes) > 0)):
        raise ValueError(f"`step_sizes` must be positive and finite; got {sizes}.")
    return _run(operator, b, sizes, convert.starting_point(x0, "b", b))
