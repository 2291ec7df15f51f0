"""Solves for a tree of many leaves, such as a network's weights, as one vector.

Each sum and update of a recurrence costs a kernel for each leaf, and those take far longer to
compile than the product itself. Packed, only the copies in and out of the product do.
"""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, powers, trees
from jaxcg._core.kernels import unfused
from jaxcg._core.pytrees import PyTree, pytree_dataclass, static
from jaxcg._linear.engine.recurrence import Recurrence
from jaxcg._linear.engine.system import SquareSystem, System
from jaxcg._linear.engine.task import Iteration, Outcome, Task
from jaxcg._operators.convert import Product, apply

_FEWEST_LEAVES = 8  # fewer compile as soon without
_MOST_ENTRIES = 2**20  # beyond the cache, the two copies would slow a cheap product


def _packed(tree: PyTree) -> Array | None:
    leaves = jax.tree.leaves(tree)
    return jnp.concatenate([leaf.ravel() for leaf in leaves]) if leaves else None


@pytree_dataclass
class _Layout:
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    def unpacked(self, vector: Array) -> PyTree:
        sizes = [int(np.prod(shape)) for shape in self.shapes]

        def parts(vector: Array, *starts: Array) -> list[Array]:
            return [lax.dynamic_slice(vector, [i], [n]) for i, n in zip(starts, sizes, strict=True)]

        # With the starts as arguments, leaves of one size share a kernel.
        starts = powers.opaque([np.uint32(i) for i in itertools.accumulate(sizes[:-1], initial=0)])
        leaves = unfused(parts, vector, *starts)
        return self.structure.unflatten(map(jnp.reshape, leaves, self.shapes))


@pytree_dataclass
class _OnPacked:
    operator: Product
    layout: _Layout

    def __call__(self, vector: Array) -> Any:
        return _packed(apply(self.operator, self.layout.unpacked(vector)))


def _is_on_one_device() -> bool:
    """Packing would gather leaves that are split, which under `in_shardings` shows in no type."""
    return jax.device_count() == 1 and not devices.in_shard_map()


def _pays(method: Recurrence, system: System, task: Task) -> bool:
    """Whatever else holds vectors stays a tree."""
    if not isinstance(system, SquareSystem) or not _is_on_one_device():
        return False
    leaves, size = jax.tree.leaves(system.b), trees.size(system.b)
    has_vectors = jax.tree.leaves(method) or task.observer or task.recording and task.recording.full
    is_alike = len(leaves) >= _FEWEST_LEAVES and len({leaf.dtype for leaf in leaves}) == 1
    return is_alike and not has_vectors and isinstance(size, int) and size <= _MOST_ENTRIES


def run(
    iterate: Iteration, method: Recurrence, system: Any, M: Product | None, task: Task
) -> Outcome:
    """Return `iterate(method, system, M, task)`, packed if that pays."""
    if not _pays(method, system, task):
        return iterate(method, system, M, task)
    leaves, structure = jax.tree.flatten(system.b)
    layout = _Layout(structure, tuple(leaf.shape for leaf in leaves))
    packed = SquareSystem(_OnPacked(system.A, layout), *map(_packed, system[1:]))
    task = dataclasses.replace(task, x0=_packed(task.x0))
    found = iterate(method, packed, M and _OnPacked(M, layout), task)
    weights = found.first_weights
    return found._replace(
        x=layout.unpacked(found.x),
        first_weights=None if weights is None else layout.unpacked(weights),
    )
