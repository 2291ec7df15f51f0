"""What differs when arrays are spread over devices. On one device nothing here leaves a trace.

On automatic axes XLA does all the work. On explicit axes, an array's type holds its sharding, which
must agree wherever two meet. Inside `shard_map`, a type holds the axes over which the value varies:
sums cross the axes that the caller names, and along the others each device has its own problem.
"""

import contextlib
import math
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

Axes = frozenset[Hashable]
AxisName = Hashable | tuple[Hashable, ...] | None


class _Reduction(NamedTuple):
    axes: tuple[Hashable, ...] = ()
    typed: bool = True  # false under `check_vma=False`, where every array counts as split


_REDUCTION = jax.make_user_context(_Reduction())  # part of the key of `jit`'s caches


def _type(leaf: Any) -> Any:
    is_abstract = isinstance(leaf, jax.ShapeDtypeStruct | jax.core.ShapedArray)
    return leaf if is_abstract else jax.typeof(leaf)


def varying(tree: Any) -> Axes:
    kinds = (_type(leaf).manual_axis_type for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(kind.varying for kind in kinds if kind is not None))


@contextlib.contextmanager
def reducing_over(axis_name: AxisName) -> Iterator[None]:
    axes = tuple(axis_name) if isinstance(axis_name, tuple | list) else (axis_name,)
    axes = () if axis_name is None else axes
    try:
        typed = all(varying(lax.axis_index(axis)) for axis in axes)
    except (NameError, TypeError) as error:
        raise ValueError(
            f"`axis_name` must name an axis of an enclosing `jax.shard_map`; got {axis_name!r}. "
            "Sharded arrays outside `shard_map` need none."
        ) from error
    with _REDUCTION(_Reduction(axes, typed)):
        yield


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def require_types(why: str) -> None:
    if not is_typed():
        raise ValueError(f"`axis_name` needs `check_vma=True` here, or {why}.")


def reduced_axes() -> tuple[Hashable, ...]:
    return _REDUCTION.value.axes


def is_typed() -> bool:
    return _REDUCTION.value.typed


def split_axes(leaf: Any) -> tuple[Hashable, ...]:
    """The named axes along which each device holds only a part of the leaf."""
    return tuple(axis for axis in reduced_axes() if not is_typed() or axis in varying(leaf))


def own_axes(tree: Any) -> Axes:
    """The axes along which devices solve different problems."""
    return varying(tree) - set(reduced_axes())


def parts(leaf: Any) -> int:
    return math.prod(lax.axis_size(axis) for axis in split_axes(leaf))


def summed(value: Array) -> Array:
    return summed_over(value, axes) if (axes := split_axes(value)) else value


def summed_over(value: Array, axes: tuple[Hashable, ...]) -> Array:
    """A TPU may fail to sum complex numbers over devices, so their parts are summed."""
    if value.dtype.kind != "c":
        return lax.psum(value, axes)
    return lax.complex(*lax.psum((value.real, value.imag), axes))


def contracted(left: Array, right: Array, axes: Any, out_sharding: Any) -> Array:
    """`lax.dot_general` at full precision, over axes that may be split: then in real numbers."""

    def product(left: Array, right: Array) -> Array:
        numbers = axes, ((), ())
        return lax.dot_general(
            left, right, numbers, lax.Precision.HIGHEST, out_sharding=out_sharding
        )

    if "c" not in (left.dtype.kind, right.dtype.kind) or not is_spread((left, right)):
        return product(left, right)
    real = product(left.real, right.real) - product(left.imag, right.imag)
    return lax.complex(real, product(left.real, right.imag) + product(left.imag, right.real))


def largest(value: Array) -> Array:
    return lax.pmax(lax.stop_gradient(value), axes) if (axes := split_axes(value)) else value


def mesh_of(tree: Any) -> AbstractMesh | None:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if not mesh.empty), None)


def on_mesh_of(tree: Any) -> contextlib.AbstractContextManager:
    """Without `jax.set_mesh`, constants would not match the explicitly sharded arrays they meet."""
    mesh = mesh_of(tree) if jax.sharding.get_abstract_mesh().empty else None
    if mesh is None or not mesh.explicit_axes:
        return contextlib.nullcontext()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and mesh_of(leaf):
            # Outside `jit`, a computation on constants alone needs the devices too.
            with contextlib.suppress(ValueError):
                return jax.set_mesh(leaf.sharding.mesh)  # type: ignore[attr-defined]
    return jax.sharding.use_abstract_mesh(mesh)


def is_spread(tree: Any) -> bool:
    """Whether a sum over these arrays may have to cross devices."""
    mesh = mesh_of(tree) or jax.sharding.get_abstract_mesh()
    return bool(reduced_axes()) or any(
        mesh.shape[axis] > 1 for axis in (*mesh.auto_axes, *mesh.explicit_axes)
    )


def spec(leaf: Any) -> tuple[Any, ...]:
    """The explicit axes over which each dimension is split."""
    sharding = _type(leaf).sharding
    known = tuple(sharding.spec) if isinstance(sharding, NamedSharding) else ()
    return known + (None,) * (np.ndim(leaf) - len(known))


def sharding_for(operands: Iterable[Any], *axes: Any) -> NamedSharding | None:
    """The `out_sharding` that a product of explicitly sharded operands has to name."""
    sharded = next((leaf for leaf in operands if any(spec(leaf))), None)
    if sharded is None:
        return None
    known = _type(sharded) if isinstance(sharded, jax.core.Tracer) else sharded
    return NamedSharding(known.sharding.mesh, PartitionSpec(*axes))


def with_spec(leaf: Array, *axes: Any, mesh_from: Any = ()) -> Array:
    """Split over the given explicit axes; whole on each device if there are none."""
    axes += (None,) * (np.ndim(leaf) - len(axes))
    if spec(leaf) == axes:
        return leaf
    sharding: Any = sharding_for((*mesh_from, leaf), *axes)
    is_eager = isinstance(sharding.mesh, Mesh) and not isinstance(leaf, jax.core.Tracer)
    return jax.device_put(leaf, sharding) if is_eager else jax.sharding.reshard(leaf, sharding)


def vary(tree: Any, axes: Axes) -> Any:
    def vary_leaf(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(vary_leaf, tree) if axes else tree


def place_like(leaf: Array, like: Any) -> Array:
    """`leaf` on the devices in the way that `like` is."""
    if np.ndim(leaf) == np.ndim(like):
        leaf = with_spec(leaf, *spec(like), mesh_from=(like,))
    return vary(leaf, varying(like))
