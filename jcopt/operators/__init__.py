"""Small pure functions that make new points, for building your own algorithm."""

from jcopt.operators.bounds import reflect
from jcopt.operators.crossover import binomial
from jcopt.operators.dispersal import disperse, neighbourhood_spread, seed_counts
from jcopt.operators.models import adaptive_samples, gaussian_samples, guided_mutation, histogram_samples
from jcopt.operators.mutation import (
    best_1,
    best_2,
    breeder_mutation,
    current_to_best_1,
    current_to_rand_1,
    diversity_mutation,
    rand_1,
    rand_2,
)
from jcopt.operators.topology import nearest_neighbours, ring_neighbours

__all__ = [
    "adaptive_samples",
    "best_1",
    "best_2",
    "binomial",
    "breeder_mutation",
    "current_to_best_1",
    "current_to_rand_1",
    "disperse",
    "diversity_mutation",
    "gaussian_samples",
    "guided_mutation",
    "histogram_samples",
    "nearest_neighbours",
    "neighbourhood_spread",
    "rand_1",
    "rand_2",
    "reflect",
    "ring_neighbours",
    "seed_counts",
]
