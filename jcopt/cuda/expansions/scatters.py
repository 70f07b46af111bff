"""Scatters, with no races: updates to one element take effect in their order, as they do on a CPU."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.cuda.expansions.arrays import is_inside, places
from jcopt.cuda.scalars import neutral
from jcopt.xla.control import take
from jcopt.xla.loops import steps

MOST_SEARCHING_PLACES = 256
REDUCTIONS = {"add": lax.reduce_sum, "mul": lax.reduce_prod, "min": lax.reduce_min, "max": lax.reduce_max}
Combine = Callable[[Array, Array], Array]


def scatter(
    by: str | None, array: Array, indices: Array, updates: Array, in_order: bool = False, **params: Any
) -> Array:
    """`by` is None for one that sets elements, or applies a function to them. `in_order` fixes the order of sums."""
    if not updates.size:
        return array
    numbers, program = params["dimension_numbers"], params["update_jaxpr"]
    batch, index_batch = list(numbers.operand_batching_dims), list(numbers.scatter_indices_batching_dims)
    free = [axis for axis in range(array.ndim) if axis not in batch]
    lengths = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    window = [1 if axis in numbers.inserted_window_dims else next(lengths) for axis in free]

    # All three get one leading axis for the batch. Then come the entries, and a window of the array's rank.
    entry_axes = [*index_batch, *(axis for axis in range(indices.ndim - 1) if axis not in index_batch)]
    own_axes = [axis for axis in range(updates.ndim) if axis not in numbers.update_window_dims]
    rows, arranged = math.prod(array.shape[axis] for axis in batch), array.transpose(*batch, *free)
    updates = updates.transpose(*(own_axes[axis] for axis in entry_axes), *numbers.update_window_dims)
    updates = updates.reshape(rows, -1, *window)
    indices = indices.transpose(*entry_axes, indices.ndim - 1).reshape(*updates.shape[:2], indices.shape[-1])
    stack = arranged.reshape(rows, *(array.shape[axis] for axis in free))

    axes = [free.index(axis) for axis in numbers.scatter_dims_to_operand_dims]
    most = [stack.shape[1 + axis] - window[axis] for axis in axes]
    valid = is_inside(indices, [] if params["mode"] == lax.GatherScatterMode.CLIP else most)
    starts = {axis: _clamped(indices[..., place], most[place]) for place, axis in enumerate(axes)}

    def combine(old: Array, new: Array) -> Array:
        if program is None:
            return new
        pair = jax.vmap(lambda *scalars: jax.core.eval_jaxpr(program, params["update_consts"], *scalars)[0])
        return pair(old.ravel(), new.ravel()).reshape(old.shape)

    is_known = (by is not None or program is None) and (by is None or array.dtype != bool)
    if is_known and not in_order and math.prod(stack.shape[1 + axis] for axis in axes) <= MOST_SEARCHING_PLACES:
        stack = _by_searching(by, combine, stack, starts, valid, updates)
    else:
        stack = _in_turn(combine, stack, starts, valid, updates)
    return stack.reshape(arranged.shape).transpose(np.argsort([*batch, *free]))


def _clamped(index: Array, most: int) -> Array:
    return jnp.clip(index, 0, min(most, np.iinfo(index.dtype).max)).astype(np.int32)


def _by_searching(
    by: str | None, combine: Combine, stack: Array, starts: dict[int, Array], valid: Array, updates: Array
) -> Array:
    """Each element looks through all entries for those that reach it."""
    _, entries, *window = updates.shape
    shape = *stack.shape, entries
    for_each_element = functools.partial(lax.broadcast_in_dim, shape=shape, broadcast_dimensions=(0, stack.ndim))
    reaches, inside = for_each_element(valid), []
    for axis, length in enumerate(window):
        inside.append(places(shape, 1 + axis) - (for_each_element(starts[axis]) if axis in starts else 0))
        if length < shape[1 + axis]:
            reaches &= (inside[-1] >= 0) & (inside[-1] < length)
    offered = _lookup(updates, [places(shape, 0), places(shape, -1), *inside])
    if by is None:
        last = jnp.where(reaches, places(shape, -1), -1).max(-1, keepdims=True)
        bits = jnp.where(places(shape, -1) == last, _as_bits(offered), 0).max(-1)
        new = bits.astype(bool) if stack.dtype == bool else lax.bitcast_convert_type(bits, stack.dtype)
    else:
        by = "add" if by == "sub" else by
        new = REDUCTIONS[by](jnp.where(reaches, offered, np.array(neutral(by, stack.dtype), stack.dtype)), [stack.ndim])
    return jnp.where(reaches.any(-1), combine(stack, new), stack)


def _as_bits(array: Array) -> Array:
    word = np.dtype(f"u{array.dtype.itemsize}")
    return array.astype(word) if array.dtype == bool else lax.bitcast_convert_type(array, word)


def _lookup(array: Array, indices: Sequence[Array]) -> Array:
    long_axes = [index for index, length in zip(indices, array.shape, strict=True) if length > 1]
    found = array.squeeze().at[tuple(long_axes)].get(mode="clip", wrap_negative_indices=False)
    return jnp.broadcast_to(found, indices[0].shape)


def _in_turn(combine: Combine, stack: Array, starts: dict[int, Array], valid: Array, updates: Array) -> Array:
    rows, entries, *window = updates.shape
    listed = jax.tree.map(lambda each: lax.collapse(each, 0, 2), (starts, valid, updates))

    def apply(number: Array, stack: Array) -> Array:
        own_starts, is_valid, update = take(listed, number)
        corner = [lax.div(number, np.int32(entries)), *(own_starts.get(a, np.int32(0)) for a in range(len(window)))]
        old = lax.dynamic_slice(stack, corner, (1, *window), allow_negative_indices=False)
        new = jnp.where(is_valid, combine(old, update[None]), old)
        return lax.dynamic_update_slice(stack, new, corner, allow_negative_indices=False)

    return steps(rows * entries, apply, stack)
