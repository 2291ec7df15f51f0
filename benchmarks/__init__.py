"""Timings against peers. Run a module with `python -m benchmarks.<name>` on an idle machine."""

import jax

jax.config.update("jax_enable_x64", True)
