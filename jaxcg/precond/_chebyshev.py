"""The Chebyshev polynomial preconditioner."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import checks, draws, powers, precision, trees
from jaxcg._core.matrix import Matrix, Square
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._linear.spectrum.lanczos import lanczos
from jaxcg._operators.adjoint import irregular
from jaxcg._operators.convert import apply
from jaxcg._operators.flattened import Flattened
from jaxcg._sparse.operator import SparseOperator
from jaxcg.precond._base import Preconditioner, for_operator, square_matrix
from jaxcg.precond._drift import probe, probe_moved
from jaxcg.precond._jacobi import Jacobi, diagonal_of, from_diagonal, jacobi
from jaxcg.precond._update import Updatable

_LANCZOS_STEPS = 24
_MARGIN = 1.05  # Lanczos finds the largest eigenvalue from below


@pytree_dataclass
class Chebyshev(Updatable, Square):
    """Chebyshev iteration on D⁻¹A from zero, which is a polynomial in that matrix times D⁻¹."""

    _matrix: Matrix
    _scaling: Jacobi
    _centre: Array
    _half_width: Array
    _degree: int = static()
    _has_bounds: bool = static(default=False)  # of the caller's, which an update keeps

    def _model(self) -> Matrix:
        return self._matrix

    def _apply(self, v: Array) -> Array:
        def step(_: Array, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
            x, r, d, rho = carry
            r = r - apply(self._matrix._multiply, d)
            weight = 1 / (2 * self._centre - rho * self._half_width)
            next_rho = weight * self._half_width
            d = trees.add_scaled(
                trees.scale(rho * next_rho, d), 2 * weight, self._scaling._apply(r)
            )
            return x + d, r, d, next_rho

        d = trees.scale(1 / self._centre, self._scaling._apply(v))
        return lax.fori_loop(0, self._degree, step, (d, v, d, self._half_width / self._centre))[0]

    def _like_own(self, matrix: Matrix) -> Matrix:
        own = self._matrix
        if type(own) is not type(matrix):
            raise TypeError(
                f"`A` must be of the kind that `M` holds, {type(own).__name__}; got "
                f"{type(matrix).__name__}."
            )
        if isinstance(own, SparseOperator) and isinstance(matrix, SparseOperator):
            return matrix._stored_like(own)
        if isinstance(own, Flattened) and isinstance(matrix, Flattened):
            return Flattened(matrix.function.like(own.function))
        return matrix

    def _has_drifted(self, matrix: Matrix, drift: Any) -> Any:
        structure: Any = jax.tree.structure(self._like_own(matrix))
        is_another = structure != jax.tree.structure(self._matrix)
        return is_another or probe_moved(probe(self._matrix), probe(matrix), drift)

    def _has_failed(self) -> Array:
        return self._scaling._has_failed() | ~jnp.isfinite(self._centre)

    def _updated(self, matrix: Matrix) -> "Chebyshev":
        matrix = self._like_own(matrix)
        if self._has_bounds:
            return dataclasses.replace(self, _matrix=matrix)
        scaling, centre, half_width = _estimated_inside_jit(matrix, self._degree)
        return Chebyshev(matrix, scaling, centre, half_width, self._degree)

    def _flipped(self) -> None:
        """It holds the matrix, which may not be Hermitian."""

    def __repr__(self) -> str:
        return f"chebyshev(degree={self._degree})"


@jax.jit
def _uniform_scaling(matrix: Matrix) -> Jacobi:
    like = jnp.zeros(matrix.shape[0], precision.working_dtype(matrix.dtype))
    size = powers.unit_near(trees.max_abs(matrix._multiply(irregular(like))), like)
    return Jacobi(jnp.full(len(like), 1 / size))


@jax.jit
def _spectral_bounds(matrix: Matrix, scaling: Jacobi) -> tuple[Array, Array]:
    like = jnp.zeros(matrix.shape[0], precision.working_dtype(matrix.dtype))
    start = draws.random_like(jax.random.key(0), like)
    start = start * precision.cast(lax.rsqrt(jnp.abs(scaling._inverse_diagonal)), start.dtype)
    weights = jnp.zeros(min(_LANCZOS_STEPS, len(like)), precision.scalar_dtype(like))
    found = lanczos(matrix._multiply, scaling._multiply, start, weights)
    taken = jnp.arange(len(weights)) < found.steps
    couplings = jnp.where(taken[1:], found.couplings[:-1], 0)
    diagonal = jnp.where(taken, found.diagonal, found.diagonal[0])
    values = jnp.linalg.eigvalsh(
        jnp.diag(diagonal) + jnp.diag(couplings, 1) + jnp.diag(couplings, -1)
    )
    return values[0], _MARGIN * values[-1]


def _estimated(matrix: Matrix, degree: int) -> tuple[Jacobi, Array, Array]:
    """The scaling, and the centre and half width of the spectrum."""
    has_diagonal = hasattr(matrix, "diagonal")
    scaling = from_diagonal(diagonal_of(matrix)) if has_diagonal else _uniform_scaling(matrix)
    lowest, highest = _spectral_bounds(matrix, scaling)
    # Reaching lower than the degree can resolve would spoil the rest of the spectrum.
    return scaling, *_interval(jnp.maximum(lowest, highest / (2 * degree + 2) ** 2), highest)


_estimated_inside_jit = jax.jit(_estimated, static_argnums=1)  # where a bad diagonal cannot raise


def _interval(lowest: Array, highest: Array) -> tuple[Array, Array]:
    return lax.stop_gradient(((highest + lowest) / 2, (highest - lowest) / 2))


def chebyshev(A: Any, b: PyTree = None, *, degree: int = 6, bounds: Any = None) -> Preconditioner:
    """A polynomial in `A` that approximates its inverse. A matrix is scaled by its diagonal.

    It saves iterations, and so inner products, but no products with `A`. It can be built inside
    `jit`. Its degree is even, so it stays positive definite however wrong the bounds are.

    Args:
        A: A square operator of any kind that `cg` takes.
        b: For a function, a tree that it acts on.
        degree: The products with `A` in each application. An odd one is rounded up.
        bounds: `(lowest, highest)` eigenvalue of `A`, which is then not scaled. By default a few
            Lanczos steps estimate them.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> A, b = (lambda v: jnp.linspace(1, 100, 500) * v), jnp.ones(500)
        >>> int(jaxcg.cg(A, b, M=jaxcg.precond.chebyshev(A, b))[1].iterations) < 12
        True
    """
    matrix, degree = square_matrix(A, b), checks.positive_count("degree", degree)
    if not matrix.shape[0]:
        return jacobi(A, b)
    degree += degree % 2
    dtype = precision.scalar_dtype(jax.ShapeDtypeStruct((), matrix.dtype))
    if bounds is not None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError(f"`bounds` must be a pair (lowest, highest); got {bounds!r}.")
        lowest, highest = (
            jnp.asarray(checks.tolerance("bounds", bound, dtype)) for bound in bounds
        )
        if not is_traced((lowest, highest)) and not 0 < lowest <= highest:
            raise ValueError(f"`bounds` must satisfy 0 < lowest ≤ highest; got {bounds!r}.")
        parts = Jacobi(jnp.ones(matrix.shape[0], dtype)), *_interval(lowest, highest)
    else:
        parts = _estimated(matrix, degree)
    return for_operator(Chebyshev(matrix, *parts, degree, bounds is not None), matrix, A)
