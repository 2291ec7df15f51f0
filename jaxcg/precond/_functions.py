"""From a function and a point to the sparse matrix that a preconditioner is built from."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._core import devices, flat
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass
from jaxcg._operators import convert, jacobian
from jaxcg._operators.function import Function
from jaxcg._operators.jacobian import Jacobian
from jaxcg._sparse.convert import is_sparse_matrix
from jaxcg._sparse.operator import SparseOperator


@pytree_dataclass
class Linearisation:
    """What a preconditioner keeps of a function, so that an update can take another."""

    plan: Jacobian
    point: PyTree

    def matrix_of(self, A: Any, b: PyTree) -> SparseOperator:
        system = convert.square_system(A, self.point if b is None else b)
        return self.plan._of(*_on_vectors(*system))


def is_function(A: Any) -> bool:
    return not is_sparse_matrix(A) and not isinstance(convert.matrix_or_product("A", A), Matrix)


def _on_vectors(A: Any, b: PyTree) -> tuple[Function, Array]:
    """Without derivatives, which a preconditioner never passes on."""
    found = jacobian.on_vectors(A, b)
    return jax.tree.map(lambda v: lax.stop_gradient(v) if is_traced(v) else v, found)


def linearised(A: Any, b: PyTree, pattern: Any = None) -> tuple[SparseOperator, Linearisation]:
    """Return the Jacobian of the function at b, and what an update needs."""
    A, b = convert.square_system(A, convert.example_vector(A, b))
    function, point = _on_vectors(A, b)
    plan = jacobian.planned(function, point, pattern)
    kept = jax.tree.map(jnp.copy, lax.stop_gradient(b))  # so that M can be donated
    return jacobian.checked(plan, function, point), Linearisation(plan, kept)


def if_sparse(A: Any, b: PyTree) -> tuple[SparseOperator, Linearisation] | None:
    """`linearised`, or `None` unless A is a function with a sparse Jacobian, on one device."""
    if not is_function(A):
        return None
    function, b = convert.square_system(A, convert.example_vector(A, b))
    is_local = not devices.in_shard_map() and not devices.is_spread((function, b))
    if not is_local or not isinstance(flat.length(b), int):
        return None
    # The Jacobian may be dense, or the function may hold a callback, which has no derivative.
    with contextlib.suppress(ValueError, TypeError, NotImplementedError):
        return linearised(function, b)
    return None


def of_function(build: Callable[..., Any], A: Any, b: PyTree, keeps_plan: bool) -> Any:
    """Return what `build` makes of the function's Jacobian at b."""
    matrix, linearisation = linearised(A, b)
    return with_plan(build(matrix), linearisation if keeps_plan else None)


def with_plan(M: Any, linearisation: Linearisation | None) -> Any:
    return dataclasses.replace(M, _linearisation=linearisation)
