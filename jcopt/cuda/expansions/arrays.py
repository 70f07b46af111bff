"""Products, running totals and other operations on whole arrays."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.lax import ConvDimensionNumbers, DotDimensionNumbers, GatherDimensionNumbers

from jcopt.cuda.graph import Shape
from jcopt.cuda.nodes import NoKernelError
from jcopt.cuda.scalars import neutral
from jcopt.xla.batching.reductions import LONGEST_FUSED
from jcopt.xla.control import take
from jcopt.xla.loops import steps


def places(shape: Sequence[int], axis: int) -> Array:
    return lax.broadcasted_iota(np.int32, shape, axis % len(shape))


def first_extreme(extreme: Callable[..., Array], array: Array, *, axes: Sequence[int], index_dtype: np.dtype) -> Array:
    """The first NaN wins."""
    (axis,) = axes
    wins = (array == extreme(array, axis, keepdims=True)) | (array != array)
    return jnp.where(wins, places(array.shape, axis), array.shape[axis]).min(axis).astype(index_dtype)


def product(
    a: Array, b: Array, *, dimension_numbers: DotDimensionNumbers, preferred_element_type: np.dtype | None, **_: object
) -> Array:
    summed, batch = dimension_numbers
    dtype = preferred_element_type or jnp.result_type(a, b)

    def arranged(operand: Array, side: int) -> tuple[Array, int]:
        """With the axes (batch, free, summed), and how many are free."""
        free = [axis for axis in range(operand.ndim) if axis not in (*batch[side], *summed[side])]
        return operand.astype(dtype).transpose(*batch[side], *free, *summed[side]), len(free)

    (a, a_free), (b, b_free), start = arranged(a, 0), arranged(b, 1), len(batch[0])
    middle, end = start + a_free, start + a_free + b_free
    terms = jnp.expand_dims(a, range(middle, end)) * jnp.expand_dims(b, range(start, middle))
    return (lax.reduce_or if terms.dtype == bool else lax.reduce_sum)(terms, range(end, terms.ndim))


def convolution(array: Array, weights: Array, *, dimension_numbers: ConvDimensionNumbers, **params: Any) -> Array:
    if params["batch_group_count"] > 1:
        raise NoKernelError("a convolution with groups in its batch has no translation")
    array, weights = array.transpose(dimension_numbers.lhs_spec), weights.transpose(dimension_numbers.rhs_spec)
    spatial = (
        weights.shape[2:],
        params["window_strides"],
        params["padding"],
        params["lhs_dilation"],
        params["rhs_dilation"],
    )
    patches = _patches(array, 0, list(zip(*spatial, strict=True)))
    groups = params["feature_group_count"]
    patches = patches.reshape(len(patches), groups, -1, *patches.shape[2:])
    weights = weights.reshape(groups, -1, *weights.shape[1:])
    summed = (2, *range(4, patches.ndim, 2)), tuple(range(2, weights.ndim))
    dtype = params["preferred_element_type"]
    result = product(patches, weights, dimension_numbers=(summed, ((1,), (0,))), preferred_element_type=dtype)
    result = lax.collapse(jnp.moveaxis(result, (0, -1), (1, 2)), 1, 3)
    return result.transpose(np.argsort(dimension_numbers.out_spec))


def pool(by: str, whole: Callable[..., Array], array: Array, **params: Sequence) -> Array:
    """A reduction over each window."""
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    patches = _patches(array, neutral(by, array.dtype), list(zip(*(params[name] for name in names), strict=True)))
    return whole(patches, range(1, patches.ndim, 2))


def _patches(array: Array, filler: float, windows: Sequence[tuple]) -> Array:
    """Each of the last axes becomes two: the window, and the place in it."""
    first = array.ndim - len(windows)
    padding = [(0, 0, 0)] * first + [(*ends, spacing - 1) for _, _, ends, spacing, _ in windows]
    patches = lax.pad(array, np.array(filler, array.dtype), padding)
    for number, (length, stride, _, _, gap) in enumerate(windows):
        axis = first + 2 * number
        shape = (patches.shape[axis] - (length - 1) * gap - 1) // stride + 1, length
        patches = jnp.take(patches, places(shape, 0) * stride + places(shape, 1) * gap, axis, mode="clip")
    return patches


def cumulative(by: str, whole: Callable[..., Array], pair: Callable[..., Array], array: Array, **params: int) -> Array:
    """Each element reduces those up to it. A long row is cut into blocks, which then add the blocks before them."""
    nothing = np.array(neutral(by, array.dtype), array.dtype)

    def running(rows: Array, inclusive: bool = True) -> Array:
        shape = *rows.shape, rows.shape[-1]
        is_before = places(shape, -1) < places(shape, -2) + int(inclusive)
        return whole(jnp.where(is_before, rows[..., None, :], nothing), [rows.ndim])

    def along_rows(rows: Array) -> Array:
        *batch, length = rows.shape
        if length <= LONGEST_FUSED:
            return running(rows)
        size = min(math.isqrt(length) + 1, LONGEST_FUSED)
        blocks = lax.pad(rows, nothing, [(0, 0, 0)] * len(batch) + [(0, -length % size, 0)]).reshape(*batch, -1, size)
        inside = running(blocks)
        before = running(inside[..., -1], inclusive=False)
        return pair(before[..., None], inside).reshape(*batch, -1)[..., :length]

    axis, direction = params["axis"], -1 if params["reverse"] else 1
    return jnp.moveaxis(along_rows(jnp.moveaxis(array, axis, -1)[..., ::direction])[..., ::direction], -1, axis)


def cumlogsumexp(array: Array, *, axis: int, reverse: bool) -> Array:
    return lax.associative_scan(jnp.logaddexp, array, reverse, axis)


def fold(*operands: Array, jaxpr: core.ClosedJaxpr, dimensions: Sequence[int], **_: object) -> list[Array]:
    """`lax.reduce` with any function, in order."""
    arrays, starts = operands[: len(operands) // 2], operands[len(operands) // 2 :]
    kept = [length for axis, length in enumerate(arrays[0].shape) if axis not in dimensions]
    length = math.prod(arrays[0].shape[axis] for axis in dimensions)
    rows = [
        jnp.moveaxis(a, sorted(dimensions), range(len(dimensions))).reshape(length, math.prod(kept)) for a in arrays
    ]
    combine = jax.vmap(core.jaxpr_as_fun(jaxpr))
    totals = [jnp.full(math.prod(kept), start) for start in starts]
    totals = steps(length, lambda k, totals: combine(*totals, *take(rows, k)), totals)
    return [total.reshape(kept) for total in totals]


def tile(array: Array, *, reps: Sequence[int]) -> Array:
    spread = [length for pair in zip(reps, array.shape, strict=True) for length in pair]
    return lax.broadcast_in_dim(array, spread, range(1, len(spread), 2)).reshape(np.multiply(reps, array.shape))


def is_inside(indices: Array, most: Sequence[int]) -> Array:
    """Whether each vector of indices, along the last axis, lies between 0 and `most`."""
    inside = jnp.ones(indices.shape[:-1], bool)
    for place, limit in enumerate(most):
        index = indices[..., place]
        inside &= (index >= 0) & (index <= min(limit, np.iinfo(index.dtype).max))
    return inside


def fill_outside(
    gathered: Array, indices: Array, *, shape: Shape, numbers: GatherDimensionNumbers, window: Shape, filler: float
) -> Array:
    """The outcome of a gather that fills, from that of one that clamps."""
    inside = is_inside(indices, [shape[axis] - window[axis] for axis in numbers.start_index_map])
    return jnp.where(jnp.expand_dims(inside, numbers.offset_dims), gathered, np.array(filler, gathered.dtype))


def regroup_bytes(array: Array, *, dtype: np.dtype) -> Array:
    """A bitcast between types of two sizes. The least significant part comes first."""
    given, wanted = (np.dtype(f"u{each.itemsize}") for each in (array.dtype, dtype))
    narrow, wide = sorted((given, wanted), key=lambda each: each.itemsize)
    words = lax.bitcast_convert_type(array, given).astype(wide)
    shifts = lax.iota(wide, wide.itemsize // narrow.itemsize) * (8 * narrow.itemsize)
    words = words[..., None] >> shifts if wanted == narrow else lax.reduce_or(words << shifts, [words.ndim - 1])
    return lax.bitcast_convert_type(words.astype(wanted), dtype)
