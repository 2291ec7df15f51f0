"""Solve A x = b in float64 for a symmetric positive definite matrix in a file.

Without a file, solve and differentiate a built-in Poisson problem. The exit status is 0 if the
solve converged, 1 if it did not, and 2 for bad input.
"""

import argparse
import pathlib
import sys
import time
from typing import Any

import jax
import numpy as np

import jaxcg
from jaxcg._cli import demo, display, files
from jaxcg._cli.files import InputError

_PRECONDITIONERS = ("auto", "none", "jacobi", "block_jacobi", "chebyshev", "fsai", "amg")
_ASYMMETRY_ALLOWED = 1e-10  # relative to the diagonal: rounding in an assembly, and no more


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m jaxcg", description=__doc__)
    add, path = parser.add_argument, pathlib.Path
    add("matrix", nargs="?", type=path, help="a Matrix Market file (.mtx, .mtx.gz) or a SciPy .npz")
    add("--rhs", type=path, help="b, as .mtx, .npy or text (default: A times a vector of ones)")
    add("--rtol", "--tol", type=float, default=1e-8, help="relative tolerance (default: 1e-8)")
    add("--atol", type=float, default=0.0, help="absolute tolerance (default: 0)")
    add("--maxiter", type=int, help="the most iterations (default: 10 n)")
    add("--precond", choices=_PRECONDITIONERS, default="auto", help="(default: auto)")
    add("--output", "-o", type=path, help="where to write x, as .npy, .mtx or text")
    add("--plot", type=path, help="where to save a picture of the convergence (needs matplotlib)")
    return parser


def _require_symmetric(A: Any, path: pathlib.Path) -> None:
    if A.shape[0] != A.shape[1]:
        raise InputError(f"{path}: the matrix is not square: it is {A.shape[0]} x {A.shape[1]}")
    defect, roots = (A - A.conj().T).tocoo(), np.sqrt(abs(A.diagonal()))
    excess = abs(defect.data) - _ASYMMETRY_ALLOWED * roots[defect.row] * roots[defect.col]
    if (excess > 0).any():
        i, j = defect.row[excess.argmax()], defect.col[excess.argmax()]
        raise InputError(
            f"{path}: the matrix is not symmetric (Hermitian): entry ({i + 1}, {j + 1}) is "
            f"{A[i, j]:.12g} and entry ({j + 1}, {i + 1}) is {A[j, i]:.12g}"
        )


def _solve_file(options: argparse.Namespace) -> jaxcg.Info:
    A = files.read_matrix(options.matrix)
    _require_symmetric(A, options.matrix)
    n = A.shape[0]
    b = files.read_vector(options.rhs, n) if options.rhs else A @ np.ones(n)
    start = time.perf_counter()
    try:
        op = jaxcg.sparse(A)
        M = None if options.precond == "none" else getattr(jaxcg.precond, options.precond)(op)
    except (ValueError, ImportError) as error:
        raise InputError(f"{options.matrix}: {error}") from error
    limits = {"rtol": options.rtol, "atol": options.atol, "maxiter": options.maxiter}
    with display.progress() as showing:
        try:
            x, info = jaxcg.cg(op, b, M=M, history=bool(options.plot), **limits, **showing)
        except ValueError as error:  # the history of a huge --maxiter does not fit
            raise InputError(str(error)) from error
        solution = np.asarray(x)
    seconds = time.perf_counter() - start
    print(f"matrix      {op}")
    print(f"rhs         {options.rhs or 'A times a vector of ones'}")
    print(f"precond     {M or 'none'}")
    print(f"solve       {info.message}")
    print(f"residual    {float(info.residual_norm) / (np.linalg.norm(b) or 1):.2e} of |b|")
    print(f"time        {seconds:.2f} s on {jax.default_backend()}, with set-up and compilation")
    if options.output:
        files.write_vector(options.output, solution)
        print(f"wrote       {options.output}")
    if not info.converged:
        print(f"\n{jaxcg.diagnose(op, M=M, rtol=options.rtol)}")
    return info


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    for name in ("rtol", "atol", "maxiter"):
        if not (getattr(options, name) or 0) >= 0:
            parser.error(f"--{name} must be zero or positive")
    plain = argparse.Namespace(rtol=options.rtol, plot=options.plot)
    if options.matrix is None and options != parser.parse_args([], plain):
        parser.error("the built-in problem takes only --rtol and --plot; name a matrix file")
    try:
        figure = options.plot and display.figure_for(options.plot)
        with jax.enable_x64(True):
            info = _solve_file(options) if options.matrix else demo.run(options.rtol)
            if figure:
                display.save_convergence(figure, info, options.plot)
            return 0 if info.converged else 1
    except InputError as error:
        print(f"jaxcg: {error}", file=sys.stderr)
        return 2
