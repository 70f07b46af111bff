"""The food sources of a bee colony, and what the bees' visits do to them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.feasibility import better
from jcopt.core.points import Points
from jcopt.xla.control import concatenate, put, take, when_masked


class FoodSources(NamedTuple):
    population: Points
    failures: Array  # each source's trials since it last improved
    leader: Array  # the index of the best source


def settle(foods: FoodSources, index: Array, source: Points) -> FoodSources:
    return foods._replace(
        population=put(foods.population, index, source), failures=put(foods.failures, index, jnp.int32(0))
    )


def after_visit(foods: FoodSources, index: Array, trial: Points) -> FoodSources:
    """Greedy selection between source `index` and a trial near it."""
    source = take(foods.population, index)
    best = take(foods.population, foods.leader)
    foods = foods._replace(failures=put(foods.failures, index, take(foods.failures, index) + 1))
    leader = jnp.where(better(trial, best), index, foods.leader)
    return when_masked(better(trial, source), lambda h: settle(h, index, trial)._replace(leader=leader), foods)


def around_visits(foods: FoodSources, visits: Array, trials: Points, asked: Array) -> tuple[Array, Array, FoodSources]:
    """`after_visit` for each of the `visits` in turn, without a loop: a source is the best of its trials so far.

    Returns the x of the sources `asked` (rows with one for each visit) and of the leader before each visit, and the
    sources after the last.
    """
    size, count = len(foods.failures), len(visits)
    pool = concatenate(foods.population, trials)
    sources = jnp.arange(size, dtype=np.int32)
    source = jnp.concatenate([sources, visits])
    index = jnp.arange(size + count, dtype=np.int32)
    column, row = (
        Points(x=pool.x, f=pool.f[axis], violation=pool.violation[axis], values=pool.values)
        for axis in np.s_[None, (..., None)]
    )
    # Equal points tie, so that the earliest wins, as it does in greedy selection.
    standing = better(column, row).sum(axis=1, dtype=np.int32) * len(index) + index

    def best(among: Array) -> Array:
        return jnp.where(among, jnp.broadcast_to(standing, among.shape), len(index) ** 2).min(axis=-1) % len(index)

    made = index[None] < size + jnp.arange(count + 1, dtype=np.int32)[:, None]  # before each visit, and after the last
    leaders = best(made & ((index >= size) | (index == foods.leader))[None])
    seen = best(made[None, :-1] & (source[None, None] == asked[..., None]))
    own = source[None] == sources[:, None]
    kept = best(own)
    failures = jnp.where(kept < size, foods.failures, 0) + (own & (index[None] > kept[:, None])).sum(1, dtype=np.int32)
    return (
        take(pool.x, seen),
        take(pool.x, leaders[:-1]),
        FoodSources(take(pool, kept), failures, take(source, leaders[-1])),
    )
