"""Brent's search for a local minimum on an interval, which is part of the definition of RC24."""

from collections.abc import Callable
from math import sqrt
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_GOLDEN = (3 - sqrt(5)) / 2
_MAX_EVALUATIONS = 500


class _Search(NamedTuple):
    lower: Array
    upper: Array
    best: Array  # these three are pairs (z, value)
    second: Array
    third: Array
    step: Array
    earlier_step: Array
    evaluations: Array


def local_minimiser(function: Callable[[Array], Array], lower: Array, upper: Array, tolerance: float) -> Array:
    """The point at which parabolic and golden-section steps end. It is never closer to an end than tolerance / 3."""

    def resolution(z: Array) -> Array:
        return sqrt(jnp.finfo(z.dtype).eps) * jnp.abs(z) + tolerance / 3

    def unfinished(s: _Search) -> Array:
        z = s.best[0]
        is_wide = jnp.abs(z - (s.lower + s.upper) / 2) > 2 * resolution(z) - (s.upper - s.lower) / 2
        return is_wide & (s.evaluations < _MAX_EVALUATIONS)

    def advance(s: _Search) -> _Search:
        least = resolution(s.best[0])
        step, earlier_step = _next_step(s, least)
        z = s.best[0] + jnp.where(step >= 0, 1, -1) * jnp.maximum(jnp.abs(step), least)
        s = _admit(s, jnp.stack([z, function(z)]))
        return s._replace(step=step, earlier_step=earlier_step, evaluations=s.evaluations + 1)

    z = lower + _GOLDEN * (upper - lower)
    first, zero = jnp.stack([z, function(z)]), jnp.zeros_like(z)
    start = _Search(lower, upper, first, first, first, zero, zero, jnp.int32(1))
    return lax.while_loop(unfinished, advance, start).best[0]


def _next_step(s: _Search, least: Array) -> tuple[Array, Array]:
    """The step p / q to the vertex of the parabola through the three points if it is safe, or else a golden one."""
    (z, fz), (w, fw), (v, fv) = s.best, s.second, s.third
    r, t = (z - w) * (fz - fv), (z - v) * (fz - fw)
    p, q = jnp.where(t > r, -1, 1) * ((z - v) * t - (z - w) * r), 2 * jnp.abs(t - r)
    is_shrinking = (jnp.abs(s.earlier_step) > least) & (jnp.abs(p) < jnp.abs(q * s.earlier_step / 2))
    is_safe = is_shrinking & (p > q * (s.lower - z)) & (p < q * (s.upper - z))

    middle, vertex = (s.lower + s.upper) / 2, z + p / q
    is_near_an_end = jnp.minimum(vertex - s.lower, s.upper - vertex) < 2 * least
    parabolic = jnp.where(is_near_an_end, jnp.where(middle >= z, least, -least), p / q)
    wider_side = jnp.where(z >= middle, s.lower, s.upper) - z
    return jnp.where(is_safe, parabolic, _GOLDEN * wider_side), jnp.where(is_safe, s.step, wider_side)


def _admit(s: _Search, new: Array) -> _Search:
    """Narrow the interval with a new point, and rank that among the three that are kept."""
    (u, fu), (z, fz), (w, fw), (v, fv) = new, s.best, s.second, s.third
    is_best = fu <= fz
    is_second = (fu <= fw) | (w == z)
    is_third = (fu <= fv) | (v == z) | (v == w)
    loser, is_lower_end = jnp.where(is_best, z, u), is_best == (u >= z)
    return s._replace(
        lower=jnp.where(is_lower_end, loser, s.lower),
        upper=jnp.where(is_lower_end, s.upper, loser),
        best=jnp.where(is_best, new, s.best),
        second=jnp.where(is_best, s.best, jnp.where(is_second, new, s.second)),
        third=jnp.where(is_best | is_second, s.second, jnp.where(is_third, new, s.third)),
    )
