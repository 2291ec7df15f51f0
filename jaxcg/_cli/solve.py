"""Solves the system that the command's files hold."""

import argparse
import time
from typing import Any

import jax
import numpy as np

import jaxcg
from jaxcg._cli import display, methods, readers, scaling
from jaxcg._cli.errors import InputError


def _solved(
    A: Any, b: np.ndarray, names: list[str], options: argparse.Namespace, limits: dict[str, Any]
) -> tuple[str, Any, np.ndarray, jaxcg.Info]:
    method, *others = names
    if method == "minres" and options.method == options.precond == "auto":
        method = methods.for_indefinite(A)
    may_go_on = others and options.precond in ("auto", "none", "jacobi", "block_jacobi", "direct")
    try:
        M = methods.preconditioner(options.precond, method, A)
    except ValueError:
        if not may_go_on:
            raise
        return _solved(A, b, others, options, limits)
    more = {"restart": options.restart} if method == "gmres" else {}
    with display.progress() as showing:
        solver = getattr(jaxcg, method)
        x, info = solver(A, b, M=M, history=bool(options.plot), **limits, **more, **showing)
        x = np.asarray(x)
    if may_go_on and info.status == jaxcg.Status.NOT_POSITIVE_DEFINITE:
        return _solved(A, b, others, options, limits)
    return method, M, x, info


def run(options: argparse.Namespace) -> tuple[np.ndarray, jaxcg.Info, list[str], list[str]]:
    """The solution, the outcome, and the lines of the report and of any diagnosis."""
    A = readers.read_matrix(options.matrix)
    n, diagonal, asymmetry = A.shape[0], A.diagonal().real, readers.asymmetry(A)
    is_positive = diagonal.min() > 0
    # A message about a diagonal that is not positive must quote the file's own value.
    A_power = scaling.exponent(diagonal.min(), diagonal.max()) if is_positive else 0
    if not is_positive and options.method != "cg":
        A_power = scaling.exponent(scaling.peak(A.data))
    A.data = scaling.shifted(A.data, -A_power)
    b = readers.read_vector(options.rhs, n) if options.rhs else A @ np.ones(n)
    b_power = scaling.exponent(scaling.peak(b))
    b = scaling.shifted(b, -b_power)
    b_power += 0 if options.rhs else A_power
    atol = min(float(scaling.shifted(options.atol, -b_power)), np.finfo(float).max)
    limits = {"rtol": options.rtol, "atol": atol, "maxiter": options.maxiter}

    start = time.perf_counter()
    try:
        op, names = jaxcg.sparse(A), methods.candidates(options.method, asymmetry, is_positive)
        method, M, scaled_x, info = _solved(op, b, names, options, limits)
    except (ValueError, ImportError) as error:  # also the history of a huge --maxiter
        raise InputError(f"{options.matrix}: {error}") from error
    seconds = time.perf_counter() - start

    x = scaling.shifted(scaled_x, b_power - A_power)
    if info.converged and A_power != b_power:
        lost = scaling.peak(scaling.shifted(x, A_power - b_power) - scaled_x)
        if lost > max(options.rtol, np.finfo(float).eps) * scaling.peak(scaled_x):
            size = "large" if b_power > A_power else "small"
            raise InputError(f"the solution is too {size} for float64; change the units of A or b")
    relative = float(info.residual_norm) / (np.linalg.norm(b) or 1)
    info = scaling.shifted_info(info, b_power)
    report = [
        f"matrix      {op}",
        f"rhs         {options.rhs or 'A times a vector of ones'}",
        f"method      {method}" + f", as {asymmetry}" * bool(asymmetry),
        f"precond     {M or 'none'}",
        f"solve       {info.message}",
        f"residual    {relative:.2e} of |b|",
        f"time        {seconds:.2f} s on {jax.default_backend()}, with set-up and compilation",
    ]
    if info.converged or method != "cg":
        return x, info, report, []
    units = [f"A is divided by 2^{A_power} in what follows."] if A_power else []
    diagnosis = jaxcg.diagnose(op, M=M, rtol=options.rtol)
    return x, info, report, ["", *units, str(diagnosis)]
