"""The parts of JADE and L-SHADE, against plain versions of their papers' definitions."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jcopt import Points, operators, ranking

KEY = jax.random.key(0)


def assert_as_often(ours, plain):
    """Two samples of outcomes come from one distribution."""
    ours, plain = collections.Counter(ours), collections.Counter(plain)
    assert ours.keys() == plain.keys()
    assert stats.chi2_contingency([[counts[each] for each in ours] for counts in (ours, plain)]).pvalue > 1e-3


def points(f, violation):
    f = jnp.array(f, float)
    return Points(x=f[:, None], f=f, violation=jnp.array(violation, float), values=f[:, None])


@pytest.mark.parametrize(("order", "size", "archived"), [([3, 0, 4, 1, 2], None, 0), (None, 5, 2)])
def test_current_to_pbest_draws_as_its_definition_does(order, size, archived):
    # On unit vectors, a mutant's coordinates are the coefficients of the members.
    units, rng, slots = np.eye(9), np.random.default_rng(0), 6 if size else 5
    archive = operators.Archive(units[6:], jnp.int32(archived)) if archived else None

    def plain(i):
        leader = rng.choice((order or range(5))[:3])
        first = rng.choice([j for j in range(5) if j != i])
        second = rng.choice([j for j in [*range(5), *range(6, 6 + archived)] if j not in (i, first)])
        return units[i] + 0.25 * (units[leader] - units[i]) + 0.25 * (units[first] - units[second])

    def ours(key):
        scales = jnp.ones(slots).at[1].set(0.25)
        return operators.current_to_pbest_1(key, units[:slots], order and np.array(order), scales, 0.55, archive, size)

    mutants = np.asarray(jax.jit(jax.vmap(ours))(jax.random.split(KEY, 3000)))
    assert_as_often(map(tuple, mutants[:, 1]), [tuple(plain(1)) for _ in range(3000)])


def test_an_archive_fills_and_then_replaces_points_at_random():
    x, beaten = jnp.arange(1.0, 6)[:, None], jnp.array([True, False, True, True, False])

    @jax.jit
    def filled(key):
        roomy = operators.Archive.empty(4, 1).add(key, x, beaten)
        return roomy, roomy.shrunk(2).add(key, x, x[:, 0] == 5, jnp.int32(2))

    roomy, tight = jax.vmap(filled)(jax.random.split(KEY, 1000))
    assert (roomy.filled == 3).all() and (roomy.x[:, :3, 0] == np.array([[1, 3, 4]])).all()
    assert (tight.filled == 2).all()
    assert_as_often(map(tuple, np.asarray(tight.x[:, :2, 0])), [(5, 3), (1, 5)] * 500)


def test_exponential_crossover_draws_as_its_loop_does():
    rng, zeros = np.random.default_rng(0), jnp.zeros((3, 4000, 4))

    def plain(rate):
        taken, j = [0] * 4, rng.integers(4)
        while True:
            taken[j], j = 1, (j + 1) % 4
            if rng.random() >= rate or all(taken):
                return tuple(taken)

    rates, targets = np.repeat([0, 0.6, 1], 4000), zeros.reshape(-1, 4)
    trials = np.asarray(jax.jit(operators.exponential)(KEY, targets, targets + 1, rates)).reshape(zeros.shape)
    for rate, rows in zip([0, 0.6, 1], trials, strict=True):
        assert_as_often(map(tuple, rows), [plain(rate) for _ in range(4000)])


def test_success_history_draws_around_one_entry_for_both():
    history = operators.SuccessHistory(jnp.array([0.1, 0.9]), jnp.array([-1.0, 0.95]), jnp.int32(0))  # -1: terminal
    scales, rates = map(np.asarray, jax.jit(history.draw, static_argnums=1)(KEY, 20_000))
    rng, is_first = np.random.default_rng(0), rates == 0
    assert is_first.mean() == pytest.approx(0.5, abs=0.02)
    for centre, ours in [(0.1, scales[is_first]), (0.9, scales[~is_first])]:
        plain = centre + 0.1 * rng.standard_cauchy(10_000)
        assert stats.ks_2samp(ours, np.minimum(plain[plain > 0], 1), method="asymp").pvalue > 1e-3
    assert stats.ks_2samp(rates[~is_first], rng.normal(0.95, 0.1, 10_000).clip(0, 1), method="asymp").pvalue > 1e-3


def test_success_history_learns_in_turn_and_keeps_a_terminal_rate():
    learn, values = jax.jit(operators.SuccessHistory.learn), jnp.array([0.2, 0.6, 0.9])
    weights, mean = jnp.array([0.75, 0.25, 0]), (0.75 * 0.2**2 + 0.25 * 0.6**2) / (0.75 * 0.2 + 0.25 * 0.6)
    history = learn(operators.SuccessHistory.start(2), values, 0 * values, weights)
    np.testing.assert_allclose(history[:2], [[mean, 0.5], [-1, 0.5]])
    jax.tree.map(np.testing.assert_array_equal, learn(history, values, values, 0 * weights), history)
    for _ in range(2):
        history = learn(history, values / 2, values, weights)
    np.testing.assert_allclose(history[:2], [[mean / 2, mean / 2], [-1, mean]])


def test_the_population_and_the_epsilon_level_shrink():
    progress = np.array([0, 0.3, 0.6, 1])
    assert operators.shrinking_size(100, 4, progress).tolist() == [100, 71, 42, 4]
    np.testing.assert_allclose(ranking.tolerated_violation(8.0, progress), [8, 8 / 32, 0, 0])
    np.testing.assert_allclose(ranking.tolerated_violation(8.0, progress, until=1, power=2), 8 * (1 - progress) ** 2)
    first_level = jax.jit(ranking.typical_violation)
    assert first_level(points([0] * 4, [0, 2, 8, np.inf]), 6) == pytest.approx(4)
    assert first_level(points([0] * 4, [0, 2, 8, np.inf]), 4) == 0


def test_selection_and_its_gains():
    old, new = points([5, 5, 5, 5, 5], [0, 0, 0, 2, 0]), points([4, 2, 6, 9, 1], [0, 0, 0, 1, 3])
    assert jax.jit(ranking.better_of)(new, old).x[:, 0].tolist() == [4, 2, 5, 9, 5]
    assert jax.jit(ranking.gain_shares)(new, old).tolist() == [0.25, 0.75, 0, 1, 0]
