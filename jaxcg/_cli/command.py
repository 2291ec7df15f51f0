"""Solve A x = b in float64 for a square matrix in a file.

Without a file, train on a built-in heat problem. The exit status is 0 if the
solve converged, 1 if it did not, and 2 for bad input or a failed write.
"""

import argparse
import pathlib
import sys
from typing import Any, NoReturn

import jax

from jaxcg._cli import demo, destinations, display, methods, solve, streams, writers
from jaxcg._cli.errors import InputError

_PRECONDITIONERS = ("auto", "none", "jacobi", "block_jacobi", "chebyshev", "direct", "fsai", "amg")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        streams.complain(f"{message}; see --help")
        sys.exit(2)

    def print_help(self, file: Any = None) -> None:
        streams.write(sys.stdout, self.format_help())


def _options(arguments: list[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="python -m jaxcg", description=__doc__)
    add, path = parser.add_argument, pathlib.Path
    formats = "Matrix Market, Harwell-Boeing, .npy, .npz, .mat or text, also compressed or archived"
    add("matrix", nargs="?", type=path, help=f"A, as {formats}")
    add("--rhs", type=path, help="b, in those formats or CSV (default: A times a vector of ones)")
    add("--rtol", "--tol", type=float, default=1e-8, help="relative tolerance (default: 1e-8)")
    add("--atol", type=float, default=0.0, help="absolute tolerance (default: 0)")
    add("--maxiter", type=int, help="the most iterations, or cycles of gmres (default: 10 n)")
    add(
        "--method",
        choices=methods.NAMES,
        default="auto",
        help="(default: by A's symmetry and signs)",
    )
    add("--restart", type=int, default=20, help="the steps in a cycle of gmres (default: 20)")
    add("--precond", choices=_PRECONDITIONERS, default="auto", help="(default: auto)")
    add("--output", "-o", type=path, help="where to write x, as .npy, .npz, .mat, .mtx or text")
    add("--plot", type=path, help="where to save a picture of the convergence (needs matplotlib)")
    options = parser.parse_args(arguments)
    for name in ("rtol", "atol", "maxiter"):
        if not (getattr(options, name) or 0) >= 0:
            parser.error(f"--{name} must be zero or positive")
    if options.restart < 1:
        parser.error("--restart must be at least 1")
    plain = argparse.Namespace(rtol=options.rtol, plot=options.plot)
    if options.matrix is None and options != parser.parse_args([], plain):
        parser.error("the built-in problem takes only --rtol and --plot; name a matrix file")
    return options


def _given(paths: dict[str, pathlib.Path | None]) -> dict[str, pathlib.Path]:
    return {role: path for role, path in paths.items() if path}


def _run(options: argparse.Namespace) -> int:
    outputs = _given({"--output": options.output, "--plot": options.plot})
    inputs = _given({"the matrix": options.matrix, "the right-hand side": options.rhs})
    destinations.require_safe(outputs, inputs)
    encode = options.output and writers.encoder_for(options.output)
    figure = options.plot and display.figure_for(options.plot)
    # The report must not end up inside a file that goes to standard output.
    is_shared = any(map(destinations.is_standard_output, outputs.values()))
    if options.matrix:
        x, info, report, diagnosis = solve.run(options)
    else:
        (info, report), diagnosis = demo.run(options.rtol), []
    # The files come first, so that they do not depend on anyone's reading the report.
    if encode:
        destinations.write(options.output, encode(x))
    if figure:
        destinations.write(options.plot, display.picture(figure, info, options.plot))
    report += [f"wrote       {path}" for path in outputs.values()]
    streams.write(sys.stderr if is_shared else sys.stdout, "\n".join([*report, *diagnosis, ""]))
    return 0 if info.converged else 1


def main(arguments: list[str] | None = None) -> int:
    try:
        options = _options(arguments)
        with jax.enable_x64(True):
            return _run(options)
    except InputError as error:
        streams.complain(str(error))
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not (isinstance(error, MemoryError) or "out of memory" in str(error).lower()):
            raise
        streams.complain("there is not enough memory for the solve; try --precond jacobi")
    return 2
