"""The normal equations of a least-squares problem, which are never formed."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import powers, precision, trees
from jaxcg._core.accuracy import Inaccuracy
from jaxcg._core.info import Info, LeastSquaresInfo
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._core.status import Status, first_that_holds
from jaxcg._linear.engine.system import Residual, random_misfit
from jaxcg._operators import entries
from jaxcg._operators.adjoint import Rectangular

_ROUNDINGS = 32


@pytree_dataclass
class Damped:
    """The operator B of the normal matrix BᴴB + ridge I: a rectangular operator, or its adjoint."""

    operator: Rectangular
    ridge: Array
    norm: Array  # an estimate of ‖B‖₂
    flipped: bool = static(default=False)

    def adjoint(self) -> "Damped":
        return dataclasses.replace(self, flipped=not self.flipped)

    def times(self, x: PyTree, like: PyTree) -> PyTree:
        return (self.operator.adjoint_times if self.flipped else self.operator.times)(x, like)

    def adjoint_times(self, y: PyTree, like: PyTree) -> PyTree:
        return (self.operator.times if self.flipped else self.operator.adjoint_times)(y, like)


@pytree_dataclass
class NormalSystem:
    """(BᴴB + ridge I) x = Bᴴf − g. The caller's B is 1 / `A.operator.factor` times this one."""

    A: Damped
    f: PyTree
    g: PyTree
    preconditioned: bool = static(default=False)

    @property
    def diagonal(self) -> None:
        return None

    @property
    def row_sizes(self) -> PyTree:
        """The diagonal of the normal matrix."""
        B: Any = self.A.operator
        if not entries.are_known(B.operator):
            return None

        def squared(values: Array) -> Array:
            return jnp.abs(trees.scale(B.factor, precision.widen(values))) ** 2

        squares = Rectangular(*entries.mapped(squared, (B.operator, B.transposed)))
        ones, like = lax.full_like(precision.widen(self.f), 1), precision.widen(self.g)
        sums = dataclasses.replace(self.A, operator=squares).adjoint_times(ones, like)
        return precision.cast(jnp.abs(sums), self.A.ridge.dtype) + self.A.ridge

    def zero(self) -> PyTree:
        return trees.zeros_like(self.g)

    def misfit(self, x: PyTree) -> PyTree:
        f = precision.widen(self.f)
        return f if x is None else trees.subtract(f, self.A.times(precision.widen(x), f))

    def residual(self, x: PyTree) -> Residual:
        misfit, offset = self.misfit(x), precision.widen(self.g)
        if x is not None:
            offset = trees.add_scaled(offset, self.A.ridge, precision.widen(x))
        vector = trees.subtract(self.A.adjoint_times(misfit, offset), offset)
        return Residual(vector, (misfit, offset))

    def with_rhs(self, rhs: tuple[PyTree, PyTree]) -> "NormalSystem":
        return NormalSystem(self.A, *rhs, self.preconditioned)

    def correcting_rhs(self, r: Residual) -> tuple[PyTree, PyTree]:
        return r.companion

    def probing_rhs(self, x: PyTree, r: Residual, correction: PyTree) -> tuple[PyTree, PyTree]:
        """It perturbs f, so it stays in the range of Bᴴ at any rank. Of the misfit, only the part
        that a correction would remove is an error."""
        misfit, offset = r.companion
        times = functools.partial(self.A.times, like=misfit)
        return random_misfit(times(correction), x, times, None), trees.zeros_like(offset)

    def _at_floor(self, norm: Array, rtol: Array) -> Array:
        """Whether the residual is no more than the rounding of Bᴴf, as for f outside the range."""
        f, unit = powers.normalised(precision.widen(self.f))
        share = jnp.minimum(rtol, _ROUNDINGS * precision.epsilon(self.g)) * self.A.norm
        return norm < share * precision.cast(trees.norm(f), norm.dtype) * precision.cast(
            unit, norm.dtype
        )

    def reported(self, info: Info, rtol: Array) -> Info:
        stagnated = info.status == int(Status.STAGNATED)
        solved = stagnated & self._at_floor(info.residual_norm, rtol)
        status = first_that_holds((solved, Status.CONVERGED), otherwise=info.status)
        small: Any = self.A.operator.factor
        large, history = powers.reciprocal(small), info.history
        if history is not None:
            history = dataclasses.replace(
                history,
                residual_norms=large * history.residual_norms,
                alphas=history.alphas if self.preconditioned else small * history.alphas * small,
                iterates=trees.scale(small, history.iterates),
                residuals=trees.scale(large, history.residuals),
                directions=trees.scale(small if self.preconditioned else large, history.directions),
            )
        norm = info.residual_norm
        norm = jnp.where(jnp.isfinite(norm), jnp.minimum(large * norm, jnp.finfo(norm).max), norm)
        # There x is zero but for rounding, and so has no relative error.
        solved &= info._inaccuracy != int(Inaccuracy.UNCHECKED)
        error = jnp.where(solved, 0, info.error_estimate)
        cause = jnp.where(solved, np.int8(Inaccuracy.NONE), info._inaccuracy)
        return info._as(
            LeastSquaresInfo,
            status=status,
            residual_norm=norm,
            history=history,
            error_estimate=error,
            _inaccuracy=cause,
        )
