"""Operators and random numbers, against their plain definitions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jcopt import operators
from jcopt.algorithms.hybrid.parts import de_variants
from jcopt.operators import mutation
from jcopt.operators.bounds import halfway_to_bound
from jcopt.operators.mutation import grid_reset
from jcopt.primitives import random

KEY = jax.random.key(0)


def test_the_stream_is_splitmix64():
    # The first outputs for the seed 1234567, from the generator's reference implementation.
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert random.bits(jax.random.key(1234567), (3,)).tolist() == [word >> 32 for word in expected]


@pytest.mark.parametrize("x64", [True, False])
def test_distributions(x64):
    with jax.enable_x64(x64):
        assert stats.kstest(random.uniform(KEY, (50_000,)), "uniform").pvalue > 1e-3
        assert stats.kstest(random.normal(KEY, (50_000,)), "norm").pvalue > 1e-3
        assert stats.chisquare(np.bincount(random.integers(KEY, (50_000,), 7))).pvalue > 1e-3
        drawn = np.bincount(random.roulette(KEY, jnp.array([1.0, 0.0, 3.0]), 40_000))
    assert drawn[1] == 0 and stats.chisquare(drawn[::2], [10_000, 30_000]).pvalue > 1e-3


def test_neighbouring_seeds_counts_and_subkeys_are_independent():
    def streams(seed):
        keys = [key for count in range(4) for key in random.split(random.fold_in(jax.random.key(seed), count))]
        return jnp.stack([random.uniform(key, (2000,)) for key in keys])

    draws = np.asarray(jax.vmap(streams)(jnp.arange(64))).reshape(-1, 2000)
    assert len(np.unique(draws)) == draws.size
    correlations = np.corrcoef(draws)[np.triu_indices(len(draws), 1)] * np.sqrt(2000)
    assert np.abs(correlations).max() < 5.5 and correlations.std() == pytest.approx(1, abs=0.02)
    assert stats.kstest(draws[:, 0], "uniform").pvalue > 1e-3


def test_distinct_indices_are_uniform_over_all_choices():
    keys = jax.random.split(KEY, 6000)
    drawn = np.stack(jax.vmap(lambda key: random.distinct_others(key, 8, 3, size=5))(keys), axis=-1)
    for member in range(5):
        choices, counts = np.unique(drawn[:, member], axis=0, return_counts=True)
        assert set(map(tuple, choices)) == set(itertools.permutations(set(range(5)) - {member}, 3))
        assert stats.chisquare(counts).pvalue > 1e-4


@pytest.mark.parametrize(
    ("mutate", "coefficients"),
    [
        (lambda x, best: operators.rand_1(KEY, x, 0.25), [-0.25, 0.25, 1]),
        (lambda x, best: operators.rand_2(KEY, x, 0.25), [-0.25, -0.25, 0.25, 0.25, 1]),
        (lambda x, best: operators.best_1(KEY, x, best, 0.25) - best[None], [-0.25, 0.25]),
        (lambda x, best: operators.best_2(KEY, x, best, 0.25) - best[None], [-0.25, -0.25, 0.25, 0.25]),
        (lambda x, best: operators.current_to_best_1(KEY, x, best, 0.25) - 0.75 * x - best[None] / 4, [-0.25, 0.25]),
    ],
)
def test_mutations_combine_distinct_other_members(mutate, coefficients):
    # On unit vectors, a mutant's coordinates are the coefficients of the members.
    mutants = np.asarray(mutate(jnp.eye(8), jnp.full(8, 16.0)))
    assert (mutants.diagonal() == 0).all()
    assert all(sorted(row[row != 0]) == coefficients for row in mutants)


def test_current_to_rand_pulls_by_a_uniform_share():
    mutants = np.asarray(operators.current_to_rand_1(KEY, jnp.eye(500), 2.0))
    assert (mutants.min(axis=1) == -2).all() and np.allclose(mutants.sum(axis=1), 1)
    assert stats.kstest(mutants.diagonal(), "uniform").pvalue > 1e-3


def test_binomial_crossover_takes_one_coordinate_for_certain():
    zeros = jnp.zeros((5000, 10))
    assert (operators.binomial(KEY, zeros, zeros + 1, 0.0).sum(axis=1) == 1).all()
    assert operators.binomial(KEY, zeros, zeros + 1, 0.5).mean() == pytest.approx(0.55, abs=0.01)


def test_bounds():
    x, lower, upper = jnp.array([-0.25, 0.5, 1.25, 7.0]), jnp.zeros(4), jnp.ones(4)
    assert operators.reflect(x, lower, upper).tolist() == [0.25, 0.5, 0.75, 0]
    assert halfway_to_bound(x, lower + 0.5, lower, upper).tolist() == [0.25, 0.5, 0.75, 0.75]


def test_breeder_mutation_has_the_moments_of_its_formula():
    moves = np.asarray(operators.breeder_mutation(KEY, jnp.zeros((100_000, 4)), jnp.ones(4), 0.5))
    assert np.abs(moves).mean() == pytest.approx(0.5 / 4 * sum(2.0**-s for s in range(16)) / 16, rel=0.03)
    assert (moves != 0).mean() == pytest.approx(0.5 / 4 * (1 - (15 / 16) ** 16), rel=0.03)
    assert abs(moves.mean()) < 5e-4


def test_diversity_mutation_redraws_one_coordinate_over_its_range():
    mutants = np.asarray(operators.diversity_mutation(KEY, jnp.zeros((3000, 3)), jnp.ones(3), jnp.full(3, 3.0)))
    assert ((mutants != 0).sum(axis=1) == 1).all() and (mutants != 0).mean(axis=0) == pytest.approx(1 / 3, abs=0.03)
    assert stats.kstest(mutants.sum(axis=1), "uniform", (1, 2)).pvalue > 1e-3


def test_neighbourhoods_leave_out_unused_slots():
    ring = operators.ring_neighbours(9, 7, 2)
    assert ring[:7].tolist() == [[(i + offset) % 7 for offset in (-2, -1, 1, 2)] for i in range(7)]
    x = jnp.array([0.0, 10.0, 1.0, 4.0, 0.1])[:, None]
    assert operators.nearest_neighbours(x, 4, 2)[:4].tolist() == [[2, 3], [3, 2], [0, 3], [2, 0]]


def test_seeds_and_their_spread():
    fitness = np.array([0, 0.25, 0.5, 0.75, 1, 0, 0])
    counts = operators.seed_counts(fitness, 0, 2)
    assert counts.tolist() == [2, 1, 1, 0, 0, 2, 2]
    x, neighbours = np.random.default_rng(0).normal(size=(7, 3)), np.asarray(operators.ring_neighbours(7, 7, 1))
    expected = [abs(fitness[js] @ (x[js] - x[i]) / (fitness[js].sum() or 1) / 2) for i, js in enumerate(neighbours)]
    np.testing.assert_allclose(operators.neighbourhood_spread(x, fitness, neighbours), expected)
    np.testing.assert_array_equal(operators.disperse(KEY, x, 0 * x, counts, 14)[:8], np.repeat(x, counts, axis=0))


def test_probability_models():
    x, count = jnp.array([[0.21], [0.25], [0.29], [0.61]]), 40_000
    adaptive = operators.adaptive_samples(KEY, x, count, jnp.array([0.1]), 0.05)
    shares = np.histogram(adaptive, [0.11, 0.21, 0.41, 0.61, 0.71])[0] / count
    np.testing.assert_allclose(shares, [0.05, 0.45, 0.45, 0.05], atol=0.01)
    shares = np.histogram(operators.histogram_samples(KEY, x, count, jnp.zeros(1), jnp.ones(1)), 10, (0, 1))[0] / count
    np.testing.assert_allclose(shares, [0, 0, 0.75, 0, 0, 0, 0.25, 0, 0, 0], atol=0.01)
    fitted = stats.norm(x.mean(), x.std())
    assert stats.kstest(operators.gaussian_samples(KEY, x, count)[:, 0], fitted.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("alpha", "copied"), [(0.0, 0), (0.3, 3), (0.31, 4), (0.7, 7), (1.0, 10)])
def test_guided_mutation_copies_a_uniform_subset_of_the_right_size(alpha, copied):
    guided = operators.guided_mutation(KEY, jnp.zeros((5000, 10)), jnp.ones(10), alpha)
    assert (guided.sum(axis=1) == copied).all()
    np.testing.assert_allclose(guided.mean(axis=0), copied / 10, atol=0.03)


def test_the_default_solvers_history_learns_lehmer_means_from_successes_only():
    history, values = de_variants.empty_history(np.float64), jnp.array([0.2, 0.6, 0.9])
    learnt = de_variants.learn(history, values, values, jnp.array([1.0, 1.0, 0.0]))
    assert learnt.scales[-1] == learnt.rates[-1] == pytest.approx(0.4 / 0.8)
    np.testing.assert_array_equal(de_variants.learn(history, values, values, jnp.zeros(3)), history)


def test_a_grid_hop_moves_one_stepped_variable_by_whole_steps():
    steps = jnp.array([0, 0.5, 2])
    moves = np.asarray(jax.vmap(lambda key: mutation.grid_hop(key, jnp.zeros(3), steps))(jax.random.split(KEY, 2000)))
    counts = moves[:, 1] / 0.5 + moves[:, 2] / 2
    assert (moves[:, 0] == 0).all() and ((moves != 0).sum(axis=1) == 1).all() and (counts % 1 == 0).all()
    assert np.mean(np.abs(counts) == 1) == pytest.approx(0.5, abs=0.05)


def test_a_grid_reset_redraws_one_stepped_variable_uniformly():
    lower, upper, steps = np.zeros(3), np.array([2.0, 1, 2]), np.array([1.0, 0, 1])
    moved = np.asarray(grid_reset(jax.random.key(0), np.full((6000, 3), 9.0), lower, upper, steps, 0.5))
    assert (moved[:, 1] == 9).all() and (moved != 9).sum(axis=1).max() == 1
    np.testing.assert_allclose(np.bincount(moved[moved != 9].round().astype(int)), [1000] * 3, rtol=0.1)
