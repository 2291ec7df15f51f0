"""Solves the system that the command's files hold."""

import argparse
import time

import jax
import numpy as np

import jaxcg
from jaxcg._cli import display, readers, scaling
from jaxcg._cli.errors import InputError


def run(options: argparse.Namespace) -> tuple[np.ndarray, jaxcg.Info, list[str], list[str]]:
    """The solution, the outcome, and the lines of the report and of any diagnosis."""
    A = readers.read_matrix(options.matrix)
    n, diagonal = A.shape[0], A.diagonal().real
    # A message about a diagonal that is not positive must quote the file's own value.
    A_power = scaling.exponent(diagonal.min(), diagonal.max()) if diagonal.min() > 0 else 0
    A.data = scaling.shifted(A.data, -A_power)
    b = readers.read_vector(options.rhs, n) if options.rhs else A @ np.ones(n)
    b_power = scaling.exponent(scaling.peak(b))
    b = scaling.shifted(b, -b_power)
    b_power += 0 if options.rhs else A_power
    atol = min(float(scaling.shifted(options.atol, -b_power)), np.finfo(float).max)
    limits = {"rtol": options.rtol, "atol": atol, "maxiter": options.maxiter}

    start = time.perf_counter()
    try:
        op = jaxcg.sparse(A)
        M = None if options.precond == "none" else getattr(jaxcg.precond, options.precond)(op)
    except (ValueError, ImportError) as error:
        raise InputError(f"{options.matrix}: {error}") from error
    with display.progress() as showing:
        try:
            found, info = jaxcg.cg(op, b, M=M, history=bool(options.plot), **limits, **showing)
        except ValueError as error:  # the history of a huge --maxiter does not fit
            raise InputError(str(error)) from error
        scaled_x = np.asarray(found)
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
        f"precond     {M or 'none'}",
        f"solve       {info.message}",
        f"residual    {relative:.2e} of |b|",
        f"time        {seconds:.2f} s on {jax.default_backend()}, with set-up and compilation",
    ]
    if info.converged:
        return x, info, report, []
    units = [f"A is divided by 2^{A_power} in what follows."] if A_power else []
    return x, info, report, ["", *units, str(jaxcg.diagnose(op, M=M, rtol=options.rtol))]
