"""Lower and upper bounds on the unknowns."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import checks, devices, division, precision, trees
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass
from jaxcg._core.status import Status, first_that_holds
from jaxcg._nonlinear.parameters import Held

_LEFT_TO_BOUND = 0.01  # of the distance: on the bound itself, a logarithm or a root has no slope


def masked(mask: PyTree, v: PyTree) -> PyTree:
    """Zero where the mask is false, whatever `v` holds there. `None` is true everywhere."""
    return v if mask is None else jax.tree.map(lambda kept, v: jnp.where(kept, v, 0), mask, v)


def count(mask: PyTree) -> Array:
    return trees.sum_across(leaf.sum(dtype=np.int32) for leaf in jax.tree.leaves(mask))


def _crossed(lower: Any, upper: Any) -> Any:
    return ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)


class Face(NamedTuple):
    """Which unknowns each bound holds."""

    lower: PyTree
    upper: PyTree

    @property
    def free(self) -> PyTree:
        return jax.tree.map(lambda lower, upper: ~(lower | upper), *self)


@pytree_dataclass
class Box:
    """Trees like x, whose leaves may be scalars."""

    lower: PyTree
    upper: PyTree

    def _map(self, function: Any, x: PyTree, *others: PyTree) -> PyTree:
        return jax.tree.map(function, self.lower, self.upper, x, *others)

    @property
    def widths(self) -> PyTree:
        return jax.tree.map(jnp.subtract, self.upper, self.lower)

    def clip(self, x: PyTree) -> PyTree:
        return self._map(lambda lower, upper, x: lax.min(lax.max(x, lower), upper), x)

    def short_of_bounds(self, x: PyTree, ahead: PyTree) -> PyTree:
        """`ahead`, but an entry that lies outside goes only most of the way from x to its bound."""

        def of_leaf(x: Array, ahead: Array, bound: Array) -> Array:
            return jnp.where(ahead == bound, ahead, bound + _LEFT_TO_BOUND * (x - bound))

        return jax.tree.map(of_leaf, x, ahead, self.clip(ahead))

    def start(self, x0: PyTree) -> tuple[PyTree, Array]:
        """The nearest point inside, and RUNNING; or `x0` and a status, if there is none."""
        is_empty = count(jax.tree.map(_crossed, self.lower, self.upper)) > 0
        return trees.where(is_empty, x0, self.clip(x0)), first_that_holds(
            (is_empty, Status.BAD_BOUNDS)
        )

    def can_move(self, x: PyTree, d: PyTree) -> PyTree:
        """Where a short step along d stays inside."""
        return self._map(
            lambda lower, upper, x, d: ~((x <= lower) & (d < 0) | (x >= upper) & (d > 0)), x, d
        )

    def last_bend(self, x: PyTree, d: PyTree) -> Array:
        """The step along d beyond which the bounds hold every unknown."""

        def of_leaf(lower: Array, upper: Array, x: Array, d: Array) -> Array:
            return division.quotient(jnp.where(d > 0, upper - x, lower - x), d)

        steps = self._map(of_leaf, x, d)
        return trees.max_abs(steps) * (1 + 4 * precision.epsilon(x))

    def free(self, x: PyTree, gradient: PyTree) -> PyTree:
        """Where no bound resists the gradient."""
        return self.face(x, gradient).free

    def projected(self, x: PyTree, gradient: PyTree, factor: Any) -> PyTree:
        """`factor` times x − clip(x − gradient / factor), without cancellation."""

        def of_leaf(lower: Array, upper: Array, x: Array, g: Array) -> Array:
            return jnp.clip(g, *trees.scale(jnp.abs(factor), (x - upper, x - lower)))

        return self._map(of_leaf, x, gradient)

    def face(self, x: PyTree, gradient: PyTree, slack: Any = 0) -> Face:
        """The bounds that the gradient presses on, from no further away than `slack`."""

        def holds(gap: Array, push: Array) -> Array:
            return (push >= 0) & (gap <= precision.cast(slack, gap.dtype))

        lower = self._map(lambda lower, upper, x, g: holds(x - lower, g), x, gradient)
        upper = self._map(lambda lower, upper, x, g: holds(upper - x, -g), x, gradient)
        return Face(lower, upper)

    def pinned(self, x: PyTree, face: Face) -> PyTree:
        """x, with the derivative of the bound wherever one holds it."""

        def of_leaf(
            lower: Array, upper: Array, x: Array, at_lower: Array, at_upper: Array
        ) -> Array:
            return jnp.where(at_lower, lower, jnp.where(at_upper, upper, x))

        return self._map(of_leaf, x, *face)


def _pair(bounds: Any, x0: PyTree) -> tuple[Any, ...]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy turns a scalar into an array of one entry.
        return tuple(np.reshape(v, ()) if np.size(v) == 1 else v for v in (bounds.lb, bounds.ub))
    is_sequence = isinstance(bounds, tuple | list) or checks.is_array(bounds) and bounds.ndim > 0
    by_unknown = isinstance(bounds, list) and checks.is_array(x0) and np.size(x0) == len(bounds)
    by_unknown = by_unknown and all(isinstance(v, tuple) and len(v) == 2 for v in bounds)
    if not is_sequence or len(bounds) != 2 or by_unknown:
        raise TypeError(
            "`bounds` must be a pair (lower, upper) or a `scipy.optimize.Bounds`; got "
            f"{type(bounds).__name__}{f' of length {len(bounds)}' if is_sequence else ''}. For a "
            "list with a pair for each unknown, pass `tuple(zip(*bounds))`."
        )
    return bounds[0], bounds[1]


def _one_level(tree: PyTree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)


def _for_each_leaf(bound: Any, tree: PyTree) -> list[Any]:
    """A bound may stand for a whole subtree."""
    if bound is None or checks.is_numeric(bound):
        return [bound] * len(jax.tree.leaves(tree))
    if jax.tree_util.all_leaves([tree]):
        return [bound]
    (children, structure), (bounds, given) = _one_level(tree), _one_level(bound)
    if structure != given:
        raise ValueError(
            f"Each of `bounds` must be a scalar, `None`, or a tree like `x0`, {structure}; "
            f"got {given}."
        )
    return [leaf for pair in zip(bounds, children, strict=True) for leaf in _for_each_leaf(*pair)]


def _like(bound: Any, leaf: Array, none: float) -> Any:
    if isinstance(bound, list | tuple):
        bound = jax.tree.map(lambda v: none if v is None else v, bound, is_leaf=lambda v: v is None)
        bound = jnp.array(bound) if is_traced(bound) else np.array(bound)
    bound = none if bound is None else bound
    if not checks.is_numeric(bound) or np.iscomplexobj(bound):
        raise TypeError(f"`bounds` must hold real numbers or `None`; got {bound!r}.")
    if jnp.iscomplexobj(leaf):
        raise TypeError("`bounds` need a real `x0`; got a complex one. Split it into its parts.")
    shape = np.shape(bound)
    if len(shape) > leaf.ndim or any(
        k not in (1, n) for k, n in zip(shape[::-1], leaf.shape[::-1], strict=False)
    ):
        raise ValueError(f"`bounds` must broadcast to `x0`'s shape {leaf.shape}; got {shape}.")
    if isinstance(bound, numbers.Number | np.ndarray | np.generic):
        with np.errstate(over="ignore"):  # beyond the dtype's range is as good as none
            bound = (
                np.asarray(bound, float)
                .astype(leaf.dtype)
                .astype(precision.working_dtype(leaf.dtype))
            )
        return np.broadcast_to(bound, leaf.shape) if shape else bound
    bound = precision.widen(precision.cast(bound, leaf.dtype))
    return jnp.broadcast_to(bound, leaf.shape) if shape else bound


def box_for(bounds: Any, given_x0: PyTree, x0: PyTree, held: Held | None) -> Box | None:
    """`x0` is what is left of `given_x0` without the leaves that are `held`."""
    if bounds is None:
        return None
    leaves, structure = jax.tree.flatten(x0)
    sides = []
    for bound, none in zip(_pair(bounds, given_x0), (-np.inf, np.inf), strict=True):
        each = _for_each_leaf(bound, given_x0)
        each = each if held is None else [each[i] for i in held.free]
        sides.append([_like(v, leaf, none) for v, leaf in zip(each, leaves, strict=True)])
    for lower, upper in zip(*sides, strict=True):
        _require_order(lower, upper)

    def placed(bound: Any, leaf: Array) -> Any:
        return devices.place_like(jnp.asarray(bound), leaf)

    return Box(*(jax.tree.unflatten(structure, map(placed, side, leaves)) for side in sides))


def _require_order(lower: Any, upper: Any) -> None:
    is_readable = all(
        getattr(v, "is_fully_addressable", True) for v in (lower, upper) if not is_traced(v)
    )
    if is_traced((lower, upper)) or not is_readable:
        return
    lower, upper = np.broadcast_arrays(np.asarray(lower), np.asarray(upper))
    if (bad := _crossed(lower, upper)).any():
        raise ValueError(
            f"`bounds` must have lower ≤ upper; got {lower[bad][0]} and {upper[bad][0]}."
        )
