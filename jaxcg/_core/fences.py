"""Keeps sums and matrix products clear of a miscompilation in JAX 0.10.2 on a CPU.

XLA hands a large sum of products to YNNPACK together with the arithmetic that follows it, and gets
wrong numbers back if one factor is shared by a batch. A softmax's Gauss–Newton product under `vmap`
is such a sum. Rounding the sum to its own precision changes no number, and ends that fusion.
"""

import functools
from typing import Any

import jax
import jaxlib
import numpy as np
from jax import Array, lax
from jax.extend import core

_SUMS = "reduce_sum", "dot_general"
_CALLS = "jit", "remat2", "custom_jvp_call", "custom_vjp_call", "scan", "while", "cond"


def _needs_fence(dtype: Any) -> bool:
    is_affected = jaxlib.__version__ == "0.10.2" and jax.default_backend() == "cpu"
    return is_affected and dtype in (np.float32, np.float64)


def _own_precision(dtype: Any) -> dict[str, int]:
    return {"exponent_bits": np.finfo(dtype).nexp, "mantissa_bits": np.finfo(dtype).nmant}


def fenced(sums: Array) -> Array:
    if not _needs_fence(sums.dtype):
        return sums
    return lax.reduce_precision(sums, **_own_precision(sums.dtype))


def fenced_program(program: Any) -> Any:
    """The closed jaxpr with a fence after each sum and matrix product, at any depth."""

    @functools.cache  # a function that is called twice is still lowered once
    def of_program(program: Any) -> Any:
        jaxpr = getattr(program, "jaxpr", program)
        equations = [new for old in jaxpr.eqns for new in of_equation(old)]
        if list(map(id, equations)) == list(map(id, jaxpr.eqns)):
            return program
        new = jaxpr.replace(eqns=equations)
        return new if program is jaxpr else program.replace(jaxpr=new)

    def of_parameter(value: Any) -> Any:
        if type(value) is tuple and value and isinstance(value[0], core.ClosedJaxpr):
            return tuple(map(of_program, value))
        return of_program(value) if isinstance(value, core.Jaxpr | core.ClosedJaxpr) else value

    def of_equation(equation: Any) -> list[Any]:
        if equation.primitive.name in _CALLS:
            parameters = {name: of_parameter(v) for name, v in equation.params.items()}
            is_same = all(v is equation.params[name] for name, v in parameters.items())
            return [equation if is_same else equation.replace(params=parameters)]
        kind = equation.outvars[0].aval if equation.primitive.name in _SUMS else None
        if kind is None or not _needs_fence(kind.dtype):
            return [equation]
        bare, fence = [core.Var(kind)], dict(primitive=lax.reduce_precision_p)
        return [
            equation.replace(outvars=bare),
            equation.replace(invars=bare, params=_own_precision(kind.dtype), **fence),
        ]

    return of_program(program) if _needs_fence(np.float32) else program
