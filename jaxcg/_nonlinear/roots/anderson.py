"""Anderson acceleration (Anderson, 1965), by truncated Gram–Schmidt (Tang and others, 2024).

With g(x) = f(x) − x, the rows of Q are an orthonormal basis of the latest changes of g, and those
of U are the same combinations of the changes of f. The next point is f(x) − Uᵀ Q g(x).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import rows, trees
from jaxcg._core.pytrees import PyTree
from jaxcg._core.trees import Pair

_DEPENDENT = 1e-3  # of a change's square: with less left, rounding would spoil its row


class Secants(NamedTuple):
    """Without the row for the change that is about to come."""

    Q: PyTree
    U: PyTree

    def apart(self) -> list[list[PyTree]]:
        return [[rows.read(v, k) for k in range(rows.count(v))] for v in self]

    def pairs(self, g: PyTree, dg: PyTree) -> Any:
        """Whose inner products `extrapolated` needs, so that one pass can find them and others."""
        Q = self.apart()[0]
        return [Pair(row, dg) for row in Q], [Pair(row, g) for row in Q], Pair(dg, g)

    def extrapolated(
        self, dg: PyTree, df: PyTree, products: Any, dgdg: Array
    ) -> tuple["Secants", PyTree]:
        """Return them with this change, and Uᵀ Q g. A `dgdg` of zero says that it is rounding."""
        (Q, U), (s, t, dg_g) = self.apart(), products
        zero = jnp.zeros_like(dgdg)

        def dot(a: list[Array], b: list[Array]) -> Array:
            return sum(map(lax.mul, a, b), zero)

        def combined(first: PyTree, weights: list[Array], basis: list[PyTree]) -> PyTree:
            for weight, row in zip(weights, basis, strict=True):
                first = trees.add_scaled(first, weight, row)
            return first

        is_sound = dgdg > 0
        keeps = (dgdg - dot(s, s) > _DEPENDENT * dgdg) | ~is_sound
        s, t = trees.where(keeps, (s, t), trees.zeros_like((s, t)))
        per_left = lax.select(
            is_sound, lax.rsqrt(lax.select(is_sound, dgdg - dot(s, s), zero + 1)), zero
        )
        back = [-v for v in s]
        q, u = (trees.scale(per_left, combined(v, back, basis)) for v, basis in ((dg, Q), (df, U)))
        weight = per_left * (dg_g - dot(s, t))

        def shifted(old: Array, new: Array) -> Array:
            kept = lax.select(keeps, old, jnp.zeros_like(old))
            return lax.concatenate([trees.finite_part(new)[None], kept], 0)[:-1]

        new = jax.tree.map(shifted, self, Secants(q, u))
        return new, combined(trees.scale(weight, u), t, U)


def no_secants(x: PyTree, memory: int) -> Secants | None:
    return Secants(*[rows.zeros(x, memory - 1)] * 2) if memory else None
