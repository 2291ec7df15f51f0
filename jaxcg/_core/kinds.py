"""The classes that users store. Each has a kind: a name that outlives its place in the package."""

import copy
import copyreg
import dataclasses
import enum
import functools
import json
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.tree_util import PyTreeDef

VERSION = 3
KINDS: dict[str, type] = {}
_HOME = "jaxcg.storage"
_KIND_OF: dict[type, str] = {}
_ORIGINS: dict[str, str] = {}
_Class = TypeVar("_Class", bound=type)
Fields = dict[str, Any]


def named(kind: str) -> Callable[[_Class], _Class]:
    """Choose a class's kind. It goes below `@stored` or `@pytree_dataclass`."""

    def mark(cls: _Class) -> _Class:
        cls._stored_as = kind  # type: ignore[attr-defined]
        return cls

    return mark


def stored(cls: _Class) -> _Class:
    """Give a dataclass, NamedTuple, enum or exception its kind.

    That is its name without leading underscores, unless it is `named`. It may define a
    static method `_upgrade(fields, version)` that turns stored fields into today's, or into the
    object that has taken its place.
    """
    kind = vars(cls).get("_stored_as", cls.__name__.lstrip("_"))
    origin = f"{cls.__module__}.{cls.__qualname__}"
    if _ORIGINS.setdefault(kind, origin) != origin:
        raise TypeError(
            f"{origin} and {_ORIGINS[kind]} would both be stored as {kind!r}. Give the newer one "
            'another name, or put `@named("...")` below its decorator.'
        )
    if kind not in KINDS:  # JAX refuses a name twice, as when a module is reloaded
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"jaxcg.{kind}",
            serialize_auxdata=functools.partial(_exported, cls),
            deserialize_auxdata=json.loads,
            from_children=functools.partial(_imported, kind),
        )
    KINDS[kind], _KIND_OF[cls] = cls, kind
    _pickle_as(cls, _HOME, kind)
    copyreg.pickle(cls, _reduce)
    if dataclasses.is_dataclass(cls):
        for method in (__setstate__, __copy__, __deepcopy__):
            setattr(cls, method.__name__, method)
    return cls


def publish(*packages: str) -> None:
    """Have public functions and classes pickled under their public names."""
    for module in (sys.modules[package] for package in packages):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                _pickle_as(value, module.__name__, name)


class _ModuleName(str):
    """The true name of a class's module, which a pickle records as another."""

    pickled_as: str

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.pickled_as,)


def _pickle_as(value: Any, module: str, name: str) -> None:
    """Choose the name under which a class or function is pickled, as a treedef does its classes.

    Only `__module__` and `__qualname__` decide that. But `inspect` finds a class's source by them
    too, so a class keeps their true values where it can. An exception shows them in tracebacks.
    """
    if isinstance(value, type) and value.__qualname__ == name and not issubclass(value, Exception):
        true_name, line = _ModuleName(value.__module__), vars(value).get("__firstlineno__")
        true_name.pickled_as, value.__module__ = module, true_name
        if line is not None:  # Python 3.13 forgets it when `__module__` is set
            value.__firstlineno__ = line  # type: ignore[attr-defined]
    else:
        value.__module__, value.__qualname__ = module, name


def kind_of(value: object) -> str | None:
    """The kind of a stored dataclass or NamedTuple."""
    return None if isinstance(value, enum.Enum | Exception) else _KIND_OF.get(type(value))


def _names(cls: Any, static: bool) -> list[str]:
    if issubclass(cls, tuple):
        return [] if static else list(cls._fields)
    fields = [field for field in dataclasses.fields(cls) if field.init and field.name != "_kind"]
    return [field.name for field in fields if field.metadata.get("static", False) == static]


def fields_of(value: object, *, static: bool) -> Fields:
    return {name: getattr(value, name) for name in _names(type(value), static)}


def check_version(version: int) -> None:
    if version > VERSION:
        raise ValueError(
            f"This was stored in jaxcg's format version {version}, and this release reads versions "
            f"up to {VERSION}. Upgrade jaxcg."
        )


def rebuild(version: int, kind: str, fields: Fields) -> Any:
    """Today's object for a stored one. Pickles call this, so its name and signature are fixed."""
    check_version(version)
    if kind not in KINDS:
        raise ValueError(f"This release of jaxcg knows no stored {kind!r}. Upgrade jaxcg.")
    cls: Any = KINDS[kind]
    if issubclass(cls, enum.Enum):
        return cls(fields["value"])
    if issubclass(cls, Exception):
        error = cls(*fields["args"])
        vars(error).update(fields["attributes"])
        return error
    if hasattr(cls, "_upgrade"):
        fields = cls._upgrade(dict(fields), version)
        if kind_of(fields):
            return fields
    if unknown := sorted(set(fields) - {*_names(cls, True), *_names(cls, False)}):
        raise ValueError(
            f"The stored {kind} has the fields {unknown}, which this release of jaxcg does not "
            "know. Upgrade jaxcg."
        )
    return cls(**fields)


rebuild.__module__ = _HOME


def _reduce(value: Any) -> tuple[Any, ...]:
    kind = _KIND_OF[type(value)]
    if isinstance(value, enum.Enum):
        fields = {"value": value.value}
    elif isinstance(value, Exception):
        fields = {"args": value.args, "attributes": vars(value)}
    else:
        static = fields_of(value, static=True)
        for item in jax.tree.leaves(list(static.values())):
            is_ours = type(item).__module__.startswith("jaxcg.") and type(item) not in _KIND_OF
            if is_ours or isinstance(item, NamedSharding):
                raise _refusal(item)
        fields = {**fields_of(value, static=False), **static}
    return rebuild, (VERSION, kind, fields)


def _refusal(value: object) -> TypeError:
    if isinstance(value, NamedSharding):
        return TypeError(
            "An operator or preconditioner that is split over devices cannot be pickled or "
            "serialised by `jax.export`. Save it with `jaxcg.storage.to_arrays`."
        )
    if isinstance(value, PyTreeDef):
        return TypeError(
            "`jax.export` can serialise a preconditioner for trees of tuples, lists and dicts "
            f"with string keys; got one for {value}. Let the exported function close over it."
        )
    return TypeError(
        f"A traced function or other live object cannot be stored; got a {type(value).__name__}. "
        "`chebyshev` of a function holds that function: build it again after loading."
    )


def __setstate__(self: Any, state: Fields) -> None:
    """Version 1 pickled an object's attributes, caches included."""
    if kind := kind_of(self):
        fields = {name: v for name, v in state.items() if name not in ("_kind", "_transpose")}
        state = vars(rebuild(1, kind, fields))
    vars(self).update(state)


# Copies do not go through `_reduce`, so that what cannot be stored can still be copied.
def __copy__(self: Any) -> Any:
    twin = object.__new__(type(self))
    vars(twin).update(vars(self))
    return twin


def __deepcopy__(self: Any, memo: dict[int, Any]) -> Any:
    twin, shared = __copy__(self), _names(type(self), static=True)
    vars(twin).update({k: copy.deepcopy(v, memo) for k, v in vars(self).items() if k not in shared})
    return twin


def encode(value: Any) -> Any:
    """A static field as JSON. What cannot be rebuilt from JSON is described, to be compared."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    if kind := kind_of(value):
        fields = {**fields_of(value, static=False), **fields_of(value, static=True)}
        return {"kind": kind, "fields": {name: encode(v) for name, v in fields.items()}}
    if type(value) is tuple:
        return [encode(item) for item in value]
    if type(value) is list:
        return {"list": encode(tuple(value))}
    if type(value) is dict and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item) for key, item in value.items()}}
    if isinstance(value, np.dtype):
        return {"dtype": value.name}
    if isinstance(value, NamedSharding):
        return {"described": f"{tuple(value.spec)} of the mesh {dict(value.mesh.shape)}"}
    if isinstance(value, PyTreeDef):
        structure: Any = value
        skeleton = structure.unflatten([0] * structure.num_leaves)
        try:
            return {"structure": encode(skeleton)}
        except TypeError:  # it holds the user's own classes
            paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(skeleton)]
            return {"described": f"a tree of {', '.join(paths)}"}
    raise _refusal(value)


def decode(code: Any, version: int, like: Any = None) -> Any:
    """Undo `encode`. A value that was only described is taken from `like`, if that fits."""
    match code:
        case list():
            return tuple(decode(item, version) for item in code)
        case {"kind": kind, "fields": fields}:
            return rebuild(version, kind, {k: decode(v, version) for k, v in fields.items()})
        case {"list": items}:
            return list(decode(items, version))
        case {"dict": items}:
            return {key: decode(item, version) for key, item in items.items()}
        case {"dtype": name}:
            return np.dtype(name)
        case {"structure": skeleton}:
            return jax.tree.structure(decode(skeleton, version))
        case {"described": description}:
            return like if encode(like) == code else description
    return code


def _exported(cls: Any, auxiliary: Sequence[Any] | None) -> bytes:
    fields = () if issubclass(cls, tuple) else dataclasses.fields(cls)
    names = [field.name for field in fields if field.metadata.get("static")]
    static = {k: v for k, v in zip(names, auxiliary or (), strict=True) if k != "_kind"}
    codes = {name: encode(value) for name, value in static.items()}
    for name, code in codes.items():
        if isinstance(code, dict) and "described" in code:
            raise _refusal(static[name])
    children = _names(cls, static=False)
    return json.dumps({"version": VERSION, "static": codes, "children": children}).encode()


def _imported(kind: str, header: Fields, children: Sequence[Any]) -> Any:
    version = header["version"]
    static = {name: decode(code, version) for name, code in header["static"].items()}
    # The compiled program takes its arrays by position. Markers show if any has moved or changed.
    leaves, structure = jax.tree.flatten(list(children))
    markers = [object() for _ in leaves]
    fields = dict(zip(header["children"], jax.tree.unflatten(structure, markers), strict=True))
    changed = ValueError(
        f"A {kind} holds other arrays than when this function was exported. Export it again."
    )
    try:
        found, today = jax.tree.flatten(rebuild(version, kind, fields | static))
    except (TypeError, AttributeError) as error:  # an `_upgrade` computed with a marker
        raise changed from error
    if list(map(id, found)) != list(map(id, markers)):
        raise changed
    return jax.tree.unflatten(today, leaves)
