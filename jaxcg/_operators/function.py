"""A user's function as a pytree: its program is the structure, its closure the leaves.

Keying `jit` on the function object would recompile for each new closure, and would go on using old
values after a variable that the function reads has changed. So the function is traced at every
call, and two functions share a compilation when their programs are the same.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._core import checks, devices, precision, programs
from jaxcg._core.fences import fenced_program
from jaxcg._core.fingerprints import fingerprint
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static


class _Program:
    """A jaxpr without constants that compares by content."""

    def __init__(self, jaxpr: Any, output: PyTree) -> None:
        self.jaxpr = jaxpr
        self.output = output
        self._key = fingerprint(jaxpr), jax.tree.structure(output)
        self._hash = hash(self._key)

    @functools.cached_property
    def fenced(self) -> Any:
        return fenced_program(self.jaxpr)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


@pytree_dataclass
class Function:
    closure: list[Any]
    program: _Program = static()

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes that the function returns."""
        return self.program.output

    def like(self, other: "Function") -> "Function":
        """With the other's structure, if their programs differ at most in derivative rules."""
        own, theirs = (fingerprint(v.program.jaxpr, False) for v in (self, other))
        return Function(self.closure, other.program) if own == theirs else self

    def holds(self, *features: programs.Feature) -> bool:
        """Whether its program uses any of these, at any depth."""
        return programs.holds(self.program.jaxpr, *features)

    def __call__(self, argument: PyTree) -> PyTree:
        """Call it in the dtypes that it was traced with."""
        return self._evaluated(self.program.fenced, argument)

    def unfenced(self, argument: PyTree) -> PyTree:
        """Call it just as the user wrote it, without what `fences.py` adds."""
        return self._evaluated(self.program.jaxpr, argument)

    def _evaluated(self, jaxpr: Any, argument: PyTree) -> PyTree:
        expected = jaxpr.in_avals[len(self.closure) :]
        leaves = precision.cast_like(jax.tree.leaves(argument), list(expected))
        results = programs.evaluated(jaxpr, jaxpr.consts, *self.closure, *leaves)
        return jax.tree.unflatten(jax.tree.structure(self.output), results)


def _not_traceable(name: str) -> TypeError:
    hint = (
        "In place of a SciPy LinearOperator pass its matrix. `cg` also takes a product that is "
        "wrapped in `jax.pure_callback`."
        if name in ("A", "M", "low_precision")
        else "Floats and arrays among its further arguments are traced too."
    )
    return TypeError(
        f"`{name}` must be traceable by JAX; it asked for the value of an argument. Write it with "
        f"jax.numpy and `jnp.where`. {hint}"
    )


def trace(name: str, function: Callable[[PyTree], PyTree], example: PyTree) -> Function:
    def checked(argument: PyTree) -> PyTree:
        with devices.reducing_over(None):
            return checks.vector(f"{name}(x)", function(argument))

    try:
        closed, output = jax.make_jaxpr(checked, return_shape=True)(example)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise _not_traceable(name) from error
    except (TypeError, ValueError) as error:
        if "not DynamicJaxprTracer" in str(error):  # from compiled code, such as SciPy's `splu`
            raise _not_traceable(name) from error
        error.add_note(f"It came from the function `{name}` on {checks.describe(example)}.")
        raise

    def with_closure_as_argument(closure: list[Any], leaves: list[Any]) -> list[Any]:
        return programs.evaluated(closed, closure, *leaves)

    closure = list(closed.consts)
    jaxpr = jax.make_jaxpr(with_closure_as_argument)(closure, jax.tree.leaves(example))
    return Function(closure, _Program(jaxpr, output))
