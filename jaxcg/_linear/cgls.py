"""CGLS: conjugate gradients on the normal equations, which are never formed."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._core import trees
from jaxcg._core.info import Info, LeastSquaresInfo
from jaxcg._core.status import Status, first_that_holds
from jaxcg._core.trees import PyTree, pytree_dataclass, static
from jaxcg._linear.cg import ConjugateGradients
from jaxcg._linear.recurrence import State, initial_state, step_length, take_step, with_residual
from jaxcg._linear.system import Residual
from jaxcg._operators.convert import Product
from jaxcg._operators.rectangular import Rectangular

_ROUNDINGS = 32


@pytree_dataclass
class Damped:
    """The operator B of the normal matrix BᴴB + ridge I: a rectangular operator, or its adjoint."""

    operator: Rectangular
    ridge: Array
    norm: Array  # an estimate of ‖B‖₂
    flipped: bool = static(default=False)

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

    def zero(self) -> PyTree:
        return trees.zeros_like(self.g)

    def misfit(self, x: PyTree) -> PyTree:
        f = trees.widen(self.f)
        return f if x is None else trees.subtract(f, self.A.times(trees.widen(x), f))

    def residual(self, x: PyTree) -> Residual:
        misfit, offset = self.misfit(x), trees.widen(self.g)
        if x is not None:
            offset = trees.add_scaled(offset, self.A.ridge, trees.widen(x))
        vector = trees.subtract(self.A.adjoint_times(misfit, offset), offset)
        return Residual(vector, (misfit, offset))

    def _at_floor(self, norm: Array, rtol: Array) -> Array:
        """Whether the residual is no more than the rounding of Bᴴf, as for f outside the range."""
        f, unit = trees.normalised(trees.widen(self.f))
        share = jnp.minimum(rtol, _ROUNDINGS * trees.epsilon(self.g)) * self.A.norm
        return norm <= share * trees.cast(trees.norm(f), norm.dtype) * trees.cast(unit, norm.dtype)

    def reported(self, info: Info, rtol: Array) -> Info:
        stagnated = info.status == int(Status.STAGNATED)
        solved = stagnated & self._at_floor(info.residual_norm, rtol)
        status = first_that_holds((solved, Status.CONVERGED), otherwise=info.status)
        small: Any = self.A.operator.factor
        large, history = trees.reciprocal(small), info.history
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
        return info._as(LeastSquaresInfo, status=status, residual_norm=norm, history=history)


class _Memory(NamedTuple):
    misfit: PyTree
    offset: PyTree
    above_noise: Array


@pytree_dataclass
class Cgls(ConjugateGradients):
    """Updates the misfit f − B x and takes Bᴴ of it, which loses less than updating r itself."""

    @property
    def takes_negative(self) -> bool:
        return False

    def start(self, A: Damped, M: Product | None, r: PyTree, companion: PyTree) -> State:
        misfit, offset = companion
        return initial_state(r, _Memory(misfit, offset, jnp.array(True)))

    def advance(self, A: Damped, M: Product | None, state: State) -> State:
        p, (misfit, offset, _) = state.p, state.memory
        Bp = A.times(p, misfit)
        curvature = trees.cast(trees.dot(Bp, Bp), state.rz.dtype) + A.ridge * trees.dot(p, p)
        alpha = step_length(state, state.rz, curvature)
        state = take_step(state, alpha, curvature)
        misfit = trees.add_scaled(misfit, -alpha, Bp)
        r = trees.subtract(A.adjoint_times(misfit, p), trees.add_scaled(offset, A.ridge, state.x))
        # This r cannot fall below the rounding of its product, and CGLS diverges if driven on. An
        # exact step leaves r orthogonal to p, so a slope that remains shows the floor.
        above_noise = jnp.abs(trees.dot(p, r)) < state.rz / 4
        return with_residual(state._replace(memory=_Memory(misfit, offset, above_noise)), r)

    def can_go_on(self, state: State) -> Array:
        return self.stepped(state) & state.memory.above_noise
