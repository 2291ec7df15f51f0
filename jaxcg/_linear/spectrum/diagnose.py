"""Answers "why does my solve fail?" from products with random vectors."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jaxcg._core import checks, division, draws, flat, powers, precision, trees
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import PyTree, is_traced
from jaxcg._linear.engine.options import DEFAULT_RTOL
from jaxcg._linear.spectrum.lanczos import Lanczos, lanczos
from jaxcg._linear.spectrum.report import (
    NO_FAULT,
    WRONG_IN_A_BATCH,
    Diagnosis,
    Faults,
    tuning_advice,
)
from jaxcg._operators import convert
from jaxcg._operators.adjoint import Rectangular
from jaxcg._operators.convert import Operator, apply
from jaxcg._operators.function import Function
from jaxcg._sparse.sharded import padding

_PROBES = 6
_MOST_LANES, _BATCHED_NUMBERS = 32, 2**22  # a small batch may be compiled in another way


class _Probed(NamedTuple):
    size: Any  # a power of two near the largest entry of a product
    asymmetry: Any
    nonlinearity: Any


@jax.jit
def _probe(A: Operator, like: PyTree) -> _Probed:
    def product(key: Array) -> tuple[Array, Array]:
        v = draws.random_like(key, like)
        return flat.flatten(v), flat.flatten(apply(A, v))

    vectors, images = jax.lax.map(product, jax.random.split(jax.random.key(0), _PROBES))
    images, size = powers.normalised(images)
    typical = trees.norm(images) / math.sqrt(_PROBES)
    # For random u and v, the mean square of uᴴ(A − Aᴴ)v is the squared Frobenius norm of A − Aᴴ.
    forms = flat.matmul(vectors.conj(), images.T)
    asymmetry = trees.norm(forms - forms.conj().T) / math.sqrt(_PROBES * (_PROBES - 1))
    of_sum = flat.flatten(apply(A, flat.unflatten(vectors[0] + vectors[1], like)))
    excess = trees.norm(trees.scale(1 / size, of_sum) - images[0] - images[1])
    return _Probed(size, division.quotient(asymmetry, typical), division.quotient(excess, typical))


@jax.jit
def _together(A: Function, vectors: PyTree) -> PyTree:
    """A program of its own, as the caller's would be: other work could change how it is fused."""
    return jax.vmap(A.unfenced)(vectors)


@jax.jit
def _batch_defect(A: Function, vectors: PyTree, together: PyTree) -> Array:
    single, together = precision.widen((jax.lax.map(A, vectors), together))
    return division.fraction(*map(trees.safe_norm, (trees.subtract(together, single), single)))


def _batches_wrongly(operator: Operator | None, like: PyTree, blur: float) -> bool:
    """Whether a function's products under `vmap` differ from single ones."""
    if not isinstance(operator, Function):
        return False
    lanes = min(max(_BATCHED_NUMBERS // max(trees.size(like), 1), 2), _MOST_LANES)
    random = np.random.default_rng(0)
    vectors = jax.tree.map(lambda v: random.normal(size=(lanes, *v.shape)).astype(v.dtype), like)
    try:
        return bool(_batch_defect(operator, vectors, _together(operator, vectors)) > blur)
    except (NotImplementedError, ValueError):  # as for a callback, which cannot be batched at all
        return False


@functools.partial(jax.jit, static_argnames="symmetrise")
def _tridiagonalise(
    A: Operator, M: Operator | None, like: PyTree, sizes: Any, weights: Array, symmetrise: bool
) -> Lanczos:
    def product(v: PyTree) -> PyTree:
        image = apply(A, v)
        if symmetrise:
            image = jax.tree.map(
                lambda a, b: (a + b) / 2, image, Rectangular(A).adjoint_times(v, v)
            )
        return trees.scale(1 / sizes[0], image)

    def preconditioner(v: PyTree) -> PyTree:
        return trees.scale(1 / sizes[1], apply(M, v))

    return lanczos(product, preconditioner, draws.random_like(jax.random.key(1), like), weights)


class _Spectrum:
    """The ends of the spectrum of M A, and what else one Lanczos run tells."""

    def __init__(
        self, A: Any, M: Any, like: PyTree, sizes: Any, steps: int, symmetrise: bool
    ) -> None:
        self._weights = np.zeros(steps, precision.scalar_dtype(like))
        self._run = functools.partial(_tridiagonalise, A, M, like, sizes, symmetrise=symmetrise)
        found = self._run(self._weights)
        taken = max(int(found.steps), 1)
        self.definite_M = bool(found.definite_M)
        self._diagonal = np.nan_to_num(np.asarray(found.diagonal, float)[:taken])
        self._couplings = np.nan_to_num(np.asarray(found.couplings, float)[:taken])
        values = scipy.linalg.eigvalsh_tridiagonal(self._diagonal, self._couplings[:-1])
        self.smallest, self.largest = (
            math.prod(map(float, sizes)) * float(v) for v in values[[0, -1]]
        )
        self.noise = 8 * precision.epsilon(like) * max(-self.smallest, self.largest)
        # Over many steps, rounding pushes the ends outwards.
        self.indefinite = self.smallest < -self.noise * (1 + taken / 8)
        self.condition = self.largest / self.smallest if self.smallest > self.noise else math.inf

    def lowest_ritz_vector(self) -> PyTree:
        _, vectors = scipy.linalg.eigh_tridiagonal(
            self._diagonal, self._couplings[:-1], select="i", select_range=(0, 0)
        )
        weights = self._weights.copy()
        weights[: len(vectors)] = vectors[:, 0]
        v, _ = powers.normalised(self._run(weights).combination)
        return trees.scale(1 / trees.norm(v), v)

    def iterations(self, rtol: float) -> int:
        """Replay CG's residuals on the tridiagonal; past its end, use the Chebyshev bound."""
        residual, pivot, previous = 1.0, 1.0, 0.0
        for step, (entry, coupling) in enumerate(zip(self._diagonal, self._couplings, strict=True)):
            pivot = entry - previous**2 / pivot
            residual, previous = residual * coupling / pivot, coupling
            if residual <= rtol:
                return step + 1
        if len(self._diagonal) < len(self._weights):  # the Krylov space ran out
            return len(self._diagonal)
        return max(len(self._diagonal), math.ceil(self.condition**0.5 * math.log(2 / rtol) / 2))


def _operator_and_vector(A: Any, b: PyTree) -> tuple[Operator, PyTree]:
    given = convert.matrix_or_product("A", A)
    if b is None and isinstance(given, Matrix):
        b = np.zeros(given.shape[0], bool)
    return convert.square_system(given, convert.example_vector(A, b))


def diagnose(
    A: Any, b: PyTree = None, *, M: Any = None, rtol: float = DEFAULT_RTOL, steps: int = 1000
) -> Diagnosis:
    """Estimate why CG fails or is slow on `A`, and say what to try. Call it outside `jit`.

    The figures come from products with seeded random vectors. The Lanczos process approaches the
    extreme eigenvalues from within, so the true condition number can be higher.

    Args:
        A, M: As for `cg`.
        b: Any tree that `A` acts on; only its structure and dtypes matter. A function needs it.
        rtol: The tolerance to predict the iterations for.
        steps: The most Lanczos steps. Raise it to resolve a small eigenvalue of a large matrix.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> print(jaxcg.diagnose(jnp.array([[1.0, 2.0], [2.0, 1.0]])))
        Diagnosis of A (2 unknowns, float32). These are estimates, from random vectors.
          symmetry defect      ...
          eigenvalues          -1 to 3
          condition number     inf
          negative curvature   found: see `.negative_curvature`
          ...
          - A is indefinite, so CG may break down: ...
    """
    padding.refuse("diagnose", A, b)
    operator, b = _operator_and_vector(A, b)
    M, eps, like = convert.preconditioner(M, "b", b), precision.epsilon(b), precision.widen(b)
    probed = _probe(operator, like)
    if is_traced((probed, M, rtol)):
        raise TypeError("`diagnose` needs concrete values: call it outside `jit` and `grad`.")
    rtol = float(checks.tolerance("rtol", rtol, float))
    size, blur = flat.length(b), min(1000 * eps, 0.05)
    steps = max(min(checks.static_count("steps", steps, "of Lanczos steps"), 20 * size), 1)
    not_linear, not_symmetric = bool(probed.nonlinearity > blur), bool(probed.asymmetry > blur / 10)
    symmetrise, one = not_symmetric and not not_linear, jnp.ones_like(probed.size)
    plain = spectrum = _Spectrum(operator, None, like, (probed.size, one), steps, symmetrise)
    probed_M, bad_M = probed, False
    if M is not None:
        probed_M = _probe(M, like)
        spectrum = _Spectrum(operator, M, like, (probed.size, probed_M.size), steps, symmetrise)
        bad_M = not spectrum.definite_M or bool(probed_M.asymmetry > blur)
        spectrum = plain if bad_M else spectrum

    # M keeps the signs of the eigenvalues, and may uncover a negative one sooner.
    witness = next((s for s in (plain, spectrum) if s.indefinite), None)
    negative = witness is not None and plain.largest <= plain.noise
    faults = Faults(
        not_finite=not np.isfinite([probed.asymmetry, probed_M.asymmetry]).all(),
        not_linear=not_linear,
        not_symmetric=not_symmetric,
        indefinite=witness is not None and not negative,
        negative=negative,
        singular=witness is None and math.isinf(spectrum.condition),
        bad_preconditioner=bad_M,
    )
    advice, iterations, accuracy = faults.advice(), None, min(eps * plain.condition, 1.0)
    if not advice:
        iterations = spectrum.iterations(max(rtol, eps))
        advice = tuning_advice(
            iterations, size, rtol, accuracy, spectrum.condition, plain.condition
        )
    if any(_batches_wrongly(each, like, blur) for each in (operator, M)):
        advice = [WRONG_IN_A_BATCH, *advice]
    advice = advice or [NO_FAULT]
    dtypes = ", ".join(sorted({str(leaf.dtype) for leaf in jax.tree.leaves(b)}))
    unknown = math.nan if faults.not_finite else 1.0
    return Diagnosis(
        float(probed.asymmetry),
        unknown * spectrum.smallest,
        unknown * spectrum.largest,
        unknown * spectrum.condition,
        witness.lowest_ritz_vector() if witness and not faults.not_finite else None,
        iterations,
        accuracy,
        tuple(advice),
        f"{'A' if spectrum is plain else 'M A'} ({trees.size(b):,} unknowns, {dtypes})",
        rtol,
    )
