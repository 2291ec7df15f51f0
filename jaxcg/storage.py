"""Checkpoints, for flax, orbax and whatever else saves a dict of arrays."""

import ast
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jaxcg._core import kinds
from jaxcg._core.casts import USE_FLOAT64
from jaxcg._core.kinds import rebuild
from jaxcg._core.plain import is_key, one_level
from jaxcg._core.pytrees import PyTree, is_traced
from jaxcg.precond._update import Updatable

__all__ = ["to_arrays", "from_arrays"]

_MANIFEST = "jaxcg_manifest"
_GENERATORS = {"key<fry>": "threefry2x32", "key<rbg>": "rbg", "key<urbg>": "unsafe_rbg"}


class _Source(NamedTuple):
    arrays: Mapping[str, Any]
    version: int
    mesh: Mesh | None = None  # of the split object that is being restored


def __getattr__(kind: str) -> type:
    """Pickled treedefs look private classes up here."""
    if kind not in kinds.KINDS:
        raise AttributeError(f"module {__name__!r} has no attribute {kind!r}")
    return kinds.KINDS[kind]


def to_arrays(tree: PyTree) -> dict[str, Any]:
    """A flat dict of the arrays in `tree`, and one more that records its structure.

    Args:
        tree: An operator, a preconditioner, an `info`, an optimiser state, or any pytree that
            holds them, such as a train state. Its arrays are neither copied nor gathered.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> M = jaxcg.precond.jacobi(4 * jnp.eye(2))
        >>> arrays = jaxcg.storage.to_arrays({"M": M, "step": 7})
        >>> state = jaxcg.storage.from_arrays({"M": M, "step": 0}, arrays)
        >>> state["step"], state["M"](jnp.ones(2)).tolist()
        (7, [0.25, 0.25])
    """
    arrays: dict[str, Any] = {}
    manifest = {"version": kinds.VERSION, "tree": _describe(tree, "tree", arrays)}
    return {**arrays, _MANIFEST: np.frombuffer(json.dumps(manifest).encode(), np.uint8)}


def from_arrays(target: PyTree, arrays: Mapping[str, Any]) -> PyTree:
    """The tree that `to_arrays` was given.

    Args:
        target: A tree like the saved one, perhaps from `jax.eval_shape`. It supplies your own
            classes, leaves such as functions, and the sharding of each array. `None`, for the whole
            or for a part, takes that from what was saved, with dicts for your own classes. Arrays
            that were split, and get no devices from the target, go onto the mesh of `jax.set_mesh`.
        arrays: What `to_arrays` returned, in this or an earlier release.

    Raises:
        ValueError: If `target` differs from the saved tree in structure, layout, shape or dtype.
    """
    if not isinstance(arrays, Mapping) or _MANIFEST not in arrays:
        raise ValueError(
            f"`arrays` must be a dict that `to_arrays` made; got a {type(arrays).__name__} "
            f"without {_MANIFEST!r}."
        )
    manifest = json.loads(np.asarray(arrays[_MANIFEST]).tobytes())
    kinds.check_version(manifest["version"])
    tree = _assemble(manifest["tree"], target, _Source(arrays, manifest["version"]))
    # Compared only now, as what an earlier release saved has been brought up to date.
    _compare(_describe(tree, "tree", {}), _describe(target, "tree", {}), manifest["tree"], "target")
    return tree


def _describe(node: Any, path: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """The node as JSON. Its arrays go into `arrays`."""
    entry: dict[str, Any] = {}
    children: dict[str, Any] | None
    if node is None or isinstance(node, str):
        return {"value": node}
    if kind := kinds.kind_of(node):
        static = kinds.fields_of(node, static=True)
        entry = {"kind": kind, "static": {name: kinds.encode(v) for name, v in static.items()}}
        children = kinds.fields_of(node, static=False)
    elif (children := one_level(node)[0]) is None:
        return _describe_leaf(node, path, arrays)
    elif type(node) in (list, dict) and not kind:
        # Without a target, nothing else tells these from a tuple.
        keys = sorted(node) if isinstance(node, dict) else None
        entry = {"keys": keys} if all(type(key) in (int, str) for key in keys or ()) else {}
    entry["children"] = {k: _describe(v, f"{path}.{k}", arrays) for k, v in children.items()}
    return entry


def _describe_leaf(leaf: Any, path: str, arrays: dict[str, Any]) -> dict[str, Any]:
    if isinstance(leaf, int | float | complex) and not isinstance(leaf, np.generic):
        leaf, dtype = np.asarray(leaf), None
    elif isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct):
        dtype = str(leaf.dtype)
    else:
        return {}
    shape = list(leaf.shape)
    while path in arrays:  # keys with dots in them can spell one path in two ways
        path += "_"
    if is_key(leaf):
        bits = jax.random.key_data
        leaf = bits(leaf) if isinstance(leaf, jax.Array) else jax.eval_shape(bits, leaf)
    if leaf.size:  # orbax refuses empty arrays
        arrays[path] = np.asarray(leaf) if isinstance(leaf, np.generic) else leaf
    return {"array": path, "shape": shape, "dtype": dtype, **_split_of(leaf)}


def _split_of(leaf: Any) -> dict[str, Any]:
    sharding = None if is_traced(leaf) else getattr(leaf, "sharding", None)
    if not isinstance(sharding, NamedSharding):
        return {}
    spec = [jax.tree.leaves(axes) for axes in sharding.spec]
    return {"split": spec} if any(spec) and all(type(v) is str for v in sum(spec, [])) else {}


def _assemble(entry: dict[str, Any], like: Any, source: _Source) -> Any:
    if "value" in entry:
        return entry["value"]
    if "array" in entry:
        return _leaf(entry, like, source)
    if not entry:
        if like is None:
            raise ValueError("A function or other object was not saved, so `target` must hold it.")
        return object() if _describe(like, "", {}) else like
    if "kind" in entry and _is_set_up_differently(entry["kind"], like, source.version):
        return _as_saved(entry, like, source)
    if "kind" in entry:
        return _stored_object(entry, like, source)
    models, structure = one_level(like)
    children = {
        name: _assemble(child, (models or {}).get(name), source)
        for name, child in entry["children"].items()
    }
    if like is not None and models is not None and models.keys() == children.keys():
        return structure.unflatten([children[name] for name in models])
    # The target has no such node: it is `None`, an `_upgrade` consumes it, or the comparison tells.
    values = list(children.values())
    if "keys" in entry:
        return values if entry["keys"] is None else dict(zip(entry["keys"], values, strict=True))
    return tuple(values) if list(children) == list(map(str, range(len(values)))) else children


def _is_set_up_differently(kind: str, like: Any, version: int) -> bool:
    """The same call may have given an earlier release other levels, or another choice of `auto`."""
    is_earlier = version < kinds.VERSION and isinstance(like, Updatable)
    return is_earlier and (kind == "Amg" or kind != kinds.kind_of(like))


def _as_saved(entry: dict[str, Any], like: Updatable, source: _Source) -> Any:
    M, entry["as saved"] = _stored_object(entry, None, source), True
    if not isinstance(M, Updatable) or (M.shape, M.dtype) != (like.shape, like.dtype):
        raise ValueError(
            f"`target` must be built as the saved tree was. It has a preconditioner of "
            f"{like.dtype}{list(like.shape)} where {M!r} was saved, of another shape or dtype."
        )
    return M


def _stored_object(entry: dict[str, Any], like: Any, source: _Source) -> Any:
    fields = {}
    for name, code in entry["static"].items():
        model = getattr(like, name, None)
        if like is None and isinstance(code, dict) and "described" in code:
            model = _described(code["described"], source.mesh or jax.sharding.get_mesh())
        fields[name] = kinds.decode(code, source.version, model)
        if isinstance(model, NamedSharding) and isinstance(model.mesh, Mesh):
            source = source._replace(mesh=model.mesh)
    for name, child in entry["children"].items():
        fields[name] = _assemble(child, getattr(like, name, None), source)
    return rebuild(source.version, entry["kind"], fields)


def _described(description: str, mesh: Mesh) -> NamedSharding:
    spec, is_sharding, shape = description.partition(" of the mesh ")
    if not is_sharding:
        raise ValueError(f"`target` must hold the preconditioner for {description}.")
    if shape != str(dict(mesh.shape)):
        raise _needs_mesh(f"What was saved is split over the mesh {shape}")
    return NamedSharding(mesh, jax.P(*ast.literal_eval(spec)))


def _leaf(entry: dict[str, Any], like: Any, source: _Source) -> Any:
    arrays = source.arrays
    name, shape, dtype = entry["array"], tuple(entry["shape"]), entry["dtype"]
    if 0 not in shape and name not in arrays:
        raise ValueError(f"`arrays` must hold all that `to_arrays` made; it lacks {name!r}.")
    array: Any = np.zeros(shape, dtype) if 0 in shape else arrays[name]
    if dtype is None:
        return np.asarray(array).item()
    if is_key(like) and dtype == str(like.dtype):
        array = jax.random.wrap_key_data(array, dtype=like.dtype)
    elif like is None and dtype in _GENERATORS:
        array = jax.random.wrap_key_data(array, impl=_GENERATORS[dtype])
    # orbax casts to the dtypes of its own target, which are wide for Python's numbers.
    if isinstance(like, int | float | complex) and np.can_cast(dtype, array.dtype):
        array = array.astype(dtype)
    if (array.shape, str(array.dtype)) != (shape, dtype):
        raise ValueError(
            f"{name!r} was saved as {dtype}{list(shape)}; got {array.dtype}{list(array.shape)}."
        )
    if isinstance(like, np.ndarray | np.generic):
        return np.asarray(array)
    if getattr(like, "shape", shape) != shape or str(getattr(like, "dtype", dtype)) != dtype:
        return array  # as it is, for the comparison to report
    if like is None and not is_key(array) and jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(f"{name!r} was saved as {dtype}: {USE_FLOAT64}.")
    sharding = None if is_traced((array, like)) else _sharding(entry, like, source.mesh)
    return jnp.asarray(array) if sharding is None else jax.device_put(array, sharding)


def _sharding(entry: dict[str, Any], like: Any, mesh: Mesh | None) -> Any:
    """A target from `jax.eval_shape` names no devices, and on automatic axes no split either."""
    given = getattr(like, "sharding", None)
    if given is not None and isinstance(getattr(given, "mesh", None), Mesh | None):
        return given if getattr(like, "committed", True) else None
    mesh, saved = mesh or jax.sharding.get_mesh(), entry.get("split", [])
    spec = [tuple(axes) or None for axes in saved]
    fits = bool(spec) and set(sum(saved, [])) <= set(mesh.axis_names)
    if given is not None and (any(given.spec) or mesh.explicit_axes):
        if dict(given.mesh.shape) != dict(mesh.shape):
            raise _needs_mesh(f"{entry['array']!r} is split over the mesh {dict(given.mesh.shape)}")
        return NamedSharding(mesh, given.spec)
    return NamedSharding(mesh, jax.P(*spec)) if fits else None


def _needs_mesh(cause: str) -> ValueError:
    return ValueError(
        f"{cause}, and `target` names no such devices. Call `from_arrays` inside "
        "`with jax.set_mesh(mesh):`, or pass a target of real arrays."
    )


def _compare(
    saved: dict[str, Any],
    target: dict[str, Any],
    stored: dict[str, Any],
    path: str,
    is_field: bool = False,
) -> None:
    """`saved` describes the tree as it was restored, and `stored` as it was written."""

    def require(what: str, was: Any, found: Any) -> None:
        if was != found:
            raise ValueError(
                f"`target` must be built as the saved tree was. At {path}, the saved {what} is "
                f"{was}; got {found}."
            )

    if target == {"value": None} and not is_field or "as saved" in stored:
        return
    require("node", _sort_of(saved), _sort_of(target))
    require("shape", saved.get("shape"), target.get("shape"))
    if saved.get("dtype") and target.get("dtype"):  # a Python number stands for any dtype
        require("dtype", saved["dtype"], target["dtype"])
    for name, code in saved.get("static", {}).items():
        require(f"`{name}`", code, target["static"][name])
    children = saved.get("children", {})
    require("list of children", sorted(children), sorted(target.get("children", {})))
    for name, child in children.items():
        written = stored.get("children", {}).get(name, {})
        # An optional field that came with a later release stays empty, whatever the target holds.
        if written or child != {"value": None}:
            _compare(
                child,
                target["children"][name],
                written,
                f"{path}.{name}",
                is_field or "kind" in saved,
            )


def _sort_of(entry: dict[str, Any]) -> str:
    if "children" in entry:
        return entry.get("kind", "a container")
    if "value" in entry:
        return "None" if entry["value"] is None else "a string"
    return "an array" if entry else "an object"
