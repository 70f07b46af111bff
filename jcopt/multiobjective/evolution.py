"""The population that explores: how it breeds with the archive, and who survives."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.task import Task
from jcopt.multiobjective.designs import Designs, in_all, squared_distances
from jcopt.multiobjective.lessons import Brood, Lessons
from jcopt.operators.crossover import binomial
from jcopt.primitives import random
from jcopt.primitives.ordering import first
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import concatenate, put, select, take

POPULATION = 40
ARCHIVE_SHARE = 0.6  # of the parents
# Shares of the children. Blends fill in a front once it is found, and mutants, which are the rest, explore.
FIRST_BLEND_SHARE, LAST_BLEND_SHARE, DIFFERENTIAL_SHARE = 0.1, 0.5, 0.2
GRAFT_SHARE = 0.3  # at most; they take the place of children of any kind
CROSSED_SHARE = 0.25  # of the mutants, which are first crossed with a donor
SUITORS = 12  # a mate is the nearest of so many
LEAST_MUTATION = 0.01  # of a variable's range
RESET_SHARE = 0.4  # of the mutations, which draw a variable afresh
OVERHANG = 0.2  # and so far past its bounds, where designs often lie


def first_sample(task: Task, key: Array, count: int) -> Array:
    """Each value of a discrete variable is as likely as any other."""
    return random.in_box(key, task.lower - task.steps / 2, task.upper + task.steps / 2, count)


def offspring(
    task: Task, key: Array, population: Designs, front: Designs, scales: Array, progress: Array, lessons: Lessons
) -> Brood:
    """As many children as the population has members. `progress` runs from 0 to 1."""
    count = len(population.x)
    blends = FIRST_BLEND_SHARE + (LAST_BLEND_SHARE - FIRST_BLEND_SHARE) * progress
    keys = random.split(key, 8)
    parent_key, mate_key, kind_key, graft_key, blend_key, differential_key, mutation_key, sample_key = keys
    population = population._replace(x=select(population.valid, population.x, task.sample(sample_key, count)))
    pool = concatenate(population, front)
    sizes = len(population.x), front.feasible.sum(dtype=np.int32)
    parents, donors, plus, minus = _draw(parent_key, (4, count), *sizes)
    suitors = _draw(mate_key, (2, SUITORS, count), *sizes)
    mates = [_nearest(pool.objectives / scales[None], parents, each) for each in suitors]
    x, donors, plus, minus, *mates = (take(pool.x, rows) for rows in (parents, donors, plus, minus, *mates))
    kind, coin = random.uniform(kind_key, (2, count, 1))
    is_trusted = random.uniform(graft_key, x.shape) < lessons.trust[None]
    grafted = computed_once((coin < GRAFT_SHARE) & is_trusted & (x != lessons.values[None]))
    kinds = [computed_once(grafted.any(axis=1, keepdims=True)), kind < blends, kind < blends + DIFFERENTIAL_SHARE]
    grafts = jnp.where(grafted, lessons.values[None], x)
    mutants, mutated = _mutate(task, mutation_key, x, donors)
    others = [grafts, _blend(blend_key, x, *mates), _differential(differential_key, x, donors, plus - minus)]
    return Brood(
        x=jnp.select(kinds, others, mutants),
        parents=take(pool, parents)._replace(x=x),
        mutated=mutated & ~kinds[0] & ~kinds[-1],
        grafted=grafted,
    )


def _draw(key: Array, shape: tuple[int, ...], population: int, members: Array) -> Array:
    """Rows of the population followed by the archive."""
    lots = random.uniform(key, shape)
    share = jnp.minimum(ARCHIVE_SHARE, 4 * members / population).astype(lots.dtype)
    in_archive = population + lots / jnp.where(share > 0, share, 1) * members
    rows = jnp.where(lots < share, in_archive, (lots - share) / (1 - share) * population).astype(np.int32)
    return computed_once(jnp.minimum(rows, population + members - 1))


def _nearest(scaled: Array, parents: Array, suitors: Array) -> Array:
    distances = squared_distances(take(scaled, suitors), take(scaled, parents)[None])
    choice = lax.argmin(computed_once(jnp.where(distances > 0, distances, jnp.inf)), 0, np.int32)
    return computed_once(jnp.where(jnp.arange(len(suitors))[:, None] == choice[None], suitors, 0).sum(axis=0))


def _blend(key: Array, x: Array, mate: Array, other: Array) -> Array:
    """The Pareto set is piecewise smooth, so the plane through three neighbours stays near it."""
    along, across, coin = random.uniform(key, (3, len(x), 1))
    return x + (1.5 * along - 0.75) * (mate - x) + jnp.where(coin < 0.5, across - 0.5, 0) * (other - x)


def _differential(key: Array, x: Array, donors: Array, differences: Array) -> Array:
    """DE/rand/1/bin and DE/current/1/bin, with F and Cr drawn for each child."""
    parameter_key, crossover_key = random.split(key)
    scale, rate, coin = random.uniform(parameter_key, (3, len(x), 1))
    mutants = jnp.where(coin < 0.5, donors, x) + (0.2 + 0.7 * scale) * differences
    return binomial(crossover_key, x, mutants, rate[:, 0])


def _mutate(task: Task, key: Array, x: Array, donors: Array) -> tuple[Array, Array]:
    """The mutants, and which variables moved: one, or now and then two, by a length of any magnitude."""
    coin_key, crossover_key, variable_key, length_key, size_key = random.split(key, 5)
    crosses, twice, resets, place = random.uniform(coin_key, (4, len(x), 1))
    x = jnp.where(crosses < CROSSED_SHARE, binomial(crossover_key, x, donors, 0.5), x)
    spans = task.upper - task.lower
    variables = random.roulette(variable_key, (spans > 0).astype(x.dtype), 2 * len(x)).reshape(2, -1, 1)
    index = jnp.arange(task.n)[None]
    moves = (index == variables[0]) | ((index == variables[1]) & (twice < 0.3))
    sizes = jnp.minimum(2 * LEAST_MUTATION ** random.uniform(size_key, (len(x), 1)), 0.5)
    # Not normal, since for an inverse error function LLVM would simplify the whole kernel a second time.
    lengths = sizes * (4 * random.uniform(length_key, x.shape) - 2) * spans[None]
    lengths = jnp.sign(lengths) * jnp.maximum(jnp.abs(lengths), task.steps[None])
    blocked = (task.steps > 0)[None] & (x == jnp.where(lengths > 0, task.upper[None], task.lower[None]))
    lengths = jnp.where(blocked, -lengths, lengths)
    anywhere = task.lower[None] + ((1 + 2 * OVERHANG) * place - OVERHANG) * spans[None]
    moved = jnp.where((resets < RESET_SHARE) & (index == variables[0]), anywhere, x + lengths)
    return jnp.where(moves, moved, x), moves


def survivors(pool: Designs, scales: Array, level: Array, count: int) -> Designs:
    """By violation past the tolerated `level`, then by how many others dominate, then far from those already chosen."""
    excess = computed_once(jnp.where(pool.violation <= level, 0, pool.violation))
    no_worse = in_all(jnp.less_equal, pool.objectives, pool.objectives)
    equal = in_all(jnp.equal, pool.objectives, pool.objectives)
    dominators = computed_once((no_worse & ~equal & (excess == 0)[:, None]).sum(axis=0, dtype=np.int32))
    scaled = computed_once(pool.objectives / scales[None])

    def choose(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, gaps = carry
        repeats = (gaps == 0) | ~pool.valid
        row = first(repeats.astype(np.int32), excess, dominators, -gaps, among=gaps >= 0)
        gaps = jnp.minimum(gaps, squared_distances(scaled, take(scaled, row)[None]))
        return put(rows, place, row), put(gaps, row, -jnp.ones((), gaps.dtype))

    start = jnp.zeros(count, np.int32), jnp.full_like(excess, jnp.inf)
    return computed_once(take(pool, loops.fori_loop(np.int32(0), np.int32(count), choose, start)[0]))
