"""How each of JAX's primitives passes dependence from its operands to its results.

The rules see only a derivative's program, which is linear in what they follow. A primitive that
only moves entries is run on their places. One that has no rule is dense over its operands.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg._operators.sparsity.dependence import (
    Dependence,
    Places,
    groups,
    moved,
    places,
    summed,
    summed_along,
    united,
)
from jaxcg._sparse.operator import rows_of


class Operand(NamedTuple):
    shape: tuple[int, ...]
    dependence: Dependence | None
    constant: Callable[[], np.ndarray | None]  # its value, or `None` if only a run could tell


class Step(NamedTuple):
    """One equation of a program."""

    primitive: Any
    parameters: dict[str, Any]
    operands: list[Operand]
    shapes: list[tuple[int, ...]]  # of the results
    name: str  # for a message

    @property
    def size(self) -> int:
        return math.prod(self.shapes[0])

    def run(self, *operands: Any, **changes: Any) -> Any:
        return self.primitive.bind(*operands, **{**self.parameters, **changes})

    def sum_of(self, operand: Operand, axes: Any) -> tuple[Dependence, Places]:
        assert operand.dependence is not None
        return summed_along(operand.dependence, operand.shape, axes, self.name)

    def dependent(self) -> Iterator[Operand]:
        return (operand for operand in self.operands if operand.dependence is not None)


Results = Sequence[Dependence | None]
RULES: dict[str, Callable[[Step], Results]] = {}


def _rule_for(names: str) -> Callable[[Callable[[Step], Results]], Callable[[Step], Results]]:
    def register(rule: Callable[[Step], Results]) -> Callable[[Step], Results]:
        RULES.update(dict.fromkeys(names.split(), rule))
        return rule

    return register


def over_all(step: Step) -> Results:
    """Every entry of each result depends on every entry of each operand."""
    whole = united((step.sum_of(v, range(len(v.shape)))[0] for v in step.dependent()), step.name)
    return [whole and moved(whole, np.ones(shape, np.int32)) for shape in step.shapes]


@_rule_for(
    "add add_any sub neg mul div select_n convert_element_type real imag conj complex "
    "reduce_precision max min clamp"
)
def _entrywise(step: Step) -> Results:
    def spread(operand: Operand) -> Any:
        if operand.dependence is None or operand.shape == step.shapes[0]:
            return operand.dependence
        return moved(operand.dependence, np.broadcast_to(places(operand.shape), step.shapes[0]))

    return [united(map(spread, step.operands), step.name)]


@_rule_for(
    "squeeze copy optimization_barrier device_put sharding_constraint reshard pvary name "
    "stop_gradient xla_metadata_value jaxcg_untransposable"
)
def _unchanged(step: Step) -> Results:
    return [operand.dependence for operand in step.operands]


@_rule_for("reshape")
def _reshaped(step: Step) -> Results:
    return _unchanged(step) if step.parameters.get("dimensions") is None else _rearranged(step)


@_rule_for("broadcast_in_dim")
def _broadcast(step: Step) -> Results:
    (operand,), shape = step.operands, [1] * len(step.shapes[0])
    for length, axis in zip(operand.shape, step.parameters["broadcast_dimensions"], strict=True):
        shape[axis] = length
    return _entrywise(step._replace(operands=[operand._replace(shape=tuple(shape))]))


@_rule_for("slice transpose rev pad concatenate split stack unstack tile")
def _rearranged(step: Step) -> Results:
    def from_operand(chosen: Operand) -> list[Dependence]:
        assert chosen.dependence is not None
        given = [places(v.shape) * np.int32(v is chosen) for v in step.operands]
        found = step.run(*given) if step.primitive.multiple_results else [step.run(*given)]
        return [moved(chosen.dependence, np.asarray(sources)) for sources in found]

    return [united(v, step.name) for v in zip(*map(from_operand, step.dependent()), strict=True)]


def _starts(operands: Sequence[Operand]) -> tuple[list[Any], list[int]]:
    """Return the start of a window along each axis, and the axes where it is unknown, and so 0."""
    starts = [operand.constant() for operand in operands]
    unknown = [axis for axis, start in enumerate(starts) if start is None]
    return [np.int32(0 if start is None else start) for start in starts], unknown


@_rule_for("dynamic_slice")
def _dynamic_slice(step: Step) -> Results:
    starts, unknown = _starts(step.operands[1:])
    total, sources = step.sum_of(step.operands[0], unknown)
    return [moved(total, np.asarray(step.run(sources, *starts)))]


@_rule_for("dynamic_update_slice")
def _dynamic_update_slice(step: Step) -> Results:
    (operand, update), (starts, unknown) = step.operands[:2], _starts(step.operands[2:])
    targets = np.asarray(lax.dynamic_slice(groups(operand.shape, unknown)[0], starts, update.shape))
    return [_written(step, operand, update, targets, unknown, overwrites=True)]


def _written(
    step: Step, operand: Operand, update: Operand, targets: Places, unknown: Any, overwrites: bool
) -> Dependence | None:
    """`targets` are the update's places in the operand's sum over the `unknown` axes."""
    old, new, (spread, size) = operand.dependence, update.dependence, groups(operand.shape, unknown)
    if old is not None and overwrites and not unknown:
        kept = np.arange(size + 1, dtype=np.int32)
        kept[targets] = 0
        old = moved(old, kept[1:])
    if new is not None:
        new = summed(new, targets, size, step.name)
        new = moved(new, spread) if unknown else new
    return united([old, new], step.name)


def _indices(operand: Operand, indexed_axes: Any) -> tuple[np.ndarray, Any]:
    """Return the indices, and the axes along which they are unknown, and so 0."""
    known = operand.constant()
    return (np.zeros(operand.shape, np.int32), indexed_axes) if known is None else (known, ())


@_rule_for("gather")
def _gather(step: Step) -> Results:
    numbers = step.parameters["dimension_numbers"]
    indices, unknown = _indices(step.operands[1], numbers.start_index_map)
    total, sources = step.sum_of(step.operands[0], unknown)
    return [moved(total, np.asarray(step.run(sources, indices, fill_value=0)))]


@_rule_for("scatter scatter-add scatter-sub scatter-mul scatter_add scatter_sub scatter_mul")
def _scatter(step: Step) -> Results:
    """The gather that is its transpose tells where each update lands."""
    (operand, given, update), numbers = step.operands, step.parameters["dimension_numbers"]
    indices, unknown = _indices(given, numbers.scatter_dims_to_operand_dims)
    transposed = lax.GatherDimensionNumbers(
        offset_dims=numbers.update_window_dims,
        collapsed_slice_dims=numbers.inserted_window_dims,
        start_index_map=numbers.scatter_dims_to_operand_dims,
        operand_batching_dims=numbers.operand_batching_dims,
        start_indices_batching_dims=numbers.scatter_indices_batching_dims,
    )
    window = (update.shape[axis] for axis in numbers.update_window_dims)
    single = *numbers.inserted_window_dims, *numbers.operand_batching_dims
    sizes = [1 if axis in single else next(window) for axis in range(len(operand.shape))]
    clips = step.parameters["mode"] == lax.GatherScatterMode.CLIP
    spread, mode = groups(operand.shape, unknown)[0], "clip" if clips else "fill"
    targets = np.asarray(lax.gather(spread, indices, transposed, sizes, mode=mode, fill_value=0))
    return [_written(step, operand, update, targets, unknown, step.primitive.name == "scatter")]


@_rule_for("reduce_sum reduce")
def _reduced(step: Step) -> Results:
    axes = step.parameters.get("axes", step.parameters.get("dimensions"))
    total = united((step.sum_of(v, axes)[0] for v in step.dependent() if v.shape), step.name)
    return [total if step.operands[0].shape else step.operands[0].dependence] * len(step.shapes)


def _mixed_along(step: Step, operand: Operand, axes: Sequence[int]) -> Dependence:
    """Each entry of the result depends on all that differ from it only along those axes."""
    return moved(step.sum_of(operand, axes)[0], groups(step.shapes[0], axes)[0])


@_rule_for("cumsum")
def _cumulative(step: Step) -> Results:
    return [_mixed_along(step, step.operands[0], [step.parameters["axis"]])]


@_rule_for("fft")
def _fourier(step: Step) -> Results:
    rank, count = len(step.shapes[0]), len(step.parameters["fft_lengths"])
    return [_mixed_along(step, step.operands[0], range(rank - count, rank))]


@_rule_for("triangular_solve tridiagonal_solve")
def _solved(step: Step) -> Results:
    """The matrices of a batch are apart, and so are the columns of a right-hand side."""
    rank, (*matrices, b) = len(step.shapes[0]), step.operands
    along = rank - 2 if step.parameters.get("left_side", True) else rank - 1
    terms = [b.dependence and _mixed_along(step, b, [along])]
    for matrix in (v for v in matrices if v.dependence is not None):
        total = step.sum_of(matrix, range(rank - 2, len(matrix.shape)))[0]
        terms.append(moved(total, groups(step.shapes[0], (rank - 2, rank - 1))[0]))
    return [united(terms, step.name)]


@_rule_for("dot_general")
def _product(step: Step) -> Results:
    contracted, batched = step.parameters["dimension_numbers"]

    def from_side(side: int) -> Dependence | None:
        if (operand := step.operands[side]).dependence is None:
            return None
        total, _ = step.sum_of(operand, contracted[side])
        rank, batch = len(operand.shape), list(batched[side])
        free = [axis for axis in range(rank) if axis not in (*batch, *contracted[side])]
        kept = places([1 if i in contracted[side] else n for i, n in enumerate(operand.shape)])
        own, others = [operand.shape[i] for i in free], len(step.shapes[0]) - len(batch) - len(free)
        lengths = [1] * others + own if side else own + [1] * others
        kept = kept.transpose([*batch, *free, *contracted[side]])
        sources = kept.reshape([*step.shapes[0][: len(batch)], *lengths])
        return moved(total, np.broadcast_to(sources, step.shapes[0]))

    return [united(map(from_side, (0, 1)), step.name)]


def _windows(
    entries: Places, window: Any, strides: Any, padding: Any, dilation: Any, window_dilation: Any
) -> Iterator[Places]:
    """For each place in a window, yield the entry that it covers in each of its positions."""
    config = [(low, high, gap - 1) for (low, high), gap in zip(padding, dilation, strict=True)]
    padded = np.asarray(lax.pad(entries, np.int32(0), config))
    spans = [(length - 1) * gap + 1 for length, gap in zip(window, window_dilation, strict=True)]
    every = np.lib.stride_tricks.sliding_window_view(padded, spans)
    views: Any = every[tuple(slice(None, None, step) for step in (*strides, *window_dilation))]
    return (views[(..., *offsets)] for offsets in itertools.product(*map(range, window)))


@_rule_for("reduce_window_sum select_and_gather_add select_and_scatter_add")
def _pooled(step: Step) -> Results:
    """The last of these is the transpose of the others."""
    given, source = step.parameters, step.operands[0].dependence
    is_transposed = "scatter" in step.primitive.name
    shape = step.shapes[0] if is_transposed else step.operands[0].shape
    geometry = [given[name] for name in ("window_dimensions", "window_strides", "padding")]
    dilations = [given.get(name, [1] * len(shape)) for name in ("base_dilation", "window_dilation")]
    if source is None:
        return [None]
    terms = (
        summed(source, covered, step.size, step.name) if is_transposed else moved(source, covered)
        for covered in _windows(places(shape), *geometry, *dilations)
    )
    return [united(terms, step.name)]


@_rule_for("conv_general_dilated")
def _convolved(step: Step) -> Results:
    """Every tap counts, whatever its weight."""
    (image, kernel), given = step.operands, step.parameters
    if image.dependence is None or kernel.dependence or given["batch_group_count"] > 1:
        return over_all(step)
    of_image, of_kernel, of_result = given["dimension_numbers"]
    count, ordered = given["feature_group_count"], places(image.shape).transpose(of_image)
    batch, features, *grid = ordered.shape
    by_group, targets = places((batch, count, *grid)), np.zeros(ordered.size, np.int32)
    targets[ordered - 1] = np.repeat(by_group, features // count, axis=1)
    total = summed(image.dependence, targets, by_group.size, step.name)
    windows = _windows(
        by_group,
        [1, 1, *(kernel.shape[axis] for axis in of_kernel[2:])],
        [1, 1, *given["window_strides"]],
        [(0, 0), (0, 0), *given["padding"]],
        [1, 1, *given["lhs_dilation"]],
        [1, 1, *given["rhs_dilation"]],
    )
    each_group: Any = united((moved(total, covered) for covered in windows), step.name)
    batch, features, *grid = (step.shapes[0][axis] for axis in of_result)
    sources = np.repeat(places((batch, count, *grid)), features // count, axis=1)
    return [moved(each_group, sources.transpose(np.argsort(of_result)))]


def in_plain_jax(equation: Any) -> Callable[..., Any] | None:
    """Return the product of a plain BCOO or BCSR with an array, as a gather and a scatter."""
    name = equation.primitive.name
    if name not in ("bcoo_dot_general", "bcsr_dot_general"):
        return None
    (own, other), (batch, _) = equation.params["dimension_numbers"]
    shape, values = equation.params["lhs_spinfo"].shape, equation.invars[0].aval
    if len(shape) != 2 or len(own) != 1 or batch or values.ndim != 1:
        return None

    def product(values: Any, *operands: Any) -> Any:
        *indices, dense = operands
        if name == "bcoo_dot_general":
            coordinates = indices[0].T
        else:
            coordinates = rows_of(indices[1], len(values)), indices[0]
        terms = jnp.moveaxis(dense, other[0], 0).at[coordinates[own[0]]].get(mode="fill")
        terms = jax.vmap(jnp.multiply)(values, terms)
        return jax.ops.segment_sum(terms, coordinates[1 - own[0]], shape[1 - own[0]])

    return product
