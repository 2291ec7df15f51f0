"""Set-up data with one part for each device along a mesh axis, across processes."""

import math
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding

from jaxcg._core.pytrees import PyTree


def _axis_sizes(sharding: NamedSharding) -> dict[Any, int]:
    return {axis: sharding.mesh.shape[axis] for axis in jax.tree.leaves(sharding.spec[0])}


def part_count(sharding: NamedSharding) -> int:
    return math.prod(_axis_sizes(sharding).values())


def axes_in_mesh_order(sharding: NamedSharding) -> tuple[Any, ...]:
    return tuple(axis for axis in sharding.mesh.axis_names if axis in _axis_sizes(sharding))


def places(sharding: NamedSharding) -> list[int]:
    """Each part's number for `lax.ppermute`, which counts in the mesh's order, not the spec's."""
    sizes, axes = _axis_sizes(sharding), axes_in_mesh_order(sharding)
    numbers = np.arange(part_count(sharding)).reshape([sizes[axis] for axis in axes])
    return numbers.transpose([axes.index(axis) for axis in sizes]).ravel().tolist()


def own_parts(sharding: NamedSharding) -> list[int]:
    """The parts that this process's devices hold."""
    indices = sharding.addressable_devices_indices_map((part_count(sharding),))
    return sorted({index[0].start or 0 for index in indices.values() if index})


def from_all(own: dict[int, np.ndarray], sharding: NamedSharding) -> list[np.ndarray]:
    """Every part's list of indices or counts, in every process. All of them must call this."""
    count = part_count(sharding)
    if sharding.is_fully_addressable:
        return [np.asarray(own[part], np.int64) for part in range(count)]
    lengths = np.array([len(own.get(part, ())) for part in range(count)], np.int32)
    lengths = multihost_utils.process_allgather(lengths).max(axis=0)
    # Each process sends only its own parts, so the message grows with the total and not its square.
    sizes = multihost_utils.process_allgather(np.isin(np.arange(count), list(own))) * lengths
    message = np.zeros(max(sizes.sum(axis=1).max(), 1), np.int32)
    mine = np.concatenate([own[part] for part in sorted(own)])
    message[: len(mine)] = mine
    messages, ends = multihost_utils.process_allgather(message), sizes.cumsum(axis=1)
    return [
        messages[source, ends[source, part] - lengths[part] : ends[source, part]].astype(np.int64)
        for part, source in enumerate(sizes.argmax(axis=0))
    ]


def joined(array: np.ndarray, sharding: NamedSharding | None) -> np.ndarray:
    """The rows that all processes give, one after another. All of them must call this."""
    if sharding is None or sharding.is_fully_addressable:
        return array
    words, parts = np.ascontiguousarray(array).ravel().view(np.int32), own_parts(sharding)
    messages = from_all({k: words if k == parts[0] else words[:0] for k in parts}, sharding)
    return np.concatenate(messages).astype(np.int32).view(array.dtype).reshape(-1, *array.shape[1:])


def assemble(own: dict[int, PyTree], sharding: NamedSharding) -> PyTree:
    """One tree whose leaves join the parts along their first axis."""
    count = part_count(sharding)

    def join(*leaves: Any) -> jax.Array:
        by_part, (length, *rest) = dict(zip(own, leaves, strict=True)), leaves[0].shape

        def piece(index: Any) -> Any:
            return by_part[(index[0].start or 0) // length]

        return jax.make_array_from_callback((count * length, *rest), sharding, piece)

    return jax.tree.map(join, *own.values())


def own_pieces(array: jax.Array, sharding: NamedSharding) -> dict[int, np.ndarray]:
    """The inverse of `assemble`, for one array."""
    length = len(array) // part_count(sharding)
    shards = jax.device_put(array, sharding).addressable_shards
    return {(shard.index[0].start or 0) // length: np.asarray(shard.data) for shard in shards}
