"""jaxcg's solvers as lineax's, for `lineax.linear_solve`, optimistix and diffrax. Needs lineax.

Example:
    >>> import jax.numpy as jnp, lineax, jaxcg.lineax
    >>> A = lineax.MatrixLinearOperator(jnp.array([[2.0, 1.0], [0.0, 1.0]]))
    >>> lineax.linear_solve(A, jnp.array([4.0, 2.0]), jaxcg.lineax.GMRES()).value.round(4).tolist()
    [1.0, 2.0]
"""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg._core import checks, flat, precision, trees
from jaxcg._core.info import Info
from jaxcg._core.pytrees import PyTree, static
from jaxcg._core.status import Status
from jaxcg._linear.engine.options import DEFAULT_RTOL, is_far_off
from jaxcg._linear.methods.bicgstab import bicgstab
from jaxcg._linear.methods.cg import cg
from jaxcg._linear.methods.gmres import gmres
from jaxcg._linear.methods.lstsq import lstsq
from jaxcg._linear.methods.minres import minres
from jaxcg._operators import adjoint, convert
from jaxcg._operators.function import Function, trace

if TYPE_CHECKING:
    import lineax as lx
else:
    lx = checks.extra("lineax", "lineax", "`jaxcg.lineax`")

__all__ = ["CG", "MINRES", "GMRES", "BiCGStab", "LeastSquares"]

_RESULTS = {
    Status.MAX_ITERATIONS: lx.RESULTS.max_steps_reached,
    Status.STAGNATED: lx.RESULTS.stagnation,
    Status.NON_FINITE: lx.RESULTS.nonfinite_input,
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _LineaxState:
    """Its leaves are all arrays, as chord methods need, and those of lineax's operators are not."""

    A: Function
    M: Any
    unknown: tuple[Any, ...] = static()  # its structure, and each leaf's shape and dtype
    for_derivative: bool = static(default=False)  # lineax transposes or conjugates only for one

    def zero(self) -> PyTree:
        structure, *leaves = self.unknown
        return structure.unflatten(jnp.zeros(*leaf) for leaf in leaves)


def _zeros(like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)


def _state(A: Any, M: Any, like: PyTree, for_derivative: bool = False) -> _LineaxState:
    leaves, structure = jax.tree.flatten(zero := _zeros(like))
    unknown = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
    M = convert.preconditioner(M, "x", zero, "preconditioner")
    return _LineaxState(*lax.stop_gradient((trace("A", A, zero), M)), unknown, for_derivative)


def _preconditioner(state: _LineaxState, options: dict[str, Any]) -> Any:
    """The options of a solve come before those that its state was made with."""
    if options.get("preconditioner") is None:
        return state.M
    return convert.preconditioner(options["preconditioner"], "x", state.zero(), "preconditioner")


def _conjugated(product: Any) -> Any:
    return product and (lambda v: trees.conj(product(trees.conj(v))))


def _like(tree: PyTree, model: PyTree) -> PyTree:
    return flat.unflatten(flat.flatten(tree), model)


class _Solver(lx.AbstractLinearSolver):
    rtol: Any = None
    atol: Any = 0.0
    _: dataclasses.KW_ONLY
    max_steps: Any = None
    preconditioner: Any = None

    @abc.abstractmethod
    def _solve(self, A: Any, b: PyTree, x0: PyTree, **options: Any) -> tuple[PyTree, Info]: ...

    def init(self, operator: Any, options: dict[str, Any]) -> Any:
        if self.assume_full_rank() and operator.in_size() != operator.out_size():
            raise ValueError(
                f"`{type(self).__name__}` needs a square operator; got {operator.out_size()} × "
                f"{operator.in_size()}. `jaxcg.lineax.LeastSquares` takes any."
            )
        M = options.get("preconditioner", self.preconditioner)
        return _state(lx.linearise(operator).mv, M, operator.in_structure())

    def compute(self, state: Any, vector: PyTree, options: dict[str, Any]) -> Any:
        for_derivative, zero = state.for_derivative, state.zero()
        # A cotangent has a scale of its own, to which `atol` does not apply.
        limits = {"atol": 0.0 if for_derivative else self.atol, "maxiter": self.max_steps}
        limits |= {} if self.rtol is None else {"rtol": self.rtol}
        x0 = options.get("y0", None if self.assume_full_rank() else zero)
        A = state.A
        if self.assume_full_rank() and checks.shapes(vector) != checks.shapes(zero):
            # A Jacobian may take one kind of tree to another.
            A, vector = lambda v: _like(state.A(v), zero), _like(vector, zero)
        x, info = self._solve(A, vector, x0, M=_preconditioner(state, options), **limits)

        is_demand = jnp.asarray(limits["atol"] > 0) | (self.rtol is not None and self.rtol > 0)
        result = lx.RESULTS.breakdown
        for status, theirs in _RESULTS.items():
            result = lx.RESULTS.where(info.status == int(status), theirs, result)
        rtol = jnp.asarray(limits.get("rtol", DEFAULT_RTOL), info.error_estimate.dtype)
        met = info._met() & ~is_far_off(info, rtol, limits["atol"])
        succeeded = met | info.usable & ~is_demand
        stats = {"num_steps": info.iterations, "max_steps": self.max_steps, "info": info}
        result = lx.RESULTS.where(succeeded, lx.RESULTS.successful, result)
        return precision.cast_like(x, zero), result, stats

    def transpose(self, state: Any, options: dict[str, Any]) -> Any:
        zero, image, M = state.zero(), state.A.output, None
        if self.assume_full_rank() and checks.shapes(zero) == checks.shapes(image):
            M = _preconditioner(state, options)
            M = _conjugated(adjoint.of_square(M, precision.widen(zero))) or M
        A = _conjugated(lambda y: adjoint.Rectangular(state.A).adjoint_times(y, zero))
        return _state(A, M, image, for_derivative=True), {}

    def conj(self, state: Any, options: dict[str, Any]) -> Any:
        A, M = _conjugated(state.A), _conjugated(_preconditioner(state, options))
        return _state(A, M, state.zero(), for_derivative=True), {}

    def assume_full_rank(self) -> bool:
        return True


class CG(_Solver):
    """`jaxcg.cg`, for a positive or negative definite operator. It needs no tag.

    Attributes:
        rtol, atol: As for `jaxcg.cg`. Without either, a solve that is `usable` is successful.
        max_steps: The `maxiter` of `jaxcg.cg`.
        preconditioner: A lineax operator, or anything that `M` may be. The options
            "preconditioner" and "y0" of `lineax.linear_solve` are taken too.
    """

    def _solve(self, A: Any, b: PyTree, x0: PyTree, **options: Any) -> tuple[PyTree, Info]:
        return cg(A, b, x0, **options)


class MINRES(_Solver):
    """`jaxcg.minres`, for a symmetric or Hermitian operator, with the attributes of `CG`."""

    def _solve(self, A: Any, b: PyTree, x0: PyTree, **options: Any) -> tuple[PyTree, Info]:
        return minres(A, b, x0, **options)


class GMRES(_Solver):
    """`jaxcg.gmres`, with the attributes of `CG` and `restart`. `max_steps` counts cycles."""

    _: dataclasses.KW_ONLY
    restart: int = 20

    def _solve(self, A: Any, b: PyTree, x0: PyTree, **options: Any) -> tuple[PyTree, Info]:
        return gmres(A, b, x0, restart=self.restart, **options)


class BiCGStab(_Solver):
    """`jaxcg.bicgstab`, with the attributes of `CG`."""

    def _solve(self, A: Any, b: PyTree, x0: PyTree, **options: Any) -> tuple[PyTree, Info]:
        return bicgstab(A, b, x0, **options)


class LeastSquares(_Solver):
    """`jaxcg.lstsq`, for any shape and rank, with the attributes of `CG`.

    The preconditioner is for AᴴA, so solves with the transpose go without.
    """

    def _solve(self, A: Any, b: PyTree, x0: PyTree, **options: Any) -> tuple[PyTree, Info]:
        return lstsq(A, b, x0, **options)

    def assume_full_rank(self) -> bool:
        return False
