from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.barrier import computed_once
from jcopt.budget import Ledger
from jcopt.control import put, select, take
from jcopt.operators import random
from jcopt.operators.bounds import halfway_to_bound
from jcopt.operators.crossover import binomial
from jcopt.points import Points
from jcopt.ranking.feasibility import better, feasibility_order
from jcopt.ranking.ordering import order
from jcopt.task import Task

MEMORY = 6


class Evolution(NamedTuple):
    population: Points
    archive: Array
    scales: Array
    rates: Array
    level: Array
    generation: Array
    size: Array


def relaxed(points, level):
    return points._replace(violation=jnp.where(points.violation <= level, 0, points.violation))


def generation(task: Task, key: Array, s: Evolution, ledger: Ledger, length, first_size, K):
    keys = random.split(key, 8)
    slots, n = s.population.x.shape
    first = s.generation == 0
    progress = jnp.minimum(s.generation / length, 1)
    level = s.level * jnp.maximum(1 - progress / K["eps_until"], 0) ** K["eps_power"]
    size = jnp.round(first_size * (1 - progress * K["shrink"])).astype(np.int32).clip(5, slots)
    ranked = feasibility_order(relaxed(s.population, level))
    parents = computed_once(take(s.population, ranked))
    x, in_use = parents.x, jnp.arange(slots) < size
    memory = random.integers(keys[0], (slots,), MEMORY)
    u = random.uniform(keys[1], (6, slots))
    cauchy = (u[0] - .5) / (u[0] * (1 - u[0]) + 1e-9) / np.pi
    scale = computed_once(jnp.minimum(jnp.abs(take(s.scales, memory) + 0.1 * cauchy), 1))
    rate = jnp.clip(take(s.rates, memory) + K["cr_sd"] * (u[1] - u[2]), 0, 1)
    rate = computed_once(jnp.where(u[5] < K["cr_reset"], u[1], rate))
    leader = take(x, computed_once((u[3] * jnp.maximum(2, K["p"] * size)).astype(np.int32)))
    a, b = random.distinct_others(keys[2], slots, 2, size)
    other = jnp.where(u[4][:, None] < K["archive"], take(s.archive, b), take(x, b))
    mutants = halfway_to_bound(x + scale[:, None] * (leader - x + take(x, a) - other), x, task.lower, task.upper)
    trial_x = jnp.where(first, task.sample(keys[3], slots), binomial(keys[4], x, mutants, rate))
    trials, ledger = task.evaluate(ledger, trial_x, in_use)
    new, old = relaxed(trials, level), relaxed(parents, level)
    won = better(new, old) & in_use
    gain = jnp.where(won, jnp.where(new.violation == old.violation, old.f - new.f, 0), 0)
    gain2 = jnp.where(won & (new.violation < old.violation), old.violation - new.violation, 0)
    weights = gain / jnp.maximum(gain.sum(), 1e-300) + gain2 / jnp.maximum(gain2.sum(), 1e-300)
    weights = computed_once(jnp.where(K["weighted"] > 0, jnp.where(jnp.isfinite(weights), weights, 0), won))
    learns = weights.sum() > 0
    slot = s.generation % MEMORY
    scales = jnp.where(learns, put(s.scales, slot, (weights * scale**2).sum() / (weights * scale).sum()), s.scales)
    rates = jnp.where(learns, put(s.rates, slot, jnp.where(K["lehmer"] > 0, (weights * rate**2).sum() / ((weights * rate).sum() + 1e-30), (weights * rate).sum() / weights.sum())), s.rates)
    population = select(first | ~in_use | ~better(old, new), trials, parents)
    valid = jnp.isfinite(trials.violation)
    typical = jnp.exp(jnp.where(valid & (trials.violation > 0), jnp.log(trials.violation), 0).sum() / jnp.maximum((valid & (trials.violation > 0)).sum(), 1)) * ((trials.violation == 0).sum() < 0.2 * size)
    return Evolution(
        population,
        jnp.where(first, trials.x, jnp.where(won[:, None], x, s.archive)),
        jnp.where(first, K["f0"], scales),
        jnp.where(first, K["cr0"], rates),
        jnp.where(first, K["eps0"] * typical, s.level),
        s.generation + 1,
        size,
    ), level, ledger
