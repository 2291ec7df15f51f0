"""SciPy's robust losses, for outliers of any size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import checks, precision, trees
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._operators.function import Function, trace

_LEAST_CURVATURE = 1 / 8  # that an outlier is given, over the slope of its loss


def _soft_l1(z: Array) -> Array:
    near = jnp.where(z <= 1, z, 1)
    return jnp.where(z <= 1, 2 * near / (jnp.sqrt(1 + near) + 1), 2 * jnp.sqrt(1 + z) - 2)


def _straight(size: Array, limit: Array, f_scale: Array) -> Array:
    return f_scale * (size - limit)


# ρ(z), and the cost that a residual adds beyond a limit at which its square would overflow.
_NAMED: dict[str, tuple[Callable[[Array], Array], Callable[..., Array]]] = {
    "soft_l1": (_soft_l1, _straight),
    "huber": (lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1), _straight),
    "cauchy": (jnp.log1p, lambda size, limit, f: f * f * (jnp.log(size) - jnp.log(limit))),
    "arctan": (lambda z: jnp.arctan(jnp.minimum(z, 1e9)), lambda size, limit, f: 0 * limit),
}


@pytree_dataclass
class Loss:
    rho: Function  # of a tree of squares, entry by entry
    f_scale: Array
    name: str | None = static()  # None for the caller's own

    def _limit(self, leaf: Array) -> Array:
        return (
            precision.cast(lax.stop_gradient(self.f_scale), leaf.dtype)
            * precision.safe_range(leaf) ** 1.75
        )

    def bounded(self, r: PyTree) -> PyTree:
        """An outlier beyond the limit pulls as one at the limit does, and keeps its derivative."""

        def of_leaf(v: Array) -> Array:
            size, fixed = self._limit(v), lax.stop_gradient(v)
            return jnp.where(jnp.abs(fixed) > size, jnp.sign(fixed) * size + (v - fixed), v)

        return r if self.name is None else jax.tree.map(of_leaf, r)

    def beyond(self, r: PyTree) -> Any:
        """The cost that `bounded` leaves out."""
        if self.name is None:
            return 0

        def of_leaf(v: Array) -> Array:
            limit, f_scale = self._limit(v), precision.cast(self.f_scale, v.dtype)
            size = jnp.maximum(jnp.abs(lax.stop_gradient(v)), limit)
            extra = jnp.where(size > limit, _NAMED[str(self.name)][1](size, limit, f_scale), 0)
            return precision.cast(extra.sum(), self.f_scale.dtype)

        return trees.sum_across(map(of_leaf, jax.tree.leaves(r)))

    def _squares(self, r: PyTree) -> PyTree:
        return jax.tree.map(jnp.square, trees.scale(1 / self.f_scale, self.bounded(r)))

    def terms(self, r: PyTree) -> PyTree:
        return self.rho(self._squares(r))

    def slopes_and_weights(
        self, r: PyTree, least: float = _LEAST_CURVATURE
    ) -> tuple[PyTree, PyTree]:
        """ρ′, and the root of the cost's curvature in each residual, or of `least` times ρ′."""
        z = self._squares(r)
        ones = jax.tree.map(jnp.ones_like, z)
        slopes, bends = jax.jvp(lambda z: jax.jvp(self.rho, (z,), (ones,))[1], (z,), (z,))
        # Far out the second derivative underflows, and no named loss is convex there.
        bends = jax.tree.map(
            lambda z, s, b: jnp.where((z > 1e12) & (self.name is not None), -s / 2, b),
            *(z, slopes, bends),
        )
        return slopes, jax.tree.map(
            lambda slope, bend: jnp.sqrt(jnp.maximum(slope + 2 * bend, least * slope)),
            slopes,
            bends,
        )


def loss_for(loss: Any, f_scale: Any, r: PyTree, dtype: Any) -> Loss | None:
    f_scale = checks.tolerance("f_scale", f_scale, dtype)
    if not is_traced(f_scale) and f_scale == 0:
        raise ValueError("`f_scale` must be positive; got 0.")
    if not callable(loss):
        checks.choice("loss", loss, ("linear", *_NAMED))
        if loss == "linear":
            return None
    rho, name = (loss, None) if callable(loss) else (_NAMED[loss][0], loss)

    def of_leaf(z: Any) -> Any:
        value = jnp.asarray(rho(z))
        if value.shape not in (z.shape, (3, *z.shape)):
            raise ValueError(f"`loss` must keep the shape {z.shape}; got {value.shape}.")
        # SciPy's kind returns its two derivatives as well.
        return precision.cast(value if value.shape == z.shape else value[0], z.dtype)

    traced = trace("loss", lambda z: jax.tree.map(of_leaf, z), r)
    return Loss(traced, f_scale, name)
