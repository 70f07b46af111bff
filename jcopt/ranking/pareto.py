"""Pareto rankings on the two objectives f and violation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.primitives.barrier import computed_once
from jcopt.primitives.control import in_blocks, put, take
from jcopt.primitives.ordering import first, order, ordinal

PEELING_BLOCK = 32


def dominates(f: Array, violation: Array, other_f: Array, other_violation: Array) -> Array:
    return (f <= other_f) & (violation <= other_violation) & ((f < other_f) | (violation < other_violation))


def pareto_order(f: Array, violation: Array, count: int) -> Array:
    """The indices of the first `count` points by front, then by violation (Hu et al., section 5.1.3)."""
    by_violation = order(violation, f)
    f, violation = take((f, violation), by_violation)
    repeats = jnp.concatenate([np.zeros(1, bool), (f[1:] == f[:-1]) & (violation[1:] == violation[:-1])])

    # In this order a point is dominated by exactly those fronts whose least f so far is no greater than its own.
    def place(carry: tuple[Array, Array], point: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (least_f, previous), (value, repeat) = carry, point
        front = jnp.where(repeat, previous, (least_f <= value).sum(dtype=np.int32))
        return (jnp.where(np.arange(count, dtype=np.int32) == front, value, least_f), front), front

    _, fronts = lax.scan(place, (jnp.full(count, jnp.inf, f.dtype), jnp.int32(0)), (f, repeats))
    return take(by_violation, order(fronts, count=count))


class _Peeling(NamedTuple):
    place: Array  # each point's place in the selection, or `unplaced`
    chosen: Array
    kept: Array
    front_size: Array
    last_f: Array
    last_violation: Array


def hierarchical_order(f: Array, violation: Array, among: Array, count: int) -> Array:
    """Selects `count` of the points `among` by taking, again and again, the less violating half of the first front.

    This is steps 4 to 10 of Jia et al., section 5.4.1. A half rounds up.
    """
    unplaced = np.int32(2 * count)
    f, violation = computed_once((ordinal(f), ordinal(violation)))

    def extend_or_close_front(s: _Peeling) -> _Peeling:
        # Walking a front by rising violation, its next point is the least violating one with a smaller f.
        follows = (s.front_size == 0) | (f < s.last_f) | ((f == s.last_f) & (violation == s.last_violation))
        candidates = among & (s.place == unplaced) & follows
        half = (s.front_size + 1) // 2
        index, slot = first(violation, f, among=candidates), s.kept + s.front_size
        extend = take(candidates, index) & (s.kept + half < count)
        kept = jnp.where(extend, s.kept, s.kept + jnp.maximum(half, 1))
        place = jnp.where(
            extend, jnp.where(jnp.arange(len(f)) == index, slot, s.place), jnp.where(s.place < kept, s.place, unplaced)
        )
        size = jnp.where(extend, s.front_size + 1, 0)
        return _Peeling(place, put(s.chosen, slot, index), kept, size, *take((f, violation), index))

    zero = jnp.int32(0)
    start = _Peeling(jnp.full(len(f), unplaced), jnp.zeros(2 * count + 1, np.int32), zero, zero, f[0], violation[0])
    return in_blocks(lambda s: s.kept < count, extend_or_close_front, start, PEELING_BLOCK).chosen[:count]
