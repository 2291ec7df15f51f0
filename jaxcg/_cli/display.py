"""Progress on a terminal, and the picture of a solve."""

import contextlib
import importlib.util
import io
import pathlib
import sys
import time
from collections.abc import Iterator
from typing import Any

import jaxcg
from jaxcg._cli.errors import InputError
from jaxcg._core import checks

_REFRESH = 0.1  # seconds


@contextlib.contextmanager
def progress() -> Iterator[dict[str, Any]]:
    """Yields the solver's keywords: a bar if tqdm is there, and otherwise a plain line."""
    if not (sys.stderr and sys.stderr.isatty()):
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
    """An empty figure, once it is known that the suffix names a format. No window is opened."""
    try:
        module = checks.extra("matplotlib.figure", "plot", "--plot")
    except ImportError as error:
        raise InputError(str(error)) from error
    figure = module.Figure(figsize=(6.4, 3.8), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(
            f"{path}: --plot needs the suffix of a picture, such as .png, .svg or .pdf"
        )
    return figure


def picture(figure: Any, info: jaxcg.Info, path: pathlib.Path) -> bytes:
    """The convergence, in the format of the path's suffix."""
    file = io.BytesIO()
    try:
        jaxcg.plot.convergence(info, ax=figure.subplots())
        figure.savefig(file, format=path.suffix[1:].lower())
    except (OSError, RuntimeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: cannot draw it: {error}") from error
    return file.getvalue()
