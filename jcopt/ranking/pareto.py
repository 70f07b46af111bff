"""Pareto rankings on the two objectives f and violation."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.primitives.ordering import order, ordinal
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.batching.reductions import smallest
from jcopt.xla.control import in_rounds, put, take
from jcopt.xla.execution import WARP, in_teams

PEELING_BLOCK = 24
MOST_PIECES = 4


def dominates(f: Array, violation: Array, other_f: Array, other_violation: Array) -> Array:
    return (f <= other_f) & (violation <= other_violation) & ((f < other_f) | (violation < other_violation))


def pareto_order(f: Array, violation: Array, count: int) -> Array:
    """The indices of the first `count` points by front, then by violation (Hu et al., section 5.1.3)."""
    by_violation = order(violation, f)
    f, violation = take((f, violation), by_violation)
    repeats = jnp.concatenate([np.zeros(1, bool), (f[1:] == f[:-1]) & (violation[1:] == violation[:-1])])
    # A team keeps a vector in registers only if it is no longer than a warp.
    length = WARP if in_teams() and WARP < count <= MOST_PIECES * WARP else count
    pieces = [start + jnp.arange(length, dtype=np.int32) for start in range(0, count, length)]  # of the list of fronts

    # In this order a point is dominated by exactly those fronts whose least f so far is no greater than its own.
    def place(carry: tuple[list[Array], Array], point: tuple[Array, Array]) -> tuple[tuple[list[Array], Array], Array]:
        (least_f, previous), (value, repeat) = carry, point
        open_fronts = [jnp.where(least > value, fronts, count) for least, fronts in zip(least_f, pieces, strict=True)]
        front = jnp.where(repeat, previous, smallest(functools.reduce(jnp.minimum, open_fronts)))
        least_f = [jnp.where(fronts == front, value, least) for least, fronts in zip(least_f, pieces, strict=True)]
        return (least_f, front), front

    empty = [jnp.full(length, jnp.inf, f.dtype) for _ in pieces]
    _, own_fronts = loops.scan(place, (empty, jnp.int32(0)), (f, repeats))
    return take(by_violation, order(own_fronts, count=count))


class _Peeling(NamedTuple):
    violation: Array  # of each point, or the greatest integer if it is not to be had
    chosen: Array  # those kept, and then the front so far
    kept: Array
    front_size: Array
    last: tuple[Array, Array, Array]  # the f, violation and index of the front's latest point


def hierarchical_order(f: Array, violation: Array, among: Array, count: int) -> Array:
    """Selects `count` of the points `among` by taking, again and again, the less violating half of the first front.

    This is steps 4 to 10 of Jia et al., section 5.4.1. A half rounds up.
    """
    f, violation, index = ordinal(f), ordinal(violation), jnp.arange(len(f), dtype=np.int32)
    gone, unseen = (jnp.array(np.iinfo(key.dtype).max, key.dtype) for key in (violation, f))
    f = computed_once(f)
    violation = computed_once(jnp.where(among, violation, gone))

    def extend_or_close_front(s: _Peeling) -> _Peeling:
        # Walking a front by rising violation, its next point is the least violating one with a smaller f, or a twin.
        last_f, last_violation, last_index = s.last
        follows = f < last_f + ((index > last_index) & (s.violation == last_violation))
        next_violation = smallest(jnp.where(follows, s.violation, gone))
        next_f = smallest(jnp.where(s.violation == next_violation, f, unseen))
        twins_end = jnp.where((next_f == last_f) & (next_violation == last_violation), last_index, -1)
        matches = (s.violation == next_violation) & (f == next_f) & (index > twins_end) & (next_violation < gone)
        next_index = smallest(jnp.where(matches, index, len(f) - 1))
        half = (s.front_size + 1) // 2
        extend = (next_violation < gone) & (s.kept + half < count)
        chosen = put(s.chosen, s.kept + s.front_size, next_index)
        kept = jnp.where(extend, s.kept, s.kept + jnp.maximum(half, 1))
        size = jnp.where(extend, s.front_size + 1, 0)
        # The first half of the front so far is sure to be kept, so its points can be struck out one by one.
        left = put(s.violation, take(chosen, kept + (size + 1) // 2 - 1), gone)
        last = jnp.where(extend, next_f, unseen), jnp.where(extend, next_violation, gone), next_index
        return _Peeling(violation=left, chosen=chosen, kept=kept, front_size=size, last=last)

    zero = jnp.int32(0)
    start = _Peeling(
        violation=violation,
        chosen=jnp.zeros(2 * count + PEELING_BLOCK, np.int32),
        kept=zero,
        front_size=zero,
        last=(unseen, gone, zero),
    )
    return in_rounds(lambda s: s.kept < count, extend_or_close_front, start, PEELING_BLOCK).chosen[:count]
