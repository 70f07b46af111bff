"""Pareto rankings on the two objectives f and violation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.primitives.ordering import first, order, ordinal
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.batching.reductions import smallest
from jcopt.xla.control import in_rounds, put, select, take, when_masked
from jcopt.xla.execution import WARP, in_teams, in_turn

PEELING_BLOCK = 24
MOST_PIECES = 4
MOST_SUMMED = 2**15  # indices whose sum fits in 32 bits


def dominates(f: Array, violation: Array, other_f: Array, other_violation: Array) -> Array:
    return (f <= other_f) & (violation <= other_violation) & ((f < other_f) | (violation < other_violation))


def pareto_order(f: Array, violation: Array, count: int, size: Array | None = None) -> Array:
    """The indices of the first `count` points by front, then by violation (Hu et al., section 5.1.3).

    Points past `size` must be scored as the worst.
    """
    size = size if in_turn() or in_teams() else None  # under `vmap`, a loop of a fixed length is cheaper
    by_violation = order(violation, f, size=size)
    f, violation = computed_once(take((f, violation), by_violation))
    repeats = jnp.concatenate([np.zeros(1, bool), (f[1:] == f[:-1]) & (violation[1:] == violation[:-1])])
    # The list of fronts ends in one entry for all later ones. A team keeps pieces of a warp's length in registers.
    length = min(WARP, count) if in_teams() and count <= MOST_PIECES * WARP else count + 1
    pieces = [start + jnp.arange(length, dtype=np.int32) for start in range(0, count, length)]

    # In this order a point is dominated by exactly those fronts whose least f so far is no greater than its own.
    def place(i: Array, carry: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        (least_f, previous, own_fronts), (value, repeat) = carry, take((f, repeats), i)
        dominating = sum((least <= value).sum(dtype=ordinal(value).dtype) for least in least_f)
        front = computed_once(jnp.where(repeat, previous, jnp.minimum(dominating, count).astype(np.int32)))
        if in_teams():
            least_f = [jnp.where(piece == front, value, least) for least, piece in zip(least_f, pieces, strict=True)]
        else:
            least_f = put(least_f, front, [value])
        return least_f, front, put(own_fronts, i, front)

    start = [jnp.full(length, jnp.inf, f.dtype) for _ in pieces], jnp.int32(0), jnp.full(len(f), count, np.int32)
    *_, own_fronts = loops.fori_loop(0, len(f) if size is None else size, place, start)
    return take(by_violation, order(own_fronts, count=count, size=size))


class _Peeling(NamedTuple):
    violation: Array  # of each point, or the greatest integer once it has been on a front
    chosen: Array  # those kept, and then the new points of this front
    kept: Array
    new: Array  # how many of those
    rest: Array  # the more violating half of the last front, which ends this one
    rest_size: Array
    last: tuple[Array, Array]  # the f and violation of the latest new point


def hierarchical_order(f: Array, violation: Array, among: Array, count: int) -> Array:
    """Selects `count` of the points `among` by taking, again and again, the less violating half of the first front.

    This is steps 4 to 10 of Jia et al., section 5.4.1. A half rounds up. The other half stays on the next front, whose
    new points all violate less, so each point is looked for only once.
    """
    f, violation = computed_once((ordinal(f), ordinal(violation)))
    gone, unseen = (jnp.array(np.iinfo(key.dtype).max, key.dtype) for key in (violation, f))
    room, zero = 2 * count, jnp.int32(0)

    def extend_or_close_front(s: _Peeling) -> _Peeling:
        # Walking a front by rising violation, its next point is the least violating one with a smaller f, or a twin.
        last_f, last_violation = s.last
        next_violation = smallest(jnp.where(f < last_f + (s.violation == last_violation), s.violation, gone))
        point = _least_of(f, s.violation == next_violation, next_violation < gone)
        end = jnp.where(s.rest_size > 0, take(violation, s.rest[0]), gone)
        extends = (next_violation < end) & (s.kept + (s.new + 1) // 2 < count)
        chosen = put(s.chosen, s.kept + s.new, jnp.where(extends, point, s.rest))
        size = s.new + s.rest_size
        half = jnp.maximum((size + 1) // 2, 1)
        extended = s._replace(new=s.new + 1, last=(take(f, point), next_violation))
        closed = s._replace(
            kept=s.kept + half,
            new=zero,
            rest=lax.dynamic_slice_in_dim(chosen, s.kept + half, room, allow_negative_indices=False),
            rest_size=size - half,
            last=(unseen, gone),
        )
        struck = put(s.violation, point, jnp.where(extends, gone, take(s.violation, point)))
        return _Peeling(struck, chosen, *select(extends, extended[2:], closed[2:]))

    start = _Peeling(
        violation=computed_once(jnp.where(among, violation, gone)),
        chosen=jnp.zeros(3 * count + 2 * room, np.int32),
        kept=zero,
        new=zero,
        rest=jnp.zeros(room, np.int32),
        rest_size=zero,
        last=(unseen, gone),
    )
    return in_rounds(lambda s: s.kept < count, extend_or_close_front, start, PEELING_BLOCK).chosen[:count]


def _least_of(f: Array, among: Array, matters: Array) -> Array:
    """`first(f, among=among)`, in one pass where there is only one, as nearly always."""
    if (size := len(f)) > MOST_SUMMED:
        return first(f, among=among)
    total = jnp.where(among, jnp.arange(size, 2 * size, dtype=f.dtype), 0).sum()
    only = jnp.clip(total - size, 0, size - 1).astype(np.int32)
    return when_masked(matters & (total >= 2 * size), lambda _: first(f, among=among), only)
