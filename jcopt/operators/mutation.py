"""Mutations. Each takes a population `x` of shape (size, n) and returns one mutant for each member."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.operators.archive import Archive
from jcopt.operators.bounds import reflect
from jcopt.primitives import random
from jcopt.xla.control import take

Factor = Array | float


def _others(key: Array, x: Array, count: int) -> list[Array]:
    return [take(x, index) for index in random.distinct_others(key, len(x), count)]


def rand_1(key: Array, x: Array, scale: Factor) -> Array:
    """v = x_r1 + F (x_r2 - x_r3)"""
    a, b, c = _others(key, x, 3)
    return a + scale * (b - c)


def rand_2(key: Array, x: Array, scale: Factor) -> Array:
    """v = x_r1 + F (x_r2 - x_r3) + F (x_r4 - x_r5)"""
    a, b, c, d, e = _others(key, x, 5)
    return a + scale * (b - c) + scale * (d - e)


def best_1(key: Array, x: Array, best: Array, scale: Factor) -> Array:
    """v = x_best + F (x_r1 - x_r2)"""
    a, b = _others(key, x, 2)
    return best[None] + scale * (a - b)


def best_2(key: Array, x: Array, best: Array, scale: Factor) -> Array:
    """v = x_best + F (x_r1 - x_r2) + F (x_r3 - x_r4)"""
    a, b, c, d = _others(key, x, 4)
    return best[None] + scale * (a - b) + scale * (c - d)


def current_to_best_1(key: Array, x: Array, best: Array, scale: Factor) -> Array:
    """v = x + F (x_best - x) + F (x_r1 - x_r2), with one best for all or one for each member."""
    a, b = _others(key, x, 2)
    return x + scale * (jnp.broadcast_to(best, x.shape) - x) + scale * (a - b)


def current_to_rand_1(key: Array, x: Array, scale: Factor) -> Array:
    """v = x + U (x_r1 - x) + F (x_r2 - x_r3), with U uniform in [0, 1] (Jia et al., Eq. 10 and section 5.3)."""
    index_key, pull_key = random.split(key)
    a, b, c = _others(index_key, x, 3)
    return x + random.uniform(pull_key, (len(x), 1)) * (a - x) + scale * (b - c)


def breeder_mutation(key: Array, x: Array, reach: Array, rate: Factor) -> Array:
    """With probability `rate`, moves each coordinate with probability 1/n by ±reach Σ a_s 2^-s (Jia et al., Eq. 19)."""
    member_key, coordinate_key, size_key = random.split(key, 3)
    draw = random.uniform(coordinate_key, x.shape) * x.shape[1]
    chosen = (random.uniform(member_key, (len(x), 1)) < rate) & (draw < 1)
    # A bit that is set in four random words is set with probability 1/16, as each a_s must be.
    first, second = random.bits(size_key, (2, *x.shape))
    size = (first & second & (first & second) >> 16).astype(x.dtype) * 2.0**-15
    return x + jnp.where(chosen, jnp.where(draw < 0.5, size, -size) * reach[None], 0)


def diversity_mutation(key: Array, x: Array, lower: Array, upper: Array) -> Array:
    """Redraws one random coordinate of each member over its whole range (Hu et al., Eq. 15)."""
    coordinate_key, value_key = random.split(key)
    chosen = jnp.arange(x.shape[1])[None] == random.integers(coordinate_key, (len(x), 1), x.shape[1])
    return jnp.where(chosen, lower[None] + random.uniform(value_key, (len(x), 1)) * (upper - lower)[None], x)


def current_to_pbest_1(
    key: Array,
    x: Array,
    order: Array | None,
    scale: Factor,
    share: Factor,
    archive: Archive | None = None,
    size: Array | None = None,
) -> Array:
    """v = x + F (x_pbest - x) + F (x_r1 - x_r2) (Zhang and Sanderson, 2009), where x, x_r1 and x_r2 all differ.

    Args:
        order: the members' indices, best first, as from `ranking.feasibility_order`; None if `x` is in that order.
        scale: F; one, or one for each member.
        share: p. x_pbest is any of the best max(2, round(p size)) members.
        archive: x_r2 is any member, or any point of this.
        size: if it is given, only so many of the first members are in use.
    """
    leader_key, index_key, source_key = random.split(key, 3)
    members = len(x) if size is None else size
    places = random.integers(leader_key, (len(x),), jnp.maximum(2, jnp.round(share * members).astype(np.int32)))
    leaders = places if order is None else take(order, places)
    first, second = random.distinct_others(index_key, len(x), 2, members)
    other = take(x, second)
    if archive is not None:
        source = random.integers(source_key, (len(x),), archive.filled + members - 2)
        other = jnp.where((source < archive.filled)[:, None], take(archive.x, source % len(archive.x)), other)
    return x + jnp.reshape(scale, (-1, 1)) * (take(x, leaders) - x + take(x, first) - other)


def hop(key: Array, x: Array, lower: Array, upper: Array) -> Array:
    """A neighbour of one point: a coordinate or two redrawn, or these or all moved by a log-uniform distance."""
    vector_key, scalar_key = random.split(key)
    chance, draw = random.uniform(vector_key, (2, len(x)))
    forced, distance, kind = random.uniform(scalar_key, (3,))
    moves_all, redraws = kind < 0.1, kind > 0.5
    moving = moves_all | (chance * len(x) < 0.6) | (jnp.arange(len(x)) == jnp.floor(forced * len(x)))
    nearby = x + (upper - lower) * 1e-3**distance * (2 * draw - 1)
    return jnp.where(moving, jnp.where(redraws, lower + draw * (upper - lower), reflect(nearby, lower, upper)), x)


def grid_reset(key: Array, x: Array, lower: Array, upper: Array, steps: Array, rate: Factor) -> Array:
    """With probability `rate`, redraws one stepped variable of each member, uniformly over its grid."""
    member_key, choice_key, value_key = random.split(key, 3)
    lots = jnp.where(steps[None] > 0, random.uniform(choice_key, x.shape), -1)
    chosen = (lots >= 0) & (lots == lots.max(axis=1, keepdims=True)) & (random.uniform(member_key, (len(x), 1)) < rate)
    drawn = (lower - steps / 2)[None] + random.uniform(value_key, (len(x), 1)) * (upper - lower + steps)[None]
    return jnp.where(chosen, drawn, x)


def grid_hop(key: Array, x: Array, steps: Array) -> Array:
    """A neighbour of one point: one of the variables with a step moves by one, or more rarely a few, steps."""
    choice_key, size_key = random.split(key)
    chosen = jnp.argmax(jnp.where(steps > 0, random.uniform(choice_key, x.shape), -1))
    side, rarity = random.uniform(size_key, (2,))
    count = jnp.sign(side - 0.5) * jnp.floor(1 - jnp.log2(1 - rarity))
    return jnp.where(jnp.arange(len(x)) == chosen, x + count * steps, x)
