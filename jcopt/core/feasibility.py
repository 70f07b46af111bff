"""The feasibility rule (Deb, 2000): feasible before infeasible, then by f, or by violation."""

import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points
from jcopt.primitives.ordering import first, order
from jcopt.xla.control import take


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
