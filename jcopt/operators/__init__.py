"""Small pure functions that make new points, for building your own algorithm."""

from jcopt.operators.adaptation import SuccessHistory, cauchy_scales, lehmer_mean, normal_rates, shrinking_size
from jcopt.operators.archive import Archive
from jcopt.operators.bounds import halfway_to_bound, reflect
from jcopt.operators.crossover import binomial, exponential
from jcopt.operators.dispersal import disperse, neighbourhood_spread, seed_counts
from jcopt.operators.models import adaptive_samples, gaussian_samples, guided_mutation, histogram_samples
from jcopt.operators.mutation import (
    best_1,
    best_2,
    breeder_mutation,
    current_to_best_1,
    current_to_pbest_1,
    current_to_rand_1,
    diversity_mutation,
    rand_1,
    rand_2,
)
from jcopt.operators.topology import nearest_neighbours, ring_neighbours

__all__ = [
    "Archive",
    "SuccessHistory",
    "adaptive_samples",
    "best_1",
    "best_2",
    "binomial",
    "breeder_mutation",
    "cauchy_scales",
    "current_to_best_1",
    "current_to_pbest_1",
    "current_to_rand_1",
    "disperse",
    "diversity_mutation",
    "exponential",
    "gaussian_samples",
    "guided_mutation",
    "halfway_to_bound",
    "histogram_samples",
    "lehmer_mean",
    "nearest_neighbours",
    "neighbourhood_spread",
    "normal_rates",
    "rand_1",
    "rand_2",
    "reflect",
    "ring_neighbours",
    "seed_counts",
    "shrinking_size",
]
