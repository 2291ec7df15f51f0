"""What a history tells about the spectrum and the error, at no extra products.

The results have as many entries as the solve took steps, so these run outside `jit`.
"""

import numpy as np
import scipy.linalg

from jaxcg._core.info import History, Info, KrylovInfo
from jaxcg._core.pytrees import is_traced


def _recorded(info: Info) -> tuple[History, int]:
    if not isinstance(info, Info):
        raise TypeError(f"`info` must be a linear solver's Info; got {type(info).__name__}.")
    if info.history is None:
        raise ValueError("`info` has no history: solve with `history=True`.")
    if is_traced(info) or np.ndim(info.iterations):
        raise ValueError(
            "`info` must be that of one solve, outside `jit`. Pick a lane of a batch with "
            "`jax.tree.map(lambda leaf: leaf[i], info)`."
        )
    return info.history, int(info.iterations)


def lanczos_tridiagonal(info: Info) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal and off-diagonal of the Lanczos matrix of M A that a CG solve has built.

    A restart begins a new block. For `lstsq`, A stands for the normal matrix.

    Args:
        info: From `cg`, `lstsq` or `conjugate_directions(basis="residuals")`, with a history.
    """
    history, steps = _recorded(info)
    if not history._is_lanczos:
        raise ValueError("`info` must come from a CG recurrence; its method is not one.")
    pivots = 1 / np.asarray(history.alphas, float)[:steps]
    betas = np.maximum(np.asarray(history.betas, float)[: max(steps - 1, 0)], 0)
    diagonal = pivots.copy()
    diagonal[1:] += betas * pivots[:-1]
    return diagonal, np.sqrt(betas) * pivots[:-1]


def ritz_values(info: Info) -> np.ndarray:
    """Estimates of the eigenvalues of M A, in rising order. The extreme ones converge first.

    Rounding repeats a value that has converged, so copies say nothing of multiplicity.

    Args:
        info: As for `lanczos_tridiagonal`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> _, info = jaxcg.cg(jnp.diag(jnp.array([1.0, 2.0, 4.0])), jnp.ones(3), history=True)
        >>> jaxcg.ritz_values(info).round(3).tolist()
        [1.0, 2.0, 4.0]
    """
    diagonal, off_diagonal = lanczos_tridiagonal(info)
    return scipy.linalg.eigvalsh_tridiagonal(diagonal, off_diagonal) if len(diagonal) else diagonal


def error_estimates(info: Info) -> np.ndarray:
    """An estimate of the A-norm of the error before each step (Hestenes and Stiefel, 1952).

    Each step lowers the squared error by its own squared A-norm, so the steps from k on add up to
    a lower bound on the squared error at k. It is short by just the squared error of the returned
    x: tight for early iterates, and too low for the last few.

    Args:
        info: From a solver for a definite A, or from `lstsq`, with a history.
    """
    history, steps = _recorded(info)
    if steps and not np.any(history.step_norms) or isinstance(info, KrylovInfo):
        raise ValueError(
            "`info` must come from a solver for a definite A, such as `cg`, as only that has an "
            "A-norm. Read `info.error_estimate` for the error of the returned x."
        )
    return np.hypot.accumulate(np.asarray(history.step_norms, float)[:steps][::-1])[::-1]
