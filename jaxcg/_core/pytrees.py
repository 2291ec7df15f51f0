"""What makes a class a pytree that can be stored, and the type of any tree."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

from jaxcg._core import kinds

PyTree = Any


_Class = TypeVar("_Class", bound=type)


def static(**options: Any) -> Any:
    """Mark a field of a `pytree_dataclass` as part of the structure."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree_dataclass(cls: _Class) -> _Class:
    # JAX takes two dataclasses with like fields for one structure, so `jit` would mix them up.
    cls.__annotations__["_kind"] = type
    cls._kind = static(default=cls, kw_only=True, repr=False)  # type: ignore[attr-defined]
    own_repr = "__repr__" in vars(cls) or cls.__repr__ is not object.__repr__
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False, repr=not own_repr)(cls)
    return kinds.stored(jax.tree_util.register_dataclass(frozen))


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
