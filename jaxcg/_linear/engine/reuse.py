"""A solution that serves a derivative too, whose right-hand side is a multiple of its own.

So it is for a compliance bᴴx, and for yᴴK⁻¹y.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import division, loops, precision, reductions, trees
from jaxcg._core.info import Info
from jaxcg._core.pytrees import PyTree
from jaxcg._linear.engine.options import Settings

_ROUNDINGS = 4  # by which each entry of a multiple may be off


class Solved(NamedTuple):
    b: PyTree
    x: PyTree
    info: Info

    def or_solved(
        self,
        settings: Settings,
        rhs: PyTree,
        is_primal: Array | None,
        solve: Callable[[PyTree], tuple[PyTree, Info]],
    ) -> tuple[PyTree, Info]:
        """The solution for `rhs`: x itself if `is_primal`, a multiple of it, or that of `solve`."""
        factor, is_known = _multiple(rhs, self.b)
        is_known &= self._serves_derivatives(settings)
        if is_primal is not None:
            factor, is_known = jnp.where(is_primal, 1, factor), is_primal | is_known
        info = dataclasses.replace(
            self.info,
            iterations=0 * self.info.iterations,
            residual_norm=lax.abs(factor) * self.info.residual_norm,
        )

        def known() -> tuple[PyTree, Info]:
            return precision.cast_like(trees.scale(factor, precision.widen(self.x)), self.x), info

        # Under `vmap` both branches run, and a zero ends that solve at once.
        unknown = trees.where(is_known, trees.zeros_like(rhs), rhs)
        return loops.cond(is_known, known, lambda: solve(unknown))

    def _serves_derivatives(self, settings: Settings) -> Array:
        own, wanted = settings.stopping, settings.derivative_stopping
        may_stall = settings.on_failure == "ignore" or settings.lenient_derivative
        is_as_tight = (own.rtol <= wanted.rtol) & (own.atol == 0)
        return self.info.usable & (self.info.converged | may_stall) & is_as_tight


@reductions.tuned()
def _multiple(rhs: PyTree, b: PyTree) -> tuple[Array, Array]:
    """Return the factor from b to `rhs`, and whether there is one, entry by entry."""
    eps, (rhs, b) = precision.epsilon(b), precision.widen((rhs, b))
    factor = division.ratio(*trees.max_abs_of_each(rhs, b))

    def misfit(factor: Array) -> PyTree:
        gaps = trees.magnitudes(trees.add_scaled(rhs, -factor, b))
        return jax.tree.map(
            lambda gap, v: precision.cast(~(gap <= _ROUNDINGS * eps * abs(v)), gap.dtype), gaps, rhs
        )

    along, against = trees.max_abs_of_each(misfit(factor), misfit(-factor))
    return jnp.where(along == 0, factor, -factor), (along == 0) | (against == 0)
