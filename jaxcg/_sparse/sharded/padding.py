"""Operators whose rows are split over devices.

JAX splits arrays only evenly. So such a matrix is padded to a multiple of the device count, with
the identity if it is square and otherwise with zeros, and takes vectors of either length.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxcg._core import devices, hosts
from jaxcg._core.matrix import Matrix
from jaxcg._core.pytrees import PyTree, is_traced, pytree_dataclass, static


def placed(array: Array, sharding: NamedSharding) -> Array:
    """Split by rows, or with an empty spec whole on every device. For use under `jit`."""
    axes = jax.tree.leaves(tuple(sharding.spec)) or sharding.mesh.explicit_axes
    if set(axes) & set(sharding.mesh.explicit_axes):
        return jax.sharding.reshard(array, sharding)
    return lax.with_sharding_constraint(array, sharding)


def by_device(sharding: NamedSharding, function: Callable[..., PyTree], *split: PyTree) -> PyTree:
    """Call `function` on each device's share of the first axes, and join the results likewise."""
    spec, split = sharding.spec, jax.tree.map(lambda leaf: placed(leaf, sharding), split)
    return jax.shard_map(function, mesh=sharding.mesh, in_specs=spec, out_specs=spec)(*split)


def unstacked(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], tree)


def stacked(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[None], tree)


def on_each(sharding: Any, function: Callable[..., PyTree], *parts: PyTree) -> PyTree:
    """Call `function` on each part of arrays that are stacked, or without a sharding on all."""
    if sharding is None:
        return function(*parts)
    return by_device(sharding, lambda *own: stacked(function(*unstacked(own))), *parts)


def whole(array: Array, sharding: NamedSharding) -> Array:
    return placed(array, NamedSharding(sharding.mesh, PartitionSpec()))


def rounded_up(length: int, sharding: NamedSharding) -> int:
    count = hosts.part_count(sharding)
    return -(-length // count) * count


def padded(v: Array, length: int, sharding: NamedSharding) -> Array:
    if len(v) != length:
        v = jnp.pad(v, [(0, length - len(v))] + [(0, 0)] * (v.ndim - 1))
    return placed(v, sharding) if is_traced(v) else jax.device_put(v, sharding)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def trimmed(v: Array, length: int, sharding: NamedSharding, axis: int = 0) -> Array:
    """Without its padding, and so whole on every device."""
    if v.shape[axis] == length:
        return v
    return lax.slice_in_dim(whole(v, sharding), 0, length, axis=axis)


class RowSharded(Matrix):
    """An operator that is written for padded vectors, and takes plain ones too."""

    sharding: NamedSharding
    _size: int

    @property
    def shape(self) -> tuple[int, int]:
        return self._size, self._size

    @property
    def padded_size(self) -> int:
        """The least multiple of the device count that holds the rows."""
        return rounded_up(self.shape[0], self.sharding)

    def _padded(self) -> Any:
        """The operator whose shape includes the padding."""
        return dataclasses.replace(self, _size=self.padded_size)  # type: ignore[type-var]

    def _fitting(self, v: Any) -> Matrix:
        width = rounded_up(self.shape[1], self.sharding)
        is_padded = getattr(v, "shape", ())[:1] == (width,) and width != self.shape[1]
        return self._padded() if is_padded else self

    def __matmul__(self, other: Any) -> Array:
        return Matrix.__matmul__(self._fitting(other), other)

    @jax.jit
    def _multiply(self, v: Array) -> Array:
        width = rounded_up(len(v), self.sharding)
        product = self._multiply_padded(padded(v, width, self.sharding))
        return trimmed(product, self.shape[0], self.sharding)

    @abc.abstractmethod
    def _multiply_padded(self, v: Array) -> Array: ...


def refuse(name: str, A: Any, b: PyTree = None) -> None:
    """For methods that need the whole matrix, or whole vectors."""
    if isinstance(A, RowSharded):
        raise TypeError(
            f"`{name}` does not shard; got a matrix that is split by rows. Build it without "
            "`sharding`."
        )
    arrays = (leaf for leaf in jax.tree.leaves((A, b)) if isinstance(leaf, jax.Array))
    if any(any(devices.spec(array)) for array in arrays):
        raise TypeError(
            f"`{name}` does not shard; got an array that is split over explicit mesh axes. Gather "
            "it with `jax.sharding.reshard(array, jax.P())`, or use a mesh with automatic axes."
        )


@pytree_dataclass
class ShardedPreconditioner(RowSharded):
    """A preconditioner that was built for a padded matrix."""

    _inner: Matrix
    sharding: NamedSharding = static()
    _size: int = static()

    @property
    def dtype(self) -> np.dtype:
        return self._inner.dtype

    def _multiply_padded(self, v: Array) -> Array:
        return self._inner._multiply(v)

    def _flipped(self) -> Matrix | None:
        inner = self._inner._flipped()
        return inner and dataclasses.replace(self, _inner=inner)

    def update(self, A: Any, **options: Any) -> "ShardedPreconditioner":
        """This preconditioner for other entries, split in the same way."""
        if not isinstance(A, RowSharded) or A.sharding != self.sharding:
            raise TypeError(f"`A` must be split as when `M` was built, by {self.sharding}.")
        return dataclasses.replace(self, _inner=self._inner.update(A, **options))  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return repr(self._inner)
