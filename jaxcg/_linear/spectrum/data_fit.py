"""The solve for a Gaussian's data, judged by the error that it puts into the log-density.

A mean can be nearly all of y, so a small relative residual proves nothing. An error e changes
yᴴA⁻¹y and its slopes by about ‖e‖ ‖u‖, in the norm of A, where u is the part of the solution that
fits the noise. If the model suits the data, ‖u‖² is near n. The probes z and their solutions s show
the lowest eigenvalues, which give ‖e‖² ≈ ‖r‖² ‖s‖² / zᴴs for a residual r.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import division, draws, loops, trees
from jaxcg._core.accuracy import allowed_error, inaccuracy
from jaxcg._core.info import Info
from jaxcg._core.status import Status
from jaxcg._core.tangents import with_value
from jaxcg._linear.engine.solver import Solver
from jaxcg._linear.engine.system import SquareSystem
from jaxcg._linear.engine.task import Task
from jaxcg._linear.methods.cg import ConjugateGradients
from jaxcg._linear.spectrum.preconditioned import Preconditioned

_SLACK = 4  # by which the first solve may miss the tolerance, as a second one costs passes


def _error_per_residual(
    B: Preconditioned, c: Array, u: Array, probes: Array, solved: Array
) -> Array:
    """Return ‖e‖ / ‖u‖ for a residual of length 1."""
    lengths = trees.safe_norm(solved), jnp.sqrt(abs(trees.dot(probes, solved)))
    n = trees.dot(probes, probes) / len(probes)
    # The noise's variance is about n / tr A⁻¹.
    roots = jax.vmap(B.root)(jnp.stack([probes[0], solved[0], u]))
    of_noise = trees.safe_norm(roots[2]) * division.inverse_root(trees.dot(roots[0], roots[1]) / n)
    fitted = jnp.minimum(of_noise, jnp.sqrt(abs(trees.dot(u, c))))
    return division.fraction(division.fraction(*lengths), jnp.maximum(jnp.sqrt(n), fitted))


def solved_for_data(
    solver: Solver, B: Preconditioned, c: Array, u: Array, info: Info, probes: Array, solved: Array
) -> tuple[Array, Info]:
    """Return B⁻¹c and its verdict. The solve goes on from u if that is not accurate enough."""
    B, c, start, probes, solved = lax.stop_gradient((B, c, u, probes, solved))
    factor, stopping = _error_per_residual(B, c, start, probes, solved), solver.settings.stopping

    def continued() -> tuple[Array, Info]:
        wanted = stopping._replace(
            rtol=0 * stopping.rtol,
            atol=division.fraction(stopping.rtol, factor),
            maxiter=stopping.maxiter - info.iterations,
        )
        task = Task(wanted, start, check_every=solver.settings.check_every)
        plain = Solver(ConjugateGradients(), None, None, solver.settings.quiet())
        x, more = plain.solve(SquareSystem(B, c), jnp.array(True), task)[:2]
        return x, dataclasses.replace(more, iterations=info.iterations + more.iterations)

    is_short = info.converged & (factor * info.residual_norm > _SLACK * stopping.rtol)
    x, found = loops.cond(is_short, continued, lambda: (start, info))
    error = factor * found.residual_norm
    # Rounding points anywhere, so only its square counts in full.
    of_rounding = error * (error + draws.random_share(c))
    error = jnp.minimum(jnp.where(found.status == int(Status.STAGNATED), of_rounding, error), 1)
    allowed = jnp.maximum(allowed_error(0 * error), _SLACK * stopping.rtol)
    error = jnp.where(found.status == int(Status.NON_FINITE), 1, error)
    verdict = dataclasses.replace(
        found, error_estimate=error, _inaccuracy=inaccuracy(error, allowed)
    )
    return with_value(x, u), verdict
