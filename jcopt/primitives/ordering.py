"""Sorting and searching for populations.

On a CPU, counting comparisons beats XLA's sort at these sizes, and unlike a sort it can be fused into one kernel.
Keys must not be NaN.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.batching.reductions import LONGEST_FUSED, smallest
from jcopt.xla.control import put, take
from jcopt.xla.execution import by_execution, in_turn
from jcopt.xla.inlining import traced_once

LONGEST_COUNTED = 2048  # counting is quadratic
ROWS_A_PASS = 8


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
    return _from_ordinal(smallest(ordinal(jnp.where(among, key, jnp.inf))), key.dtype)


def greatest(key: Array, among: Array | bool = True) -> Array:
    return -least(-key, among)


def normalise(key: Array, among: Array) -> Array:
    """`key` mapped so that the members `among` span [0, 1]; 0 if they are all equal."""
    low, high = least(key, among), greatest(key, among)
    return jnp.where(high > low, (key - low) / (high - low), 0)


@traced_once()
def first(*keys: Array, among: Array | bool = True) -> Array:
    """The index of the least member `among`, comparing by each key in turn, then by index."""
    size = len(keys[0])
    for key in map(ordinal, keys):
        among = among & (key == smallest(jnp.where(among, key, np.iinfo(key.dtype).max)))
    return smallest(jnp.where(among, jnp.arange(size, dtype=np.int32), size - 1))


@traced_once(static_argnames="count")
def order(*keys: Array, count: int | None = None, size: Array | None = None) -> Array:
    """The indices of the least `count` members in ascending order, comparing by each key in turn, then by index.

    If only the first `size` are in use, the others must precede none of them, and later places mean nothing.
    """
    keys = computed_once(tuple(map(ordinal, keys)))
    index = jnp.arange(len(keys[0]), dtype=np.int32)
    places = index[:count]

    def by_sorting() -> Array:
        return lax.sort((*keys, index), num_keys=len(keys))[-1][:count]

    def precedes(other: Array, *other_keys: Array) -> Array:
        before = other < index[None]
        for key, other_key in zip(reversed(keys), reversed(other_keys), strict=True):
            before = other_key < key[None] + before
        return before.astype(keys[0].dtype)

    def by_counting() -> Array:
        rank = computed_once(_sum_over_members(precedes, size, index, *keys).astype(np.int32))
        return _sum_over_members(lambda member, rank: jnp.where(rank == places[None], member, 0), size, index, rank)

    if len(index) > LONGEST_COUNTED:
        return by_sorting()
    return by_execution(in_turn=by_counting, lock_step=by_sorting, teams=by_sorting)


def _sum_over_members(terms: Callable[..., Array], size: Array | None, *columns: Array) -> Array:
    """The sum of the rows that `terms` makes from columns with one entry a member, for at least the first `size`.

    Outside a kernel, as under a user's `vmap`, XLA would store all the rows of a long sum. So a loop adds them.
    """

    def whole(*columns: Array) -> Array:
        rows = terms(*(column[:, None] for column in columns))
        return rows.sum(axis=0, dtype=rows.dtype)

    def add_rows(number: Array, total: Array) -> Array:
        block = take(blocks, number)
        return sum((whole(*(column[i : i + 1] for column in block)) for i in range(ROWS_A_PASS)), total)

    if len(columns[0]) <= LONGEST_FUSED:
        return whole(*columns)
    odd = len(columns[0]) % ROWS_A_PASS
    blocks = tuple(column[odd:].reshape(-1, ROWS_A_PASS) for column in columns)
    passes = len(blocks[0]) if size is None else (size - odd + ROWS_A_PASS - 1) // ROWS_A_PASS
    return loops.fori_loop(0, passes, add_rows, whole(*(column[:odd] for column in columns)))


def owners(counts: Array, slots: int) -> Array:
    """Index i repeated `counts[i]` times, in order; slots left over repeat the last index."""
    ends = computed_once(jnp.cumsum(computed_once(counts.astype(np.int32)), dtype=np.int32))[:-1]
    method = "compare_all" if len(counts) <= 256 else "scan"
    return jnp.searchsorted(ends, jnp.arange(slots, dtype=np.int32), side="right", method=method).astype(np.int32)


def chosen_first(chosen: Array, slots: int) -> Array:
    """The indices of those `chosen`, in order; what is in the slots left over means nothing."""
    if not in_turn():
        return owners(chosen, slots)

    def enter(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        indices, filled = carry
        return put(indices, filled, i), filled + take(flags, i)

    flags, start = computed_once(chosen.astype(np.int32)), (jnp.zeros(len(chosen), np.int32), jnp.int32(0))
    return loops.fori_loop(jnp.int32(0), jnp.int32(len(chosen)), enter, start)[0][:slots]
