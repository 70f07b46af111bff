"""pygmo's DE, all in C++: with a static penalty, or inside its self-adaptive constraint handling."""

import random
from typing import Any

import pygmo

from benchmarks.peers.tally import Tally
from benchmarks.suite import PENALTY

POPULATION = 50
GENERATIONS = 40  # between looks at the target; each look costs about as much as one generation
STALLED = 1000  # generations with the same best point


def with_penalty(tally: Tally, seed: int) -> None:
    weights = [PENALTY] * len(tally.problem.tolerances)
    problem = pygmo.unconstrain(tally.problem.native, "weighted", weights)
    _evolve(tally, pygmo.de(GENERATIONS, ftol=0, xtol=0, seed=seed), problem, seed)


def self_adaptive(tally: Tally, seed: int) -> None:
    inner = pygmo.de(1, ftol=0, xtol=0, seed=seed)
    _evolve(tally, pygmo.cstrs_self_adaptive(GENERATIONS, inner, seed), tally.problem.native, seed)


def _evolve(tally: Tally, search: Any, problem: Any, seed: int) -> None:
    algorithm, generator = pygmo.algorithm(search), random.Random(seed)
    while True:  # a population that has stalled starts again
        population = pygmo.population(problem, POPULATION, seed=generator.getrandbits(32))
        counted, stalled, champion = 0, 0, None
        while stalled < STALLED:
            population = algorithm.evolve(population)
            x, evaluations = population.champion_x, population.problem.get_fevals()
            tally.record(x, tally.problem.values(x), evaluations - counted)
            counted, stalled, champion = evaluations, stalled + GENERATIONS if x.tolist() == champion else 0, x.tolist()
