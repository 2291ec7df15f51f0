"""The built-in example: learning a plate's conductivity from its temperature."""

import importlib.util
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxcg

_SIDE, _STEPS = 64, 30


def _plate() -> jaxcg.Assembler:
    """Each cell is linked to its right and lower neighbours. The rim, numbered −1, is held cold."""
    cells = np.pad(np.arange(_SIDE**2).reshape(_SIDE, _SIDE), 1, constant_values=-1)
    i, j = np.stack([cells[:-1, :-1]] * 2), np.stack([cells[:-1, 1:], cells[1:, :-1]])
    return jaxcg.assembler(np.stack([i, j, i, j]), np.stack([i, j, j, i]), (_SIDE**2, _SIDE**2))


def _contributions(logs: Array) -> Array:
    links = jnp.stack([jnp.exp(logs)] * 2)
    return jnp.stack([links, links, -links, -links])


def run(rtol: float) -> tuple[jaxcg.Info, list[str]]:
    """The outcome of the last solve, with its history, and the lines of the report."""
    assemble, logs, optimiser = _plate(), jnp.zeros((_SIDE + 1, _SIDE + 1)), optax.adam(0.05)
    build = jaxcg.precond.amg if importlib.util.find_spec("pyamg") else jaxcg.precond.fsai
    M0: Any = build(assemble(_contributions(logs)), updatable=True)
    heat = jnp.ones(_SIDE**2)

    @jax.jit
    def step(logs: Array, carried: Any, measured: Array, assemble: Any) -> tuple[Any, ...]:
        state, M, warm = carried

        def loss(logs: Array, warm: jaxcg.WarmStart) -> tuple[Array, Any]:
            A = assemble(_contributions(logs))
            kept, cap = M.update(A, drift=0.25), 20 * _SIDE
            u, info = jaxcg.cg(
                A, heat, M=kept, warm_start=warm, rtol=rtol, history=True, maxiter=cap
            )
            return jnp.mean((u - measured) ** 2), (u, info, kept)

        with_slope = jax.value_and_grad(loss, (0, 1), has_aux=True)
        (misfit, (u, info, M)), (gradient, warm) = with_slope(logs, warm)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(logs, updates), (state, M, warm), misfit, gradient.sum(), u, info

    carried = optimiser.init(logs), M0, jaxcg.WarmStart(heat)
    wave = jnp.sin(jnp.linspace(0, 2 * np.pi, _SIDE + 1))
    measured = step(jnp.outer(wave, wave), carried, 0 * heat, assemble)[4]
    given = carried, measured, assemble
    _, _, first, slope, _, cold = step(logs, *given)
    difference = float(step(logs + 1e-3, *given)[2] - step(logs - 1e-3, *given)[2]) / 2e-3
    start = time.perf_counter()
    for _ in range(_STEPS):
        logs, carried, misfit, _, _, info = jax.block_until_ready(step(logs, carried, *given[1:]))
    seconds = (time.perf_counter() - start) / _STEPS
    return info, [
        f"problem     fit the conductivity of a {_SIDE} x {_SIDE} plate to its temperature",
        f"precond     {M0}, updated once an entry has drifted 25%",
        f"misfit      {first:.4g} at first, {misfit:.4g} after {_STEPS} steps of Adam",
        f"last solve  {info.message}",
        f"            It started from the last ones. From zero, one took {cold.iterations}.",
        f"time        {seconds * 1e3:.0f} ms a step on {jax.default_backend()}, once compiled",
        f"slope       {slope:.6f} by jax.grad through the solve",
        f"            {difference:.6f} by finite differences",
    ]
