"""Reads and runs JAX's traced programs, and holds its less public names, which may change.

Primitives are found by tracing an example, and not by their spelling. Whatever is missing has a
fallback that costs only time. tests/core/test_programs.py tests each use.
"""

import functools
import importlib
import re
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

Feature = Literal["forward rule", "reverse rule", "loop", "call", "matrix product"]
RULES: tuple[Feature, ...] = ("forward rule", "reverse rule")
# If one of these is renamed, JAX refuses a nonlinear operator in its own words.
CURVED = re.compile(
    r"abs|a?(sin|cos|tan)h?|atan2|(cb|sq|rsq)rt|square|(integer_)?pow|exp.*|log.*|erf.*|lgamma|"
    r"(cum|reduce_)?(max|min|prod)|clamp|sort|sign|ceil|floor|round|rem|[lg][te]"
)
PRODUCTS = ("mul", "dot_general", "conv_general_dilated")
QUOTIENT = "div"
# If one of these is renamed, `unrolled` leaves it whole.
_ENTRYWISE = re.compile(
    r"add|sub|mul|div|neg|abs|square|(integer_)?pow|r?sqrt|exp|log|sin|cos|max|min|select_n|"
    r"convert_element_type|eq|ne|[lg][te]"
)
_LONGEST_UNROLLED = 16


def evaluated(jaxpr: Any, constants: Any, *arguments: Any) -> list[Any]:
    """The results of a jaxpr, whose own constants are given."""
    return jax.core.eval_jaxpr(getattr(jaxpr, "jaxpr", jaxpr), constants, *arguments)


def unrolled(jaxpr: Any, *arguments: Any) -> list[Any]:
    """`evaluated`, with short vectors taken apart into numbers.

    Under `vmap`, XLA stores a sum over a short axis and is slow at it. It fuses these additions.
    """
    closed = jaxpr if isinstance(jaxpr, core.ClosedJaxpr) else core.ClosedJaxpr(jaxpr, ())
    values = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    values |= zip(closed.jaxpr.invars, arguments, strict=True)

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in closed.jaxpr.eqns:
        results = _unrolled_equation(closed.jaxpr, equation, list(map(read, equation.invars)))
        values |= zip(equation.outvars, results, strict=True)
    return list(map(read, closed.jaxpr.outvars))


def _unrolled_equation(jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
    """A list stands for the vector of its numbers."""
    if is_kind(equation, "call"):
        return unrolled(*inner_programs(equation), *operands)
    name, shapes = equation.primitive.name, {v.aval.shape for v in equation.invars} - {()}
    length = max(shapes)[0] if len(shapes) == 1 and len(max(shapes)) == 1 else 0
    if 1 < length <= _LONGEST_UNROLLED:
        terms = [
            [v[k] if type(v) is list or np.ndim(v) else v for v in operands] for k in range(length)
        ]
        if _ENTRYWISE.fullmatch(name):
            return [[equation.primitive.bind(*term, **equation.params) for term in terms]]
        result = equation.outvars[0].aval
        is_plain = result.shape == () and {v.aval.dtype for v in equation.invars} == {result.dtype}
        if is_plain and name in ("reduce_sum", "dot_general"):
            return [functools.reduce(lax.add, (functools.reduce(lax.mul, v) for v in terms))]
    return evaluated_alone(
        jaxpr, equation, [jnp.stack(x) if type(x) is list else x for x in operands]
    )


def evaluated_alone(jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
    """The results of one equation of a jaxpr."""
    inputs = {v: x for v, x in zip(equation.invars, operands, strict=True) if type(v) is core.Var}
    parts = dict(constvars=(), invars=list(inputs), outvars=equation.outvars, eqns=[equation])
    return evaluated(jaxpr.replace(**parts), (), *inputs.values())


def scan_operands(equation: Any) -> tuple[int, int]:
    """Return where a `scan`'s carry starts among its operands, and where it ends."""
    given = equation.params
    if "ft_in" in given:  # as in JAX 0.12
        constants, carried, _ = map(len, given["ft_in"].unpack())
    else:
        constants, carried = given["num_consts"], given["num_carry"]
    return constants, constants + carried


def outside_traces() -> Any:
    """A context in which JAX computes at once, even under `jit`."""
    return getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)()


def known_value(array: Any) -> Any:
    """Inside `jit`, JAX wraps even a constant from the host in a tracer. This unwraps it."""
    constant = array.get_const() if hasattr(array, "get_const") else None
    return array if constant is None or constant is array else known_value(constant)


def with_attributes(function: Callable[..., Any], **attributes: str) -> Callable[..., Any]:
    """The function as one call that carries these hints to XLA."""
    try:
        module = importlib.import_module("jax.experimental.scheduling_groups")
        return module.xla_metadata_call(function, **attributes)
    except (ImportError, AttributeError):
        return function


def marked(results: Any, **attributes: str) -> Any:
    """The results of an operation, which carries these hints to XLA."""
    try:
        mark = importlib.import_module("jax.experimental.xla_metadata").set_xla_metadata
    except (ImportError, AttributeError):
        return results
    return mark(results, **attributes)


def on_each_cpu(check: Callable[..., object], *arguments: Any) -> Any:
    """Have every device call `check`, whatever the mesh. Return false, or `None` if JAX cannot."""
    try:
        wrap = importlib.import_module("jax.experimental.buffer_callback").buffer_callback
    except (ImportError, AttributeError):
        return None
    flag = jax.ShapeDtypeStruct((), np.bool_)
    return wrap(_in_place(check), flag, vmap_method="broadcast_all")(*arguments)


@functools.cache
def _in_place(check: Callable[..., object]) -> Callable[..., None]:
    def call(context: Any, result: Any, *buffers: Any) -> None:
        np.asarray(result)[...] = False
        check(*jax.tree.map(lambda buffer: np.asarray(buffer).copy(), buffers))

    return call


@functools.cache
def name_of(feature: Feature) -> str:
    forward, reverse = jax.custom_jvp(lambda v: v), jax.custom_vjp(lambda v: v)
    forward.defjvp(lambda primals, tangents: (*primals, *tangents))
    reverse.defvjp(lambda v: (v, None), lambda _, pull: (pull,))
    examples: dict[Feature, Callable[[Any], Any]] = {
        "forward rule": forward,
        "reverse rule": reverse,
        "loop": lambda v: lax.while_loop(lambda v: v[0] < 1, lax.exp, v),
        "call": jax.jit(lambda v: lax.exp(v)),
        "matrix product": lambda v: lax.dot(v, v),
    }
    return jax.make_jaxpr(examples[feature])(np.ones(2, np.float32)).eqns[-1].primitive.name


def is_kind(equation: Any, *features: Feature) -> bool:
    return equation.primitive.name in map(name_of, features)


def inner_programs(equation: Any) -> list[Any]:
    values = jax.tree.leaves(list(equation.params.values()))
    return [value for value in values if isinstance(value, core.Jaxpr | core.ClosedJaxpr)]


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from _equations(inner)


def holds(jaxpr: Any, *features: Feature) -> bool:
    """Whether the program uses any of these, at any depth."""
    return any(is_kind(equation, *features) for equation in _equations(jaxpr))


def dependents(
    jaxpr: Any, given: list[bool], visit: Callable[[str, list[bool], dict[str, Any]], None]
) -> list[bool]:
    """Which results surely depend on the marked inputs. Loops and callbacks are taken on trust.

    `visit` gets the name, the operands' marks and the parameters of each primitive on the way.
    """
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    marked = {variable for variable, mark in zip(jaxpr.invars, given, strict=True) if mark}

    def marks(atoms: list[Any]) -> list[bool]:
        return [not isinstance(atom, core.Literal) and atom in marked for atom in atoms]

    for equation in jaxpr.eqns:
        inputs, inner = marks(equation.invars), inner_programs(equation)
        if not any(inputs):
            continue
        visit(equation.primitive.name, inputs, equation.params)
        # A loop or branch with several results may hold primals beside their tangents.
        outputs = [len(equation.outvars) == 1 or not inner] * len(equation.outvars)
        if len(inner) == 1 and is_kind(equation, "call", *RULES):
            outputs = dependents(inner[0], inputs, visit)
        marked.update(v for v, mark in zip(equation.outvars, outputs, strict=True) if mark)
    return marks(jaxpr.outvars)
