"""Progress on a terminal, and the picture of a solve."""

import contextlib
import importlib.util
import pathlib
import sys
import time
from collections.abc import Iterator
from typing import Any

import jaxcg
from jaxcg._cli.files import InputError
from jaxcg._core import checks

_REFRESH = 0.1  # seconds


@contextlib.contextmanager
def progress() -> Iterator[dict[str, Any]]:
    """Yields the solver's keywords: a bar if tqdm is there, and otherwise a plain line."""
    if not sys.stderr.isatty():
        yield {}
        return
    if importlib.util.find_spec("tqdm"):
        yield {"progress": True}
        return
    due = 0.0

    def show(step: jaxcg.Iterate) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _REFRESH
            line = f"\riteration {step.iteration}, residual_norm {step.residual_norm:.2e}"
            print(line, end="", file=sys.stderr, flush=True)

    yield {"callback": show}
    print(end="\n" if due else "", file=sys.stderr)


def figure_for(path: pathlib.Path) -> Any:
    """An empty figure, once it is known that it can be saved there. No window is opened."""
    try:
        module = checks.extra("matplotlib.figure", "plot", "--plot")
    except ImportError as error:
        raise InputError(str(error)) from error
    figure = module.Figure(figsize=(6.4, 3.8), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(
            f"{path}: --plot needs the suffix of a picture, such as .png, .svg or .pdf"
        )
    if not path.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist")
    return figure


def save_convergence(figure: Any, info: jaxcg.Info, path: pathlib.Path) -> None:
    jaxcg.plot.convergence(info, ax=figure.subplots())
    try:
        figure.savefig(path)
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path}: {error}") from error
    print(f"wrote       {path}")
