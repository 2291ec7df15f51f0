"""`precondition=`: an `M` that follows the Jacobian or the Hessian from point to point."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass
from jaxcg._operators.convert import Product, apply
from jaxcg.precond._update import Updatable

Builder = Callable[[PyTree], Any]


def builder_for(precondition: Any, M: Any, function: Callable[[PyTree], PyTree]) -> Builder | None:
    """Return a function from x to the M there, for the Jacobian of `function`."""
    if precondition is None:
        return None
    if M is not None:
        raise TypeError("Pass `M` or `precondition`; got both.")
    if not callable(precondition):
        raise TypeError(
            "`precondition` must be a function of x, or an updatable preconditioner; got "
            f"{type(precondition).__name__}."
        )
    if not isinstance(getattr(precondition, "matrix", precondition), Updatable):
        return precondition

    def updated(x: PyTree) -> Any:
        """Far from a solution the matrix may not be definite. Then the given M must serve."""
        new = precondition.update(function, x)
        has_failed = getattr(new, "matrix", new)._has_failed()
        is_alike = len({jax.tree.structure(v) for v in (new, precondition)}) == 1
        if not is_traced(has_failed) or not is_alike:
            return new
        return jax.tree.map(
            lambda old, v: v if v is old else jnp.where(has_failed, old, v), precondition, new
        )

    return updated


@pytree_dataclass
class Current:
    """Stands for the M of a method, which is built anew as a minimisation goes on."""

    M: Product | None = None

    def __call__(self, v: PyTree) -> PyTree:
        return apply(self.M, v)


def with_current(method: Any, M: Product) -> Any:
    def is_current(node: Any) -> bool:
        return isinstance(node, Current)

    return jax.tree.map(lambda v: Current(M) if is_current(v) else v, method, is_leaf=is_current)
