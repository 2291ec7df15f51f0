"""The matrix of a function on pairs of points, computed a block of rows at a time."""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import checks, devices, hosts, powers, precision, programs, rows, trees
from jaxcg._core.flat import matmul
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static
from jaxcg._core.tangents import jvp_of_moving
from jaxcg._operators.function import Function, trace
from jaxcg._sparse.sharded import padding
from jaxcg._sparse.sharded.operator import checked_sharding

_MEMORY = 5 * 2**28  # bytes. A stored product is several times as quick
_BLOCK_BYTES = 2**23  # a larger block is no quicker
_TEMPORARIES = 16  # arrays like a block that its derivative may need


@pytree_dataclass
class KernelOperator(Matrix):
    """A kernel matrix as a pytree. Make one with `jaxcg.kernel`.

    Attributes:
        shape, dtype: As for an array.
        points, others, ridge: As given, but for a missing point that was not finite.
    """

    _function: Function  # of a pair of points
    points: PyTree
    others: PyTree
    ridge: Array
    _stored: Array | None  # without the ridge. Derivatives go past it, to the function
    _block: int = static()  # rows
    _sharding: Any = static()
    _observed: Array | None = None  # if so, the other rows hold only their ridge

    @property
    def shape(self) -> tuple[int, int]:
        return rows.count(self.points), rows.count(self._columns)

    @property
    def dtype(self) -> np.dtype:
        return self._function.output.dtype

    @property
    def _columns(self) -> PyTree:
        return self.points if self.others is None else self.others

    def _between(self, left: PyTree, right: PyTree) -> Array:
        """The function on all pairs of two lists of points."""

        def row(p: PyTree) -> Array:
            return jax.vmap(lambda q: self._function((p, q)))(right)

        return jax.vmap(row)(left)

    def _ridges(self) -> Array:
        return jnp.broadcast_to(precision.cast(self.ridge, self.dtype), self.shape[:1])

    def _without_missing(self) -> "KernelOperator":
        """Where the ridge is infinite, a row that is coupled to no other, and of their size."""
        if self._observed is not None or self.others is not None or not self.ridge.ndim:
            return self
        observed = self.ridge != np.inf
        sizes = jnp.where(observed, lax.stop_gradient(self).diagonal().real, 0)
        mean = sizes.sum() / jnp.maximum(precision.cast(observed, sizes.dtype).sum(), 1)
        size = powers.unit_near(jnp.where(mean > 0, mean, 1), mean)
        ridge = jnp.where(observed, self.ridge, size)
        return dataclasses.replace(self, ridge=ridge, _observed=observed)

    def _masked(self, v: Array) -> Array:
        """With zeros in the rows that are missing."""
        if self._observed is None:
            return v
        observed = lax.broadcast_in_dim(self._observed, v.shape, (0,))
        return jnp.where(devices.place_like(observed, v), v, jnp.zeros_like(v))

    def _entries(self, i: Array, j: Array) -> Array:
        """Of those rows and columns."""
        found = self._between(rows.read(self.points, i), rows.read(self._columns, j))
        if self._observed is not None:
            found = jnp.where(self._observed[i][:, None] & self._observed[j][None], found, 0)
        return found + jnp.where(i[:, None] == j[None], self._ridges()[i][:, None], 0)

    @jax.jit
    def diagonal(self) -> Array:
        """The main diagonal."""
        first = slice(min(self.shape))
        pairs = rows.read((self.points, self._columns), first)
        return self._masked(jax.vmap(self._function)(pairs)) + self._ridges()[first]

    @property
    def T(self) -> "KernelOperator":
        """The transpose, not conjugated. Its entries are computed for each product."""
        swapped = trace("function", lambda pair: self._function(pair[::-1]), self._pair()[::-1])
        others = None if self.others is None else self.points
        block = max(1, self._block * self.shape[1] // self.shape[0])
        return dataclasses.replace(
            self, _function=swapped, points=self._columns, others=others, _stored=None, _block=block
        )

    def _pair(self) -> tuple[PyTree, PyTree]:
        return _one_of(self.points), _one_of(self._columns)

    def _mapped(self, change: Callable[[Array], Array]) -> "KernelOperator":
        """With `change` applied to the function's values and, apart from them, to the ridge."""
        function = trace("function", lambda pair: change(self._function(pair)), self._pair())
        stored = None if self._stored is None else change(self._stored)
        ridge = change(self.ridge)
        return dataclasses.replace(self, _function=function, _stored=stored, ridge=ridge)

    def _flipped(self) -> "KernelOperator":
        return self.T._mapped(trees.conj)

    def _by_blocks(self, act: Callable[[Array, Any], Array], given: Any) -> Array:
        """The rows of `act(block, given)`, and some of padding. No block outlives its use."""

        def on_device(points: PyTree, shared: Any) -> Array:
            kernel, given = shared
            count = -(-rows.count(points) // kernel._block)
            size = -(-rows.count(points) // count)
            blocks = jax.tree.map(
                lambda v: v.reshape(count, size, *v.shape[1:]),
                repeating_last(points, count * size),
            )
            one = jax.checkpoint(lambda left: act(kernel._between(left, kernel._columns), given))
            return lax.collapse(lax.map(one, blocks), 0, 2)

        shared = dataclasses.replace(self, _stored=None), given
        if (sharding := self._sharding) is None:
            return on_device(self.points, shared)
        # The function's program would not run inside a `shard_map`, as it was traced outside.
        points = repeating_last(self.points, padding.rounded_up(self.shape[0], sharding))
        parts = hosts.part_count(sharding)
        points = jax.tree.map(
            lambda v: padding.placed(v.reshape(parts, -1, *v.shape[1:]), sharding), points
        )
        found = jax.vmap(on_device, (0, None))(points, shared)[:, : -(-self.shape[0] // parts)]
        found = padding.placed(found, sharding)
        return padding.placed(lax.collapse(found, 0, 2), sharding)

    @jax.jit
    def _multiply(self, v: Array) -> Array:
        sharding = self._sharding
        v = devices.with_spec(v) if sharding is None else padding.whole(v, sharding)
        image = (_computed if self._stored is None else _from_store)(self, self._masked(v))
        height = self.shape[0]
        image = image[:height] if sharding is None else padding.trimmed(image, height, sharding)
        if self.others is not None:
            return image
        ridges = precision.cast(self._ridges(), v.dtype).reshape(-1, *[1] * (v.ndim - 1))
        return self._masked(image) + devices.place_like(ridges * v, image)

    def __repr__(self) -> str:
        way = f"in blocks of {self._block} rows" if self._stored is None else "stored"
        return f"KernelOperator({way})"


def _one_of(points: PyTree) -> PyTree:
    zeros = jax.tree.map(lambda v: np.zeros(v.shape[1:], v.dtype), points)
    return devices.vary(zeros, devices.varying(points))


def repeating_last(points: PyTree, count: int) -> PyTree:
    """A made-up point might give NaN, which would reach the derivatives."""

    def longer(v: Array) -> Array:
        return jnp.concatenate([v, jnp.broadcast_to(v[-1:], (count - len(v), *v.shape[1:]))])

    return jax.tree.map(longer, points)


def _times(block: Array, v: Array) -> Array:
    return matmul(precision.cast(block, v.dtype), v)


def _computed(kernel: KernelOperator, v: Array) -> Array:
    return kernel._by_blocks(_times, v)


@jax.custom_jvp
def _from_store(kernel: KernelOperator, v: Array) -> Array:
    assert kernel._stored is not None
    # Under `vmap` JAX needs the batch where the rule has it: first, where a reshape puts it.
    image = _times(kernel._stored, v)
    return image[None].reshape(image.shape)


@functools.partial(_from_store.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    """The derivative of the stored matrix would be as large again, several times over."""
    return jvp_of_moving(lambda both: _computed(*both), primals, tangents)


@jax.jit
def _all_entries(kernel: KernelOperator) -> Array:
    return lax.stop_gradient(kernel)._by_blocks(lambda block, _: block, None)


def _checked_points(name: str, given: Any) -> PyTree:
    points = checks.vector(name, checks.listed_numbers_as_array(given))
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(points)}
    if len(counts) > 1 or counts & {(), (0,)}:
        raise ValueError(
            f"`{name}` must have a first axis over one or more points, the same in each leaf; got "
            f"{checks.describe(points)}."
        )
    return points


def _checked_others(given: Any, points: PyTree) -> PyTree:
    """A function would broadcast numbers against vectors, and so read one point as several."""
    others = _checked_points("others", given)
    one_point = [leaf.shape[1:] for leaf in jax.tree.leaves(points)]
    if [leaf.shape for leaf in jax.tree.leaves(others)] == one_point and rows.count(others) > 1:
        raise ValueError(
            f"`others` must have a first axis over its points; got {checks.describe(others)}, "
            "which is shaped like one of `points`. For one point p, pass `p[None]`."
        )
    return others


def _own_sharding(points: PyTree) -> Any:
    """That of points that are split along their first axis, where it can be seen."""
    leaf = jax.tree.leaves(points)[0]
    sharding = (jax.typeof(leaf) if is_traced(leaf) else leaf).sharding
    first = tuple(getattr(sharding, "spec", ()))[:1]
    return jax.NamedSharding(sharding.mesh, jax.P(*first)) if any(first) else None


def _with_stand_ins(points: PyTree, ridge: Array) -> PyTree:
    """An observed point stands in for a missing one that is not finite. No mask would keep that
    out of the derivatives."""

    def replaced(leaf: Array) -> Array:
        known = programs.known_value(leaf)
        # Concrete points must stay so beside a traced ridge, as `vecchia` reads them.
        with jax.ensure_compile_time_eval():
            if not is_traced(known) and jnp.isfinite(known).all():
                return leaf
        observed = ridge != np.inf
        is_first = observed & (jnp.cumsum(observed) == 1)
        observed, is_first = (
            devices.place_like(lax.broadcast_in_dim(v, leaf.shape, (0,)), leaf)
            for v in (observed, is_first)
        )
        stand_in = jnp.where(is_first, lax.stop_gradient(leaf), 0).sum(axis=0, keepdims=True)
        return jnp.where(observed | jnp.isfinite(leaf), leaf, stand_in)

    return jax.tree.map(replaced, points)


def _traced(function: Any, points: PyTree, others: PyTree) -> Function:
    if not callable(function):
        raise TypeError(f"`function` must take two points; got {type(function).__name__}.")

    def entry(pair: tuple[PyTree, PyTree]) -> Array:
        value = checks.array("function(p, q)", function(*pair))
        if value.size != 1:
            raise ValueError(
                f"`function` must return one number for two single points; got shape {value.shape}."
                " For a kernel of tinygp pass `kernel.evaluate`."
            )
        return precision.cast(
            value.reshape(()), precision.working_dtype(checks.floating(value.dtype))
        )

    pair = _one_of(points), _one_of(points if others is None else others)
    whole = trace("function", entry, pair)

    def unrolled(pair: tuple[PyTree, PyTree]) -> Array:
        leaves = map(jnp.asarray, jax.tree.leaves(pair))
        return programs.unrolled(whole.program.jaxpr, *whole.closure, *leaves)[0]

    with contextlib.suppress(Exception):  # it only saves time, and leans on JAX's internals
        return trace("function", unrolled, pair)
    return whole


def kernel(
    function: Callable[[Any, Any], Any],
    points: PyTree,
    ridge: Any = 0.0,
    *,
    others: PyTree = None,
    memory: int = _MEMORY,
    sharding: Any = None,
) -> KernelOperator:
    """The operator with the entries `function(p, q)`, plus a ridge on its diagonal.

    It is differentiable in what `function` closes over, in the points and in the ridge. Derivatives
    compute it again a block of rows at a time, and so do products unless it is stored.

    Args:
        function: Of two single points. It returns a number.
        points: An array, or a pytree of arrays, with a first axis over the points.
        ridge: A number, or one for each point. For `log_density`, `posterior` and the
            preconditioners, ∞ there marks a missing observation.
        others: The points of the columns, for a cross-covariance. That takes no ridge.
        memory: The bytes it may take on a device. It is stored if it fits; 1.25 GiB by default.
        sharding: A `jax.NamedSharding` that splits the rows; by default, that of `points`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> K = jaxcg.kernel(lambda p, q: p * q, jnp.array([1.0, 2.0]), ridge=0.5)
        >>> (K @ jnp.eye(2)).tolist()
        [[1.5, 2.0], [2.0, 4.5]]
    """
    points = _checked_points("points", points)
    sharding = _own_sharding(points) if sharding is None else checked_sharding(sharding)
    others = None if others is None else _checked_others(others, points)
    points, others = jax.tree.map(devices.with_spec, (points, others))
    height, width = rows.count(points), rows.count(points if others is None else others)
    ridge = devices.with_spec(checks.array("ridge", checks.listed_numbers_as_array(ridge)))
    if ridge.shape not in ((), (height,)) or jnp.iscomplexobj(ridge):
        raise ValueError(
            f"`ridge` must be real, with the shape () or ({height},); got {checks.describe(ridge)}."
        )
    known = programs.known_value(ridge)
    if others is None and not ridge.ndim and not is_traced(known) and float(known) == np.inf:
        ridge = jnp.broadcast_to(ridge, (height,))
    if devices.in_shard_map():
        # A point that is chosen by the entries varies as they do, and the function must take it.
        closure = _traced(function, points, others).closure
        axes = devices.varying((points, others, ridge, closure))
        points, others = devices.vary((points, others), axes)
    if others is None and ridge.ndim:
        points = _with_stand_ins(points, ridge)
    traced = _traced(function, points, others)
    if others is not None and (is_traced(known) or np.any(known)):
        raise ValueError("A cross-covariance has no diagonal for a `ridge`: leave out one of them.")
    if isinstance(memory, bool) or not isinstance(memory, numbers.Real) or not memory >= 0:
        raise ValueError(f"`memory` must be a number of bytes, outside `jit`; got {memory!r}.")
    row_bytes = width * traced.output.dtype.itemsize
    block = max(1, int(min(_BLOCK_BYTES, memory / _TEMPORARIES)) // row_bytes)
    ridge = precision.cast(ridge, jnp.finfo(traced.output.dtype).dtype)
    found = KernelOperator(traced, points, others, ridge, None, block, sharding)
    if height * row_bytes > memory * (1 if sharding is None else hosts.part_count(sharding)):
        return found
    with devices.on_mesh_of(found):
        return dataclasses.replace(found, _stored=_all_entries(found))
