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

from jcopt.algorithms.hybrid.walk import ROUGH
from jcopt.core.budget import Ledger
from jcopt.core.feasibility import best_of, better, clearly_better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.primitives import random
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select, take

SIZES, MOST_OTHERS, LEAST_OBJECTS = (2, 3, 4), 2, 5  # variables of an object; those that belong to none
SLOTS, SITES_A_VARIABLE, MOST_SITES = 32, 12, 1024
SHAKING, SHAKES = 0.4, (0.3, 1.2)  # the share of moves; and their reach, in distances between neighbours
NUDGES = 24, 4  # the slots that move an object only a little: while that gains, and otherwise
NUDGE_DECADES, FURTHER = 2.5, 12  # their range of lengths; the batches that follow a gain
MARGIN, ELSEWHERE = 0.15, 0.1  # of the objects' spread


class Layout(NamedTuple):
    """For each variable, its object and its place in it (or -1), and the same variable of the next object."""

    objects: Array
    places: Array
    successors: Array


class Search(NamedTuple):
    """One move, in batches between which a run may pause."""

    key: Array
    done: Array  # batches
    batches: Array  # planned
    layout: Array
    alike: Array  # whether the objects proved to be interchangeable
    site: Points

    @property
    def going(self) -> Array:
        return self.done < self.batches


def has_objects(task: Task) -> bool:
    """Whether there may be any. With stepped variables, leaps do their work."""
    return task.n >= min(SIZES) * LEAST_OBJECTS and not task._has_steps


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
                    objects, places, successors = np.full(n, -1), np.full(n, -1), np.arange(n)
                    objects[table], places[table] = np.indices(table.shape)
                    successors[table] = np.roll(table, -1, axis=0)
                    found.append((objects, places, successors))
    return Layout(*np.array(found, np.int32).transpose(1, 0, 2))


def no_search(nothing: Points) -> Search:
    zero = jnp.int32(0)
    return Search(jnp.zeros(2, np.uint32), zero, zero, zero, jnp.array(False), nothing)


def plan_search(task: Task, key: Array, base: Points) -> Search:
    kind, distance = _kind_and_distance(key)
    most = min(SITES_A_VARIABLE * task.n, MOST_SITES) / SLOTS
    batches = 1 + jnp.where(kind < SHAKING, 0, jnp.round(most**distance)).astype(np.int32)
    return no_search(base.only(False))._replace(key=key, batches=batches)


def search_on(task: Task, search: Search, base: Points, ledger: Ledger) -> tuple[Search, Ledger]:
    """Evaluates sites near `base` until the search ends or the run pauses."""
    known, site_key, record = layouts(task.n), random.split(search.key, 3)[2], ledger.best
    renumbered = take(record.x, known.successors[np.arange(SLOTS) % len(known.objects)])

    # One loop makes the test and then the search, so that the functions are compiled once.
    def batch(carry: tuple[Search, Ledger]) -> tuple[Search, Ledger]:
        (key, count, batches, chosen, alike, site), ledger = carry
        gaining = clearly_better(site, base, ROUGH)
        start, nudged = select(gaining, site, base), jnp.arange(SLOTS) < jnp.where(gaining, *NUDGES)
        x, elsewhere = _sites(random.fold_in(site_key, count), start.x, take(known, chosen), nudged)
        wanted = jnp.where(count == 0, np.arange(SLOTS) < len(known.objects), elsewhere | (nudged & alike))
        points, ledger = task.evaluate(ledger, jnp.where(count == 0, renumbered, x), wanted)
        chosen, alike = select(count == 0, _likeliest(record, points), (chosen, alike))
        leader = best_of(points.only(~nudged | clearly_better(points, base, ROUGH)))
        gains = (count > 0) & alike & clearly_better(leader, start, ROUGH)
        site = select((count > 0) & better(leader, site), leader, site)
        return Search(key, count + 1, jnp.maximum(batches, gains * (count + FURTHER)), chosen, alike, site), ledger

    return lax.while_loop(lambda c: c[0].going & c[1].running, batch, (search, ledger))


def found_start(task: Task, search: Search, base: Points) -> Array:
    """The best site, or `base` shaken if the search tried none."""
    reach = SHAKES[0] * (SHAKES[1] / SHAKES[0]) ** _kind_and_distance(search.key)[1]
    shaken = _shaken(random.split(search.key, 3)[1], base.x, take(layouts(task.n), search.layout), reach)
    return jnp.where(jnp.isfinite(search.site.f), search.site.x, shaken)


def _kind_and_distance(key: Array) -> Array:
    return random.uniform(random.split(key, 3)[0], (2,))


def _likeliest(base: Points, renumbered: Points) -> tuple[Array, Array]:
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
    least, most = jnp.where(mates, x[None], jnp.inf).min(axis=1), jnp.where(mates, x[None], -jnp.inf).max(axis=1)
    return computed_once(take((least, most - least), jnp.maximum(layout.places, 0)))


def _sites(key: Array, x: Array, layout: Layout, nudged: Array) -> tuple[Array, Array]:
    """Copies of `x` with one object `nudged` or at a random place, and whether that is far from its old one."""
    object_key, place_key, length_key = random.split(key, 3)
    least, spread = (row[None] for row in _spread(x, layout))
    moving = layout.objects[None] == random.integers(object_key, (SLOTS, 1), layout.objects.max() + 1)
    draws = random.uniform(place_key, (SLOTS, len(x)))
    lengths = 0.1 ** (NUDGE_DECADES * random.uniform(length_key, (SLOTS, 1)))
    anywhere = least + spread * ((1 + 2 * MARGIN) * draws - MARGIN)
    drawn = jnp.where(nudged[:, None], x[None] + spread * lengths * (draws - 0.5), anywhere)
    return jnp.where(moving, drawn, x[None]), (moving & (jnp.abs(drawn - x[None]) > ELSEWHERE * spread)).sum(axis=1) > 1


def _shaken(key: Array, x: Array, layout: Layout, reach: Array) -> Array:
    spacing = _spread(x, layout)[1] * lax.rsqrt(layout.objects.max().astype(x.dtype))
    return x + jnp.where(layout.objects >= 0, reach * spacing * (2 * random.uniform(key, x.shape) - 1), 0)
