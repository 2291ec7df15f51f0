"""Settings for the tests and for the examples in the docs."""

import os
from collections.abc import Iterator

import jax
import pytest

# The suite's time goes on compiling programs that then run for microseconds.
_QUICK_COMPILATION = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    _QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILATION)
os.environ.setdefault("MPLBACKEND", "agg")
# Several test processes share an accelerator.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_default_matmul_precision", "highest")  # for the tests' own products
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 4)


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
def release_programs() -> Iterator[None]:
    """Thousands of live programs would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
