"""The last solutions of a sequence of systems, and of their adjoints."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import checks, devices, division, powers, precision, reductions, trees
from jaxcg._core.accuracy import Inaccuracy
from jaxcg._core.kernels import staged
from jaxcg._core.pytrees import PyTree, pytree_dataclass
from jaxcg._core.status import Status


@pytree_dataclass
class Past:
    """The latest solution, and the backward differences of the last ones at its scale.

    They span what those solutions do. But solutions are nearly parallel, and a Gram matrix of them
    would lose their differences to rounding.
    """

    differences: tuple[PyTree, ...]
    residual_norm: Array  # of the latest, if that was usable: it tells when its system comes again

    def mapped(self, change: Callable[[PyTree], PyTree]) -> "Past":
        return Past(tuple(map(change, self.differences)), self.residual_norm)

    @reductions.tuned()
    def extended(self, x: PyTree, info: Any) -> "Past":
        """With x in place of the oldest solution, if it is worth starting from."""
        x = precision.widen(x)
        old = [precision.cast_like(v, x) for v in self.differences]
        growth, is_sound = _growth(x, old[0]), _is_sound(info)

        def stored(new: PyTree, k: int) -> PyTree:
            kept = trees.where(is_sound, new, old[k])
            return trees.finite_part(precision.cast_like(kept, self.differences[k]))

        def highest(x: PyTree) -> PyTree:
            for difference in old[:-1]:
                x = trees.add_scaled(x, -growth, difference)
            return stored(x, -1)

        def lower(k: int, above: PyTree) -> PyTree:
            found = trees.add_scaled(precision.cast_like(above, x), growth, old[k])
            # The growth is never zero. The latest solution is kept to the last bit.
            return stored(found if k else trees.where(growth == 0, found, x), k)

        # Each follows from the next higher one, so that it can overwrite its own old value.
        new = [staged(highest, x)]
        for k in reversed(range(len(old) - 1)):
            new.insert(0, staged(functools.partial(lower, k), new[0]))
        is_settled = info.usable & (info.status <= int(Status.STAGNATED))
        norm = precision.cast_like(jnp.where(is_settled, info.residual_norm, 0), self.residual_norm)
        return Past(tuple(new), trees.finite_part(norm))


def _is_sound(info: Any) -> Array:
    """A solve from an x whose error the steps could not cure might no longer notice that error."""
    is_capped = info.status == int(Status.MAX_ITERATIONS)
    is_on_its_way = is_capped & (info._inaccuracy != int(Inaccuracy.UNEVEN_ROWS))
    is_only_rounded = info._inaccuracy == int(Inaccuracy.ROUNDED_ENTRIES)
    return info.usable | is_on_its_way | is_only_rounded & (info.status <= int(Status.STAGNATED))


def _growth(new: PyTree, old: PyTree) -> Array:
    """The factor that gives `old` the length and the sign of `new`."""
    units = [powers.unit_near(peak, new) for peak in trees.max_abs_of_each(new, old)]
    new, old = map(trees.scale, map(powers.reciprocal, units), (new, old))
    own, other, shared = trees.dots((new, new), (old, old), (new, old))
    growth = lax.sqrt(division.ratio(own, other)) * (units[0] / units[1])
    return jnp.where((growth > 0) & (growth < np.inf), jnp.where(shared < 0, -growth, growth), 1)


@pytree_dataclass
class WarmStart:
    """The last solutions and adjoints of a solve that is made again and again, as in training.

    A solver that gets it as `warm_start` starts from their best combination. That changes only the
    work, whatever it holds. Differentiate with respect to it too: its gradient is the `WarmStart`
    for the next step. Without a backward pass, `info.warm_start` is.

    Args:
        b: A tree with the shapes and dtypes of the solution.
        depth: How many solutions to keep, and as many adjoints. Each costs a product with `A`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxcg
        >>> def loss(w, warm):
        ...     x, info = jaxcg.cg(jnp.diag(jnp.arange(50.0) + w), jnp.ones(50), warm_start=warm)
        ...     return x @ x, info
        >>> warm, steps = jaxcg.WarmStart(jnp.ones(50)), []
        >>> for w in 1.0, 1.1, 1.2, 1.3, 1.4:
        ...     (slope, warm), info = jax.grad(loss, (0, 1), has_aux=True)(w, warm)
        ...     steps.append(int(info.iterations))
        >>> steps[-1] < steps[0] / 2
        True
    """

    _solutions: Past
    _adjoints: Past

    def __init__(self, b: PyTree = None, depth: int = 4, **fields: Any) -> None:
        if not fields.keys() >= {"_solutions", "_adjoints"}:  # which JAX passes to rebuild one
            if fields:
                raise TypeError(f"`WarmStart` takes `b` and `depth`; got `{min(fields)}`.")
            fields = {"_solutions": _empty(b, depth), "_adjoints": _empty(b, depth)}
        vars(self).update(fields, _kind=WarmStart)

    @property
    def depth(self) -> int:
        """The number of solutions that it keeps."""
        return len(self._solutions.differences)

    def _after(self, x: PyTree, info: Any) -> "WarmStart":
        return dataclasses.replace(self, _solutions=self._solutions.extended(x, info))

    def _after_adjoint(self, adjoint: PyTree, info: Any) -> "WarmStart":
        return dataclasses.replace(self, _adjoints=self._adjoints.extended(adjoint, info))

    def _with_adjoints_of(self, cotangent: "WarmStart") -> "WarmStart":
        """Unless that is zero, as it is when no later solve took this one."""
        is_filled = (cotangent._solutions.residual_norm != 0) | (
            cotangent._adjoints.residual_norm != 0
        )
        return dataclasses.replace(
            self, _adjoints=trees.where(is_filled, cotangent._adjoints, self._adjoints)
        )

    def _mapped(self, change: Callable[[PyTree], PyTree]) -> "WarmStart":
        return WarmStart(
            _solutions=self._solutions.mapped(change), _adjoints=self._adjoints.mapped(change)
        )

    def __repr__(self) -> str:
        return f"WarmStart(depth={self.depth})"


def _empty(b: PyTree, depth: int) -> Past:
    def zeros(leaf: Array) -> Array:
        return jnp.zeros_like(leaf, precision.working_dtype(checks.floating(leaf.dtype)))

    b = checks.vector("b", checks.listed_numbers_as_array(b))
    # No two leaves share a buffer, so that all can be donated.
    vectors = tuple(jax.tree.map(zeros, b) for _ in range(checks.positive_count("depth", depth)))
    norm = jnp.zeros((), precision.scalar_dtype(vectors))
    return Past(vectors, devices.vary(norm, devices.own_axes(b)))


def checked_warm_start(warm_start: Any, x: PyTree) -> WarmStart | None:
    """For a solution like x."""
    if warm_start is None:
        return None
    if not isinstance(warm_start, WarmStart):
        raise TypeError(
            f"`warm_start` must be a `jaxcg.WarmStart(b)`; got {type(warm_start).__name__}. A "
            "single starting point is `x0`."
        )
    warm_start = checks.vector("warm_start", warm_start)
    held = warm_start._solutions.differences[0]
    checks.same_shapes("`warm_start`", held, "the solution", x)
    if [*map(jnp.iscomplexobj, jax.tree.leaves(held))] != [
        *map(jnp.iscomplexobj, jax.tree.leaves(x))
    ]:
        raise TypeError(
            f"`warm_start` must be complex just where the solution is, {checks.describe(x)}; got "
            f"{checks.describe(held)}. Make it from a `b` of those dtypes."
        )
    return warm_start
