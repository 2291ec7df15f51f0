"""Interleaved timing and Markdown tables."""

import argparse
import importlib
import os
import pathlib
import platform
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import scipy.io

_SHORTEST_SAMPLE = 0.03  # seconds; quicker calls are repeated


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    return sum(timed(call)[1] for _ in range(repeats)) / repeats


def race(calls: dict[str, Callable[[], Any]], rounds: int = 9) -> dict[str, float]:
    """The median seconds of each call, taking turns, after a first call that compiles."""
    repeats = {}
    for name, call in calls.items():
        first = seconds(call)
        repeats[name] = 1 if first > 5 else int(np.ceil(_SHORTEST_SAMPLE / seconds(call)))
    samples = [[seconds(calls[name], repeats[name]) for name in calls] for _ in range(rounds)]
    return dict(zip(calls, np.median(samples, axis=0).tolist(), strict=True))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def row(*cells: Any) -> None:
    texts = [_figure(cell) if isinstance(cell, float) else str(cell) for cell in cells]
    print("| " + " | ".join(texts) + " |", flush=True)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(title: str, *columns: str) -> None:
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"\n{title} (JAX {jax.__version__} on {jax.default_backend()}, {machine})\n")
    row(*columns)
    row(*["---"] * len(columns))


def imported(path: pathlib.Path) -> Any:
    """A file of problems, which may import its neighbours."""
    sys.path.append(str(path.parent))
    return importlib.import_module(path.stem)


def matrix_folder(description: str | None) -> pathlib.Path | None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("matrices", nargs="?", type=pathlib.Path, help="a folder of .mtx.gz files")
    return parser.parse_args().matrices


def symmetric_matrices(folder: pathlib.Path | None) -> dict[str, Any]:
    paths = sorted(folder.glob("*.mtx*")) if folder else []
    return {
        path.name.split(".")[0]: scipy.io.mmread(path).tocsr()
        for path in paths
        if scipy.io.mminfo(path)[5] == "symmetric"
    }
