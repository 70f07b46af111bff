"""What improved one design is tried on the others.

Many variables are best at one value all along a front. Once a mutation has found it, crossover would spread it only
slowly, since it also moves the child along the front, where a small gain is lost in the spacing. A graft of that value
alone leaves the child beside its parent, which it then dominates. Where the best value varies, grafts fail and cease.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.multiobjective.designs import Designs
from jcopt.xla.barrier import computed_once

MEMORY = 4  # grafts, as which the trust so far counts
FADING = 0.95  # of a lesson's gain in each generation, so that a lesser one can take its place


class Lessons(NamedTuple):
    """One for each variable."""

    values: Array
    trust: Array  # the recent share of its grafts that succeeded, and the chance that it is part of the next
    gains: Array  # of the mutation that taught it


class Brood(NamedTuple):
    """Children that are yet to be evaluated, and how they came about."""

    x: Array
    parents: Designs
    mutated: Array  # these two have a flag for each variable of each child
    grafted: Array


def no_lessons(like: Array) -> Lessons:
    zeros = jnp.zeros_like(like)
    return Lessons(values=zeros, trust=zeros, gains=zeros)


def learn(lessons: Lessons, brood: Brood, children: Designs, scales: Array) -> Lessons:
    """A mutation teaches its value if it improves on the lesson's own, or gains more than that is likely to."""
    gains = _gains(brood.parents, children, scales)[:, None]
    tries, successes = (flags.astype(gains.dtype).sum(axis=0) for flags in (brood.grafted, brood.grafted & (gains > 0)))
    trust = computed_once((MEMORY * lessons.trust + successes) / (MEMORY + tries))
    outdoes = (brood.parents.x == lessons.values[None]) | (gains > (lessons.gains * trust)[None])
    offers = computed_once(jnp.where(brood.mutated & (children.x != brood.parents.x) & outdoes, gains, 0))
    best = computed_once(offers.max(axis=0))
    taught = jnp.where(offers == best[None], children.x, -jnp.inf).max(axis=0)
    return Lessons(
        values=jnp.where(best > 0, taught, lessons.values),
        trust=jnp.where(best > 0, 1, trust),
        gains=jnp.maximum(best, FADING * lessons.gains),
    )


def _gains(parents: Designs, children: Designs, scales: Array) -> Array:
    """Zero for a child that does not dominate its parent."""
    changes = (parents.objectives - children.objectives) / scales[None]
    dominates = (changes >= 0).all(axis=1) & (children.violation <= parents.violation) & parents.valid
    return computed_once(jnp.where(dominates, changes.sum(axis=1), 0))
