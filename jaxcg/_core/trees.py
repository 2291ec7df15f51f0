"""Arithmetic on pytrees of arrays, seen as vectors of a real inner-product space."""

import dataclasses
import functools
import operator
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._core import devices, kinds, reductions

PyTree = Any
_NAN_AND_ONE = np.array([np.nan, 1], np.float32).view(np.int32)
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


def size(tree: PyTree) -> int:
    return sum(leaf.size * devices.parts(leaf) for leaf in jax.tree.leaves(tree))


def is_complex(tree: PyTree) -> bool:
    return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(tree))


def promote(*dtypes: Any) -> np.dtype:
    """The common dtype, also when the user has switched strict promotion on."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*dtypes)


def working_dtype(dtype: Any) -> np.dtype:
    """Half precision accumulates in float32."""
    return np.dtype(np.float32) if np.dtype(dtype).itemsize < 4 else np.dtype(dtype)


def scalar_dtype(tree: PyTree) -> np.dtype:
    """The real dtype of the tree's inner products."""
    dtypes = [jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(tree)]
    return promote(np.float32, *dtypes)


def epsilon(tree: PyTree) -> float:
    """The rounding unit of the coarsest leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def safe_range(tree: PyTree) -> float:
    """Vectors within this factor of 1 have inner products with room to spare."""
    return 2.0 ** (
        min(jnp.finfo(working_dtype(v.dtype)).maxexp for v in jax.tree.leaves(tree)) // 4
    )


def cast(array: Array, dtype: Any) -> Array:
    return lax.convert_element_type(array, dtype)


def cast_like(tree: PyTree, model: PyTree) -> PyTree:
    """In the dtypes of `model`, and on the devices as it is."""

    def of_leaf(leaf: Array, like: Any) -> Array:
        if np.dtype(like.dtype).itemsize < 4 and jnp.result_type(leaf).itemsize >= 4:
            leaf = _with_mantissa_of(leaf, like.dtype)
        return devices.place_like(cast(leaf, like.dtype), like)

    return jax.tree.map(of_leaf, tree, model)


def _with_mantissa_of(leaf: Array, dtype: Any) -> Array:
    """On a GPU, XLA deletes a cast down that is followed by one up. It keeps this rounding."""
    if not all(jnp.issubdtype(kind, jnp.floating) for kind in (leaf.dtype, dtype)):
        return leaf
    return lax.reduce_precision(leaf, jnp.finfo(leaf.dtype).nexp, jnp.finfo(dtype).nmant)


def stored_like(tree: PyTree, model: PyTree) -> PyTree:
    """`cast_like`, whose overflow and underflow outlast a cast up again too. It is not linear."""

    def within_range(leaf: Array, like: Any) -> Array:
        if like.dtype != np.float16:
            return leaf
        limits = np.finfo(np.float16)
        spacing = float(limits.smallest_subnormal)
        normal = lax.reduce_precision(leaf, limits.nexp, limits.nmant)
        return jnp.where(
            abs(leaf) < float(limits.tiny), jnp.round(leaf / spacing) * spacing, normal
        )

    return cast_like(jax.tree.map(within_range, tree, model), model)


def widen(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: cast(leaf, working_dtype(leaf.dtype)), tree)


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def sum_across(terms: Iterable[Array]) -> Array:
    """The total over terms and devices, with one exchange for all terms that are split alike."""
    groups: dict[Any, list[Array]] = {}
    for term in terms:
        groups.setdefault(devices.split_axes(term), []).append(term)
    return total(devices.summed(total(group)) for group in groups.values())


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: lax.full_like(leaf, 0), tree)


def conj(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: lax.conj(leaf) if jnp.iscomplexobj(leaf) else leaf, tree)


def split_complex(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda v: (lax.real(v), lax.imag(v)) if jnp.iscomplexobj(v) else v, tree)


def join_complex(parts: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda v, p: lax.complex(*p) if jnp.iscomplexobj(v) else p, like, parts)


def add(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(lax.add, x, y)


def subtract(x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(lax.sub, x, y)


def scale(factor: Array, x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: lax.mul(cast(factor, leaf.dtype), leaf), x)


def add_scaled(x: PyTree, factor: Array, y: PyTree) -> PyTree:
    """x + factor y"""
    return add(x, scale(factor, y))


def magnitudes(x: PyTree) -> PyTree:
    return jax.tree.map(lax.abs, x)


def weighted(weights: PyTree, x: PyTree) -> PyTree:
    """The product entry by entry. `None` stands for ones."""
    if weights is None:
        return x
    return jax.tree.map(lambda w, leaf: lax.mul(cast(w, leaf.dtype), leaf), weights, x)


def where(condition: Array, x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(lambda yes, no: lax.select(condition, yes, no), x, y)


def dot(x: PyTree, y: PyTree) -> Array:
    """The real part of xᴴy, which is all that a Hermitian problem needs."""
    dtype = scalar_dtype(x)
    products = jax.tree.leaves(jax.tree.map(_real_product, x, y))
    return sum_across(cast(reductions.total(p), dtype) for p in products)


def dots(*pairs: tuple[PyTree, PyTree]) -> list[Array]:
    """Several of `dot`, in one pass over the vectors."""
    dtype = scalar_dtype(pairs[0][0])
    products = (jax.tree.leaves(jax.tree.map(_real_product, *pair)) for pair in pairs)
    by_leaf = [reductions.totals(list(terms)) for terms in zip(*products, strict=True)]
    return [sum_across(cast(v, dtype) for v in sums) for sums in zip(*by_leaf, strict=True)]


def grouped_dots(*groups: list[tuple[PyTree, PyTree]]) -> list[list[Array]]:
    """`dots` of each list of pairs, all in one pass."""
    found = iter(dots(*(pair for group in groups for pair in group)))
    return [[next(found) for _ in group] for group in groups]


def field_dtype(tree: PyTree) -> np.dtype:
    """That of its coefficients. A tree with any real leaf is a real vector space."""
    is_complex = all(map(jnp.iscomplexobj, jax.tree.leaves(tree)))
    return promote(scalar_dtype(tree), np.complex64 if is_complex else np.float32)


def inners(*pairs: tuple[PyTree, PyTree]) -> list[Array]:
    """xᴴy for each pair, in the `field_dtype`."""
    if field_dtype(pairs[0][0]).kind != "c":
        return dots(*pairs)
    turned = [(jax.tree.map(lambda v: lax.complex(-v.imag, v.real), x), y) for x, y in pairs]
    parts = dots(*pairs, *turned)  # as a TPU may fail to sum complex numbers over devices
    return list(map(lax.complex, parts[: len(pairs)], parts[len(pairs) :]))


def _real_product(x: Array, y: Array) -> Array:
    if jnp.iscomplexobj(x):
        return lax.real(x) * lax.real(y) + lax.imag(x) * lax.imag(y)
    return lax.mul(x, y)


def norm(x: PyTree) -> Array:
    """The 2-norm of a tree whose entries are already of moderate size."""
    return lax.sqrt(dot(x, x))


def safe_norm(x: PyTree) -> Array:
    """The 2-norm, for entries of any size."""
    peak = max_abs(x)
    return peak * norm(scale(inverse(peak), x))


def random_share(like: PyTree) -> Any:
    """The share of a random vector's norm that lies along any one direction."""
    count = size(like)
    if isinstance(count, int):
        return max(count, 1) ** -0.5
    return lax.rsqrt(jnp.asarray(count, scalar_dtype(like)))  # a symbolic size


def all_finite(x: PyTree) -> Array:
    finite = functools.reduce(operator.and_, (jnp.isfinite(v).all() for v in jax.tree.leaves(x)))
    return devices.summed(cast(~finite, np.int32)) == 0 if devices.reduced_axes() else finite


def finite_part(x: PyTree) -> PyTree:
    """With zero for each entry that is not finite."""
    return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), x)


def max_abs(x: PyTree) -> Array:
    """It may overlook a NaN, as XLA does in a large array."""
    dtype = scalar_dtype(x)
    leaves = [leaf for leaf in jax.tree.leaves(x) if leaf.size]
    peaks = [cast(reductions.largest(lax.abs(leaf)), dtype) for leaf in leaves]
    return devices.largest(functools.reduce(lax.max, peaks)) if peaks else jnp.zeros((), dtype)


def max_abs_of_each(*trees: PyTree) -> list[Array]:
    """For trees of one shape, in one pass."""
    dtype, by_leaf = scalar_dtype(trees[0]), zip(*map(jax.tree.leaves, trees), strict=True)
    peaks = [
        reductions.largest_of_each([cast(lax.abs(v), dtype) for v in each]) for each in by_leaf
    ]
    return [devices.largest(functools.reduce(lax.max, each)) for each in zip(*peaks, strict=True)]


def unit_near(magnitude: Array, tree: PyTree) -> Array:
    """A power of two near `magnitude` by which every leaf can be divided without rounding."""
    limits = jnp.finfo(magnitude.dtype)
    tiny = max(float(jnp.finfo(working_dtype(leaf.dtype)).tiny) for leaf in jax.tree.leaves(tree))
    least, most = limits.dtype.type(tiny), limits.dtype.type(1 / tiny)
    if limits.bits == 64:  # a TPU cannot read the bits of these
        bounded = lax.clamp(least, lax.stop_gradient(0.75 * magnitude), most)
        return lax.reduce_precision(bounded, limits.nexp, 0)
    bits = lax.bitcast_convert_type(lax.clamp(least, magnitude, most), f"int{limits.bits}")
    exponent = lax.bitwise_and(bits, bits.dtype.type(-1 << limits.nmant))
    return lax.bitcast_convert_type(exponent, magnitude.dtype)


def reciprocal(unit: Array) -> Array:
    """1 / `unit` for a power of two. Arithmetic on the exponent fuses, as a quotient does not."""
    limits = jnp.finfo(unit.dtype)
    if limits.bits == 64:
        return lax.div(lax.full_like(unit, 1), lax.stop_gradient(unit))
    bits = lax.bitcast_convert_type(unit, f"int{limits.bits}")
    twice_the_bias = bits.dtype.type(2 * (limits.maxexp - 1) << limits.nmant)
    return lax.bitcast_convert_type(lax.sub(twice_the_bias, bits), unit.dtype)


@jax.custom_jvp
def divide(numerator: Array, denominator: Array) -> Array:
    """JAX's own derivative squares the denominator, which can leave the dtype's range."""
    return lax.div(numerator, denominator)


@divide.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    result = divide(*primals)
    return result, (tangents[0] - result * tangents[1]) / primals[1]


def quotient_where(wanted: Array, numerator: Array, denominator: Array) -> Array:
    """Zero elsewhere, where nothing is divided: not in the derivative, nor under `checkify`."""
    zero, one = lax.full_like(numerator, 0), lax.full_like(denominator, 1)
    return divide(lax.select(wanted, numerator, zero), lax.select(wanted, denominator, one))


def ratio(over: Array, under: Array) -> Array:
    """`quotient_where` the denominator is not zero."""
    return quotient_where(under != 0, over, under)


@jax.jit
def fraction(over: Array, under: Array) -> Array:
    """The quotient of two magnitudes, where zero over zero is zero."""
    # XLA turns a / b / c into a / (b c), so a floor on the divisor alone would not do.
    return lax.select(over == 0, over, lax.div(over, lax.max(under, jnp.finfo(under.dtype).tiny)))


def at_most(value: Array, limit: float) -> Array:
    return lax.min(value, lax.full_like(value, limit))


def inverse(value: Array) -> Array:
    """Zero for zero."""
    return ratio(lax.full_like(value, 1), value)


def quotient(numerator: Any, denominator: Any) -> Array:
    """Zero where the denominator is."""
    return jnp.where(denominator == 0, 0, numerator) / jnp.where(denominator == 0, 1, denominator)


def inverse_root(value: Array) -> Array:
    """1 / √value, or zero where the value is not positive."""
    return jnp.where(value > 0, lax.rsqrt(jnp.where(value > 0, value, 1)), 0)


def opaque(x: PyTree) -> PyTree:
    """x, hidden from XLA, which would square a constant before it is scaled into range."""
    return jax.tree.map(lax.optimization_barrier, x)  # one barrier would mix their sharding


def normalised(x: PyTree) -> tuple[PyTree, Array]:
    """x over a power of two that brings its largest entry near 1, and that power."""
    x = opaque(x)
    unit = unit_near(max_abs(lax.stop_gradient(x)), x)
    return scale(reciprocal(unit), x), unit


def normal(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Drawn in single precision, as a TPU cannot make a float64 from random bits."""
    single = np.complex64 if np.dtype(dtype).kind == "c" else np.float32
    return cast(jax.random.normal(key, shape, single), dtype)


def random_signs(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return cast(jnp.where(jax.random.bernoulli(key, np.float32(0.5), shape), 1, -1), dtype)


def random_like(key: Array, tree: PyTree) -> PyTree:
    """Standard normal entries."""
    leaves, structure = jax.tree.flatten(tree)
    keys = jax.random.split(key, len(leaves))
    draws = [normal(k, v.shape, v.dtype) for k, v in zip(keys, leaves, strict=True)]
    return jax.tree.unflatten(structure, draws)


def noise_like(like: PyTree, seed: Array) -> PyTree:
    """Real entries spread over (−1, 1), by a hash that is one small kernel."""

    def hashed(number: int, leaf: Array) -> Array:
        bits = lax.iota(np.uint32, leaf.size) + (
            cast(seed, np.uint32) + np.uint32(number << 16)
        ) * np.uint32(0x9E3779B9)
        for factor in (0x85EBCA6B, 0xC2B2AE35, 0x27D4EB2F):
            bits = (bits ^ (bits >> 15)) * np.uint32(factor)
        return (cast(bits, np.float32) * 2.0**-31 - 1).reshape(leaf.shape)

    leaves, structure = jax.tree.flatten(like)
    return cast_like(
        jax.tree.unflatten(structure, [hashed(*each) for each in enumerate(leaves)]), like
    )


def with_value(value: PyTree, slope_of: PyTree) -> PyTree:
    """`value`, with the derivative of `slope_of`.

    For the value that a custom rule returns. A call to its own function would not do: inside a
    `scan`, JAX forgets that call's rule before it takes a second derivative.
    """
    return add(lax.stop_gradient(value), subtract(slope_of, lax.stop_gradient(slope_of)))


def nan_or_one(condition: Array) -> Array:
    """Chosen as bits, so that JAX's checks see no NaN unless one is due."""
    nan, one = (lax.full_like(condition, v, np.int32) for v in _NAN_AND_ONE)
    return lax.bitcast_convert_type(lax.select(condition, nan, one), np.float32)


def nan_where(condition: Array, tree: PyTree) -> PyTree:
    """By a factor, so that the derivative is NaN too, where a selection would make it zero."""
    return scale(nan_or_one(condition), tree)
