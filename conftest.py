"""Settings for the tests and for the examples in the docs."""

import gc
import os
import pathlib
from collections.abc import Iterator

# Read as NumPy loads. Idle BLAS threads spin, on the core that the other worker needs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "agg")
# Several test processes share an accelerator.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_default_matmul_precision", "highest")  # for the tests' own products
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_num_cpu_devices", 4)
# Tracing makes millions of objects that stay in JAX's caches, where a collection finds nothing.
gc.set_threshold(200_000, 20, 100)

_MAPS = pathlib.Path("/proc/self/maps")
_MOST_MAPS = 35_000  # of the 65,530 that Linux allows by default
# On nested loops these take a third of an unoptimised compilation.
_LOOP_PASSES = (
    "while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator,"
    "while-loop-constant-sinking,small-while-loop-hoisting"
)
# These compile next to nothing, so `--essential` takes them whole.
_CHEAP = {"test_arguments.py", "test_public_interface.py", "test_readers.py", "test_writing.py"}


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--essential",
        action="store_true",
        help="run only a case of each test marked `essential`, and the files that compile little",
    )
    parser.addoption("--others", action="store_true", help="run all but the `--essential` cases")
    parser.addoption(
        "--contract-values",
        action="store_true",
        help="run each cell of tests/contract and compare its values, where most are only traced",
    )
    parser.addoption(
        "--unoptimised",
        action="store_true",
        help="compile quickly, into programs that are not quite those that users run",
    )


def pytest_configure(config: pytest.Config) -> None:
    if not config.getoption("--unoptimised"):
        return
    flags = f"--xla_cpu_parallel_codegen_split_count=1 --xla_disable_hlo_passes={_LOOP_PASSES}"
    if jax.__version__.startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
    jax.config.update("jax_disable_most_optimizations", True)


def _essential(items: list[pytest.Item]) -> Iterator[pytest.Item]:
    """Of a marked test, the first case whose id holds each of the marker's words, or the first."""
    seen = set()
    for item in items:
        if item.path.name in _CHEAP or item.path.name == "README.md":
            yield item
        elif marker := item.get_closest_marker("essential"):
            test, _, case = item.nodeid.partition("[")
            wanted = {(test, word) for word in marker.args or [""] if word in case} - seen
            if wanted:
                seen |= wanted
                yield item


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    if config.getoption("--essential") or config.getoption("--others"):
        essential, wanted = set(_essential(items)), config.getoption("--essential")
        config.hook.pytest_deselected(items=[v for v in items if (v in essential) != wanted])
        items[:] = [item for item in items if (item in essential) == wanted]


def pytest_collection_finish() -> None:
    gc.freeze()


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter) -> None:
    device = jax.devices()[0]
    terminalreporter.line(f"JAX {jax.__version__} on {device.platform} ({device.device_kind})")


@pytest.fixture(autouse=True)
def strict_jax(request: pytest.FixtureRequest) -> Iterator[None]:
    """Examples run under JAX's defaults, and tests in float64 with JAX's checks on."""
    is_example = isinstance(request.node, pytest.DoctestItem)
    strict = not (is_example or request.node.get_closest_marker("defaults"))
    jax.config.update("jax_enable_x64", strict)
    jax.config.update("jax_numpy_dtype_promotion", "strict" if strict else "standard")
    jax.config.update("jax_numpy_rank_promotion", "raise" if strict else "allow")
    jax.config.update("jax_debug_nans", strict and not request.node.get_closest_marker("nans"))
    yield


@pytest.fixture(autouse=True, scope="module")
def share_programs() -> Iterator[None]:
    """Files share their compiled programs, until those would exhaust the process's memory maps."""
    yield
    if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()
        gc.unfreeze()
    gc.collect()
    gc.freeze()
