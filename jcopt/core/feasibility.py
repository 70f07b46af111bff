"""The feasibility rule (Deb, 2000): feasible before infeasible, then by f, or by violation."""

import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points
from jcopt.modelling.input.box import UNBOUNDED, Box, has_unbounded_range
from jcopt.primitives.ordering import first, order
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import take

SLOPE_RANGE = 1e3  # slopes are not known, and are taken to be within this factor of the functions' units
LARGEST_UNIT = 1e6  # a value up to this is taken for the unit of its function, and a larger one for a long way to go
AS_GOOD_AS_INFINITE = 1e20  # a bound, by the convention of other solvers


def better(a: Points, b: Points) -> Array:
    """Where `a` is strictly better than `b`."""
    return (a.violation < b.violation) | ((a.violation == b.violation) & (a.f < b.f))


def clearly_better(a: Points, b: Points, share: Array | float) -> Array:
    """Where `a` is better than `b` by more than a `share` of its own size."""
    closer = a.violation < b.violation * (1 - share)
    return closer | ((a.violation == 0) & (b.violation == 0) & (a.f + share * jnp.abs(a.f) < b.f))


def best_index(points: Points) -> Array:
    return first(points.violation, points.f)


def best_of(points: Points) -> Points:
    return take(points, best_index(points))


def feasibility_order(points: Points, count: int | None = None) -> Array:
    """The indices of the best `count` points, best first."""
    return order(points.violation, points.f, count=count)


def tolerating(points: Points, level: Array) -> Points:
    """The points with violations up to `level` forgiven: the epsilon-level comparison (Takahama and Sakai, 2006)."""
    return points._replace(violation=jnp.where(points.violation <= level, 0, points.violation))


def gains_by_rounding(box: Box, points: Points, best: Points) -> Array:
    """Where a point lies so much further out than `best` that rounding there could explain all that it gains.

    At (-4e16, 4e16) both x + y - 1 and 2 - x - y come out as no more than zero, since the 2 is lost. A feasible point
    is doubted only if some constraint shows that: its value has changed, to one with none but the digits of x.
    """
    size, best_size = (_cancelling_size(box, each.x) for each in (points, best))
    constraints, beside = points.values[..., 1:], size[..., None] / SLOPE_RANGE
    share = SLOPE_RANGE * jnp.finfo(size.dtype).eps
    coarse = computed_once(constraints + beside) - beside == constraints
    changed = constraints != jnp.broadcast_to(best.values[1:], constraints.shape)
    suspect = (coarse & changed & (jnp.abs(constraints) <= share * size[..., None])).any(axis=-1)

    # While nothing is feasible, many small gains could lead outwards. Afterwards the best point must be free to move.
    seeking = best.violation > 0
    further = size - jnp.maximum(jnp.where(seeking, 1, 2) * best_size, UNBOUNDED)
    old, new = jnp.where(seeking, best.violation, best.f), jnp.where(seeking, points.violation, points.f)
    rounding = share * further * jnp.clip(jnp.abs(old), 1, LARGEST_UNIT)
    return (suspect | (points.violation > 0)) & (further > 0) & (old - new < rounding)


def _cancelling_size(box: Box, x: Array) -> Array:
    """How much the other variables without real bounds can cancel of the largest."""
    is_open = (has_unbounded_range(box.lower, box.upper) & (box.lower < 0)) | (box.upper >= AS_GOOD_AS_INFINITE)
    sizes = jnp.where(jnp.broadcast_to(is_open, x.shape), jnp.abs(x), 0)
    return sizes.sum(axis=-1) - sizes.max(axis=-1)
