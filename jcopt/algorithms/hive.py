"""The food sources of a bee colony, and what the bees' visits do to them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.feasibility import better
from jcopt.core.points import Points
from jcopt.xla.control import briefly_when, concatenate, put, take


class Hive(NamedTuple):
    population: Points
    failures: Array  # each source's trials since it last improved
    leader: Array  # the index of the best source


def settle(hive: Hive, index: Array, source: Points) -> Hive:
    return hive._replace(
        population=put(hive.population, index, source), failures=put(hive.failures, index, jnp.int32(0))
    )


def after_visit(hive: Hive, index: Array, trial: Points) -> Hive:
    """Greedy selection between source `index` and a trial near it."""
    source, best = take(hive.population, index), take(hive.population, hive.leader)
    hive = hive._replace(failures=put(hive.failures, index, take(hive.failures, index) + 1))
    leader = jnp.where(better(trial, best), index, hive.leader)
    return briefly_when(better(trial, source), lambda h: settle(h, index, trial)._replace(leader=leader), hive)


def around_visits(hive: Hive, visits: Array, trials: Points, asked: Array) -> tuple[Array, Array, Hive]:
    """`after_visit` for each of the `visits` in turn, without a loop: a source is the best of its trials so far.

    Returns the x of the sources `asked` (rows with one for each visit) and of the leader before each visit, and the
    hive after the last.
    """
    size, count = len(hive.failures), len(visits)
    pool, sources = concatenate(hive.population, trials), jnp.arange(size, dtype=np.int32)
    source, index = jnp.concatenate([sources, visits]), jnp.arange(size + count, dtype=np.int32)
    column, row = (Points(pool.x, pool.f[axis], pool.violation[axis], pool.values) for axis in np.s_[None, (..., None)])
    # Equal points tie, so that the earliest wins, as it does in greedy selection.
    standing = better(column, row).sum(axis=1, dtype=np.int32) * len(index) + index

    def best(among: Array) -> Array:
        return jnp.where(among, jnp.broadcast_to(standing, among.shape), len(index) ** 2).min(axis=-1) % len(index)

    made = index[None] < size + jnp.arange(count + 1, dtype=np.int32)[:, None]  # before each visit, and after the last
    leaders = best(made & ((index >= size) | (index == hive.leader))[None])
    seen = best(made[None, :-1] & (source[None, None] == asked[..., None]))
    own = source[None] == sources[:, None]
    kept = best(own)
    failures = jnp.where(kept < size, hive.failures, 0) + (own & (index[None] > kept[:, None])).sum(1, dtype=np.int32)
    return take(pool.x, seen), take(pool.x, leaders[:-1]), Hive(take(pool, kept), failures, take(source, leaders[-1]))
