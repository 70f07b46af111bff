"""Sorting and searching for populations.

On a CPU, counting comparisons beats XLA's sort at these sizes, and unlike a sort it can be fused into one kernel.
Keys must not be NaN.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.primitives.barrier import computed_once

LONGEST_COUNTED = 2048  # counting is quadratic


def ordinal(key: Array) -> Array:
    """Integers that order as the floats do. Their minima and maxima vectorise, having no NaN to look after."""
    if not jnp.issubdtype(key.dtype, jnp.floating):
        return key
    integer = np.dtype(f"int{8 * key.dtype.itemsize}")
    word = lax.bitcast_convert_type(key, integer)
    return jnp.where(word < 0, np.iinfo(integer).min - word, word)


def _from_ordinal(word: Array, dtype: np.dtype) -> Array:
    return lax.bitcast_convert_type(jnp.where(word < 0, np.iinfo(word.dtype).min - word, word), dtype)


def least(key: Array, among: Array | bool = True) -> Array:
    """The minimum over the members `among`; inf if there are none."""
    return _from_ordinal(ordinal(jnp.where(among, key, jnp.inf)).min(), key.dtype)


def greatest(key: Array, among: Array | bool = True) -> Array:
    return -least(-key, among)


def normalise(key: Array, among: Array) -> Array:
    """`key` mapped so that the members `among` span [0, 1]; 0 if they are all equal."""
    low, high = least(key, among), greatest(key, among)
    return jnp.where(high > low, (key - low) / (high - low), 0)


@jax.jit
def first(*keys: Array, among: Array | bool = True) -> Array:
    """The index of the least member `among`, comparing by each key in turn, then by index."""
    size = len(keys[0])
    for key in map(ordinal, keys):
        among = among & (key == jnp.where(among, key, np.iinfo(key.dtype).max).min())
    return jnp.where(among, jnp.arange(size, dtype=np.int32), size - 1).min()


@functools.partial(jax.jit, static_argnames="count")
def order(*keys: Array, count: int | None = None) -> Array:
    """The indices of the least `count` members in ascending order, comparing by each key in turn, then by index."""
    keys = computed_once(tuple(map(ordinal, keys)))
    index = jnp.arange(len(keys[0]), dtype=np.int32)
    places = index[:count]

    def by_sorting() -> Array:
        return lax.sort((*keys, index), num_keys=len(keys))[-1][:count]

    def by_counting() -> Array:
        before = index[None] < index[:, None]
        for key in reversed(keys):
            before = key[None] < key[:, None] + before
        rank = computed_once(before.sum(axis=1, dtype=keys[0].dtype).astype(np.int32))
        return jnp.where(rank[None] == places[:, None], index[None], 0).sum(axis=1, dtype=np.int32)

    return by_sorting() if len(index) > LONGEST_COUNTED else lax.platform_dependent(cpu=by_counting, default=by_sorting)


def owners(counts: Array, slots: int) -> Array:
    """Index i repeated `counts[i]` times, in order; slots left over repeat the last index."""
    ends = computed_once(jnp.cumsum(computed_once(counts.astype(np.int32)), dtype=np.int32))[:-1]
    method = "compare_all" if len(counts) <= 256 else "scan"
    return jnp.searchsorted(ends, jnp.arange(slots, dtype=np.int32), side="right", method=method).astype(np.int32)
