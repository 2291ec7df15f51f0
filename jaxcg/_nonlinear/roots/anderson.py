"""Anderson acceleration (Anderson, 1965), by truncated Gram–Schmidt (Tang and others, 2024).

With g(x) = f(x) − x, the rows of Q are an orthonormal basis of the latest changes of g, and those
of U are the same combinations of the changes of f. The next point is f(x) − Uᵀ Q g(x).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import division, rows, trees
from jaxcg._core.pytrees import PyTree

_DEPENDENT = 1e-3  # of a change's square: with less left, rounding would spoil its row


class Secants(NamedTuple):
    """Without the row for the change that is about to come."""

    Q: PyTree
    U: PyTree

    def extrapolated(
        self, g: PyTree, dg: PyTree, df: PyTree, dg_g: Array, dg_dg: Array
    ) -> tuple["Secants", PyTree]:
        """Return them with this change, and Uᵀ Q g. A `dg_dg` of zero says that it is rounding."""
        s, t, is_sound = rows.inner(self.Q, dg), rows.inner(self.Q, g), dg_dg > 0
        s_s, s_t = trees.dots((s, s), (s, t))
        keeps = (dg_dg - s_s > _DEPENDENT * dg_dg) | ~is_sound
        s, t, s_s, s_t = trees.where(keeps, (s, t, s_s, s_t), trees.zeros_like((s, t, s_s, s_t)))
        per_left = division.inverse_root(dg_dg - s_s)
        q, u = (
            trees.scale(per_left, trees.subtract(v, rows.combine(basis, s)))
            for v, basis in ((dg, self.Q), (df, self.U))
        )

        def shifted(old: Array, new: Array) -> Array:
            kept = lax.select(keeps, old, jnp.zeros_like(old))
            return lax.concatenate([trees.finite_part(new)[None], kept], 0)[:-1]

        back = trees.add_scaled(rows.combine(self.U, t), per_left * (dg_g - s_t), u)
        return jax.tree.map(shifted, self, Secants(q, u)), back


def no_secants(x: PyTree, memory: int) -> Secants | None:
    return Secants(*[rows.zeros(x, memory - 1)] * 2) if memory else None
