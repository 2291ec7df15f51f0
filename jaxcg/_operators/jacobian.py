"""`jaxcg.jacobian`: the sparse Jacobian of a function, from one product for each colour.

With S the matrix whose column c has ones at the unknowns of colour c, entry (i, j) of the Jacobian
J is entry (i, colour of j) of J S (Curtis, Powell and Reid, 1974).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcg._core import checks, devices, flat, precision, programs
from jaxcg._core.kernels import take_counted, unfused
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._operators import convert
from jaxcg._operators.function import Function, trace
from jaxcg._operators.linearised import linearised
from jaxcg._operators.sparsity import search
from jaxcg._operators.sparsity.colouring import colours_of
from jaxcg._sparse.convert import is_sparse_matrix, sparse, to_scipy
from jaxcg._sparse.layouts import choice
from jaxcg._sparse.operator import SparseOperator, on_device
from jaxcg._sparse.pattern import Pattern

_COLOURS_AT_ONCE = 16  # each holds all the intermediate arrays of a product
_ANYWHERE = "An index that is traced, or that depends on `x`, may point anywhere."
_HINTS = {
    **dict.fromkeys(["gather", "scatter", "dynamic_"], _ANYWHERE),
    "dot_general": "The zeros of a dense array count too, as they do inside `jax.image.resize`.",
    "while": "A `fori_loop` is followed step by step only if its bounds are Python integers.",
}
_SPLIT = (
    "For a sparse Jacobian, `x` and `f(x)` must be whole on each device; got one that is split. "
    "Gather it, or assemble the matrix with `jaxcg.assembler(..., sharding=...)`."
)


@pytree_dataclass
class Jacobian:
    """A pytree that gives a function's Jacobian as a `SparseOperator`. `jaxcg.jacobian` makes one.

    Attributes:
        shape: That of the matrices: the sizes of the function's result and of its argument.
        colours: How many products a call takes.
    """

    _empty: SparseOperator  # the pattern and its layout, without values
    _colour_of_unknown: Array
    _source_of_slot: Array  # among the raveled products, counted from 1
    colours: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self._empty.shape

    def __call__(self, f: Callable[[PyTree], PyTree], x: PyTree) -> SparseOperator:
        """The Jacobian of `f` at `x`, over the raveled leaves. It is differentiable, in `x` and in
        whatever `f` closes over. `f` must have no entry outside the planned pattern, which only a
        call outside `jit` can check."""
        return checked(self, *on_vectors(f, x))

    def _of(self, function: Function, point: Array) -> SparseOperator:
        if (found := (function.output.size, point.size)) != self.shape:
            raise ValueError(
                f"`f` and `x` must have the sizes that this was planned for, {self.shape}; got "
                f"{found}. Call `jaxcg.jacobian` again."
            )
        # Only the values are taken from the compiled call, so a concrete pattern stays concrete.
        contents = self._contents(function, point)
        return dataclasses.replace(self._empty, _layout=self._empty._layout.holding(contents))

    @jax.jit
    def _contents(self, function: Function, point: Array) -> Any:
        # XLA would otherwise evaluate the whole function again for each entry that is read.
        products = unfused(_products, function, point, self._colour_of_unknown, self._colours())
        products = products.ravel() if products.size else jnp.zeros(1, products.dtype)
        return self._empty._layout.split(take_counted(products, self._source_of_slot))

    def _colours(self) -> np.ndarray:
        """In batches of one size, for which a few that no unknown has are added."""
        batches = -(-self.colours // _COLOURS_AT_ONCE)
        return np.arange(-(-self.colours // batches) * batches, dtype=np.int32).reshape(batches, -1)

    def __repr__(self) -> str:
        return f"Jacobian(shape={self.shape}, colours={self.colours})"


def on_vectors(f: Callable[[PyTree], PyTree], x: PyTree) -> tuple[Function, Array]:
    """Return `f` as a function of one vector, and `x` as that vector."""
    if not callable(f):
        raise TypeError(f"`f` must be a function of `x`; got {type(f).__name__}.")
    x = convert.as_floats(checks.vector("x", checks.listed_numbers_as_array(x)))
    if any(any(devices.spec(leaf)) for leaf in jax.tree.leaves(x)):
        raise TypeError(_SPLIT)

    def of_vector(vector: Array) -> Array:
        return flat.flatten(convert.as_floats(checks.vector("f(x)", f(flat.unflatten(vector, x)))))

    point = flat.flatten(x)
    function = trace("f", of_vector, point)
    if any(devices.spec(function.output)):
        raise TypeError(_SPLIT)
    return function, devices.vary(point, devices.varying(function.output))


def _pushed(function: Function, point: Array, v: Array) -> Array:
    if function.holds("reverse rule"):
        return linearised(function, point, is_reverse_only=True)[1](v)
    return jax.jvp(function, (point,), (v,))[1]


def _products(function: Function, point: Array, colour_of_unknown: Array, batches: Array) -> Array:
    @jax.vmap
    def of_batch(colour: Array) -> Array:
        return _pushed(function, point, precision.cast_like(colour_of_unknown == colour, point))

    return of_batch(batches[0]) if len(batches) == 1 else lax.map(of_batch, batches)


def _searched(function: Function, point: Array) -> Any:
    found = search.pattern_of(lambda x, v: _pushed(function, x, v), point)
    if found is None:
        return scipy.sparse.csr_array((function.output.size, point.size), dtype=bool)
    if found.matrix is None:
        hint = next((v for name, v in _HINTS.items() if found.cause.startswith(f"`{name}")), "")
        raise ValueError(
            f"The pattern of the Jacobian of `f` is dense, because of {found.cause}. Leave that "
            f"term out of the function that you pass here, or give the `pattern`. {hint}".rstrip()
        )
    return found.matrix


def _given(pattern: Any, shape: tuple[int, int]) -> Any:
    if is_traced(pattern):
        raise TypeError("`pattern` must be concrete. Call `jaxcg.jacobian` outside `jit`.")
    if not scipy.sparse.issparse(pattern):
        is_sparse = is_sparse_matrix(pattern) or isinstance(pattern, SparseOperator)
        pattern = to_scipy(sparse(pattern)) if is_sparse else checks.array("pattern", pattern)
    if pattern.shape != shape:
        raise ValueError(f"`pattern` must have the Jacobian's shape, {shape}; got {pattern.shape}.")
    return scipy.sparse.csr_array(pattern, copy=True)


def planned(function: Function, point: Array, pattern: Any = None) -> Jacobian:
    """Return the plan, unchecked, for what `on_vectors` returned."""
    shape = function.output.size, point.size
    matrix = _searched(function, point) if pattern is None else _given(pattern, shape)
    matrix.sum_duplicates()
    found = Pattern(shape, matrix.indptr, matrix.indices)
    colours = colours_of(found)
    count = int(colours.max(initial=0)) + 1
    if count * shape[0] >= 2**31:
        raise ValueError(f"The Jacobian of `f` is too dense: it needs {count:,} products.")
    layout, slots = choice.planned(found)
    sources = np.zeros(layout.slot_count, np.int32)
    sources[slots] = colours[found.indices] * np.int32(shape[0]) + found.rows() + 1
    with programs.outside_traces():
        arrays = jax.device_put((colours, sources))
    return Jacobian(on_device(found, slots, layout), arrays[0], arrays[1], count)


@jax.jit
def _misfit(J: SparseOperator, function: Function, point: Array, v: Array) -> tuple[Array, Array]:
    """Return the error of J v in each row, and what rounding allows there."""
    sizes = J.with_values(abs(J.values)) @ abs(v)
    sizes = jnp.where(jnp.isfinite(sizes), sizes, 0)
    eps = precision.epsilon((point, function.output))
    expected = _pushed(function, point, v)
    error = abs(precision.cast(J @ v, expected.dtype) - expected)
    return error, eps**0.5 * sizes + 100 * eps * jnp.median(sizes)


def checked(plan: Jacobian, function: Function, point: Array) -> SparseOperator:
    """Return the Jacobian at the point, after one random product if the entries are concrete."""
    if is_traced((function, point)) or 0 in plan.shape:
        return plan._of(function, point)
    parts = np.random.default_rng(0).uniform(1, 2, (2, plan.shape[1]))
    v = (parts[0] + 1j * parts[1] if point.dtype.kind == "c" else parts[0]).astype(point.dtype)
    with programs.outside_traces():
        J = plan._of(function, point)
        error, allowed = jax.device_get(_misfit(J, function, point, v))
    if (error > allowed).any():
        raise ValueError(
            f"The Jacobian on this pattern disagrees with a product by `f`, in row "
            f"{np.argmax(error > allowed)}. A given `pattern` must hold every entry, `f` must use "
            "the indices that it was planned with, and a complex `f` must be holomorphic."
        )
    return J


def jacobian(f: Callable[[PyTree], PyTree], x: PyTree, pattern: Any = None) -> Jacobian:
    """Plan the sparse Jacobian of a function: find its pattern, and colour its columns.

    Call this once, outside `jit`, and pass the result in. `plan(f, x)` then gives a
    `SparseOperator` over the raveled leaves, under `jit`, `vmap` and derivatives, by one product
    for each colour. There `f` may close over other values, but must use the same indices. A Hessian
    is the Jacobian of `jax.grad(f)`.

    The pattern is read from the program of `f`, so an entry stays in it even if it is zero at `x`.

    Args:
        f: A function from a pytree of arrays to another.
        x: An argument of `f`. The result is checked there against one random product.
        pattern: A sparse matrix, whose stored entries are the pattern, or an array that is not zero
            at them. It spares the search.

    Raises:
        ValueError: If the Jacobian is dense. The message names the operation that makes it so.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> plan = jaxcg.jacobian(lambda u: jnp.diff(u**2), jnp.zeros(3))
        >>> plan.colours, plan(lambda u: jnp.diff(u**2), jnp.arange(3.0)).todense().tolist()
        (2, [[0.0, 2.0, 0.0], [0.0, -2.0, 4.0]])
    """
    function, point = on_vectors(f, x)
    plan = planned(function, point, pattern)
    checked(plan, function, point)
    return plan
