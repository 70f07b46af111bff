"""Moves for packings and clusters, whose variables are the coordinates of many like objects.

Nobody says which variables belong together, so each common layout is tried: in the right one, renumbering the objects
changes nothing. A move then takes one object to a vacancy, or shakes them all. Where f has steps that stop a
refinement, nudging one object at a time still gains.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.points import Points
from jcopt.primitives import random
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import take

SIZES, MOST_OTHERS, LEAST_OBJECTS = (2, 3, 4), 2, 5  # variables of an object; those that belong to none
FEWEST_VARIABLES = min(SIZES) * LEAST_OBJECTS
SLOTS = 32  # sites in a batch
NUDGE_DECADES = 2.5  # the range of a nudge's length
MARGIN, ELSEWHERE = 0.15, 0.1  # of the objects' spread


class Layout(NamedTuple):
    """For each variable, its object and its place in it (or -1), and the same variable of the next object."""

    objects: Array
    places: Array
    successors: Array


@functools.cache
def layouts(n: int) -> Layout:
    """Objects stored one after another, or as one vector a coordinate, with a few other variables at either end."""
    found = []
    for others in range(MOST_OTHERS + 1):
        for size in SIZES:
            count, left = divmod(n - others, size)
            for first in sorted({0, others}) if count >= LEAST_OBJECTS and not left else ():
                variables = np.arange(first, first + count * size)
                for table in variables.reshape(count, size), variables.reshape(size, count).T:
                    objects = np.full(n, -1)
                    places = np.full(n, -1)
                    successors = np.arange(n)
                    objects[table], places[table] = np.indices(table.shape)
                    successors[table] = np.roll(table, -1, axis=0)
                    found.append((objects, places, successors))
    return Layout(*np.array(found, np.int32).transpose(1, 0, 2))


def likeliest_layout(base: Points, renumbered: Points) -> tuple[Array, Array]:
    """The first layout whose renumbering changes nothing, or else the one that does least harm.

    Where every renumbering changes nothing, the variables are alike one by one, and there are no objects.
    """
    noise = jnp.finfo(base.f.dtype).eps ** 0.5
    change = jnp.abs(renumbered.f - base.f) + jnp.abs(renumbered.violation - base.violation)
    same = (change <= noise * (jnp.abs(base.f) + base.violation)) & (renumbered.x != base.x[None]).any(axis=1)
    likeliest = lax.argmin(jnp.where(same, 0, jnp.where(jnp.isnan(change), jnp.inf, change)), 0, np.int32)
    return likeliest, same.any() & ~(same | ~jnp.isfinite(renumbered.f)).all()


def _spread(x: Array, layout: Layout) -> tuple[Array, Array]:
    """For each variable, the least value of its coordinate over the objects, and the range."""
    mates = layout.places[None] == np.arange(max(SIZES))[:, None]
    least = jnp.where(mates, x[None], jnp.inf).min(axis=1)
    most = jnp.where(mates, x[None], -jnp.inf).max(axis=1)
    return computed_once(take((least, most - least), jnp.maximum(layout.places, 0)))


def sites(key: Array, x: Array, layout: Layout, nudged: Array) -> tuple[Array, Array]:
    """Copies of `x` with one object `nudged` or at a random place, and whether that is far from its old one."""
    object_key, place_key, length_key = random.split(key, 3)
    least, spread = (row[None] for row in _spread(x, layout))
    moving = layout.objects[None] == random.integers(object_key, (SLOTS, 1), layout.objects.max() + 1)
    draws = random.uniform(place_key, (SLOTS, len(x)))
    lengths = 0.1 ** (NUDGE_DECADES * random.uniform(length_key, (SLOTS, 1)))
    anywhere = least + spread * ((1 + 2 * MARGIN) * draws - MARGIN)
    drawn = jnp.where(nudged[:, None], x[None] + spread * lengths * (draws - 0.5), anywhere)
    return jnp.where(moving, drawn, x[None]), (moving & (jnp.abs(drawn - x[None]) > ELSEWHERE * spread)).sum(axis=1) > 1


def shaken(key: Array, x: Array, layout: Layout, reach: Array) -> Array:
    """`x` with every object moved by up to `reach` times the distance between neighbours."""
    spacing = _spread(x, layout)[1] * lax.rsqrt(layout.objects.max().astype(x.dtype))
    return x + jnp.where(layout.objects >= 0, reach * spacing * (2 * random.uniform(key, x.shape) - 1), 0)
