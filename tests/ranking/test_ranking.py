"""Rankings, against plain Python versions of their definitions, on seeded populations with many ties."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcopt import Points, ranking
from jcopt.primitives import ordering
from jcopt.primitives.ordering import chosen_first
from jcopt.ranking import nectar, tradeoff, weeds
from jcopt.xla.execution import Execution, traced_for

SIZE = 24
SEEDS = pytest.mark.parametrize("seed", range(25))


def population(seed):
    rng = np.random.default_rng(seed)
    f, violation = rng.integers(-4, 5, SIZE) / 2, np.maximum(rng.integers(-(seed % 4), 7, SIZE), 0) / 4
    invalid = rng.random(SIZE) < 0.1 * (seed % 3)
    return np.where(invalid, np.inf, f), np.where(invalid, np.inf, violation)


def points(f, violation):
    return Points(jnp.zeros((*np.shape(f), 1)), jnp.asarray(f), jnp.asarray(violation), jnp.zeros((*np.shape(f), 1)))


def dominates(a, b):
    return a[0] <= b[0] and a[1] <= b[1] and a != b


def first_front(pairs, among):
    front = [i for i in among if not any(dominates(pairs[j], pairs[i]) for j in among)]
    return sorted(front, key=lambda i: pairs[i][::-1])


@pytest.mark.parametrize("size", [1, 50, 3000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_order_is_a_stable_sort(size, dtype):
    a, b = np.random.default_rng(size).choice([-np.inf, -2.5, -0.0, 0.0, 1e-30, 3, np.inf], (2, size)).astype(dtype)
    np.testing.assert_array_equal(ordering.order(a, b), np.lexsort((b, a)))
    assert ordering.first(a, b) == np.lexsort((b, a))[0]
    assert (ordering.least(a), ordering.greatest(a)) == (a.min(), a.max())


@SEEDS
def test_feasibility_rule(seed):
    f, violation = population(seed)
    expected = sorted(range(SIZE), key=lambda i: (violation[i], f[i]))
    assert ranking.feasibility_order(points(f, violation)).tolist() == expected
    assert ranking.best_of(points(f, violation)).f == f[expected[0]]


@SEEDS
def test_pareto_order(seed):
    f, violation = population(seed)
    pairs, expected = list(zip(f, violation, strict=True)), []
    while len(expected) < SIZE:
        expected += first_front(pairs, [i for i in range(SIZE) if i not in expected])
    assert jax.jit(ranking.pareto_order, static_argnums=2)(f, violation, 20).tolist() == expected[:20]


@SEEDS
def test_slots_that_are_not_in_use_change_no_order(seed):
    f, violation = population(seed)
    padded = [np.r_[column, np.full(50, np.inf)] for column in (f, violation)]
    on_a_core = jax.jit(traced_for(Execution.IN_TURN, lambda *given: ranking.pareto_order(*given[:2], 20, given[2])))
    expected = jax.jit(ranking.pareto_order, static_argnums=2)(f, violation, 20)
    assert on_a_core(*padded, np.int32(SIZE)).tolist() == expected.tolist()


@SEEDS
def test_the_chosen_come_first(seed):
    chosen = np.random.default_rng(seed).random(300) < 0.4
    found = jax.jit(traced_for(Execution.IN_TURN, lambda flags: chosen_first(flags, 200)))(chosen)
    assert found[: chosen.sum()].tolist() == np.flatnonzero(chosen).tolist()


@SEEDS
def test_hierarchical_order(seed):
    f, violation = population(seed)
    pairs, among, expected = list(zip(f, violation, strict=True)), np.arange(SIZE) % 7 > 0, []
    while len(expected) < 18:
        front = first_front(pairs, [i for i in np.flatnonzero(among) if i not in expected])
        expected += front[: (len(front) + 1) // 2]
    assert jax.jit(ranking.hierarchical_order, static_argnums=3)(f, violation, among, 18).tolist() == expected[:18]


@pytest.mark.parametrize("levels", [1, 3, 12, 1000])
def test_hierarchical_order_under_vmap_with_many_twins_and_undefined_points(levels):
    rng = np.random.default_rng(levels)
    f, violation = rng.integers(-levels, levels, (2, 30, 90)).astype(float)
    undefined, among = rng.random((2, 30, 90)) < [[[0.2]], [[0.6]]]
    f[undefined] = violation[undefined] = np.inf
    among[:, :40] = True
    found = jax.jit(jax.vmap(ranking.hierarchical_order, (0, 0, 0, None)), static_argnums=3)(f, violation, among, 40)
    for row, chosen in enumerate(found.tolist()):
        pairs, expected = list(zip(f[row], violation[row], strict=True)), []
        while len(expected) < 40:
            front = first_front(pairs, [i for i in np.flatnonzero(among[row]) if i not in expected])
            expected += front[: (len(front) + 1) // 2]
        assert chosen == expected[:40]


@SEEDS
def test_the_replacement_rule_of_iwo_de_ring(seed):
    f, violation = population(seed)
    pairs = list(zip(f, violation, strict=True))
    feasible, infeasible = np.flatnonzero(violation == 0), np.flatnonzero(violation > 0)
    for trial in [(-3.0, 0.0), (0.0, 0.0), (-3.0, 0.1), (-3.0, 9.0), (0.0, 0.25), (1.0, 1.0)]:
        if trial[1] == 0:
            admitted = all(trial[0] < f[feasible])
            displaced = max(feasible, key=f.__getitem__) if len(feasible) else violation.argmax()
        else:
            admitted = not any(dominates(pairs[i], trial) for i in infeasible)
            displaced = max(
                [i for i in infeasible if dominates(trial, pairs[i])] or infeasible, key=violation.__getitem__
            )
        arguments = points(f, violation), jnp.ones(SIZE, bool), points(*trial)
        assert weeds.is_admitted(*arguments) == admitted
        assert not admitted or weeds.displaced_by(*arguments) == displaced


def test_weighted_fitness_by_hand():
    fitness = ranking.weighted_fitness(points([0.0, 4.0, 2.0, 0.0], [0.0, 0.0, 1.0, 2.0]), 4)
    np.testing.assert_allclose(fitness, [0, 1, np.sqrt(0.5), 1])


def test_tradeoff_by_hand():
    violations, among = jnp.array([[0, 0], [0, 0], [100, 1.0], [400, 0]]), jnp.ones(4, bool)
    assert tradeoff.scales_differ(violations, among, 200) and not tradeoff.scales_differ(violations, among, 400)
    summed, scaled = (tradeoff.degree_of_violation(violations, among, jnp.array(flag)) for flag in (False, True))
    assert summed.tolist() == [0, 0, 101, 400] and scaled.tolist() == [0, 0, 0.625, 0.5]
    f = jnp.array([0.0, 4.0, -9.0, 8.0])  # the third is raised to 2, halfway between the feasible ones
    assert ranking.tradeoff_fitness(f, summed, 0.5, False).tolist() == [0, 0.5, 0.25, 2]
    assert ranking.tradeoff_fitness(f, scaled, 0.5, True).tolist() == [0, 0.5, 0.875, 1.5]


def test_penalty_rankings_by_hand():
    violation = np.array([2.0, 0, 1, 0])
    members = points([-9.0, 7, 0, 5], violation), violation[:, None], 4
    assert ranking.over_penalised_order(*members, with_objective=True).tolist() == [3, 1, 0, 2]
    assert ranking.over_penalised_order(*members, with_objective=False).tolist() == [3, 1, 2, 0]
    assert ranking.stochastic_order(jax.random.key(0), *members, chance=0).tolist() == [3, 1, 2, 0]
    assert ranking.stochastic_order(jax.random.key(0), *members, chance=1).tolist() == [0, 2, 3, 1]


def test_bees_fitness_and_static_penalty_by_hand():
    assert nectar.onlooker_weights(points([3.0, -2, np.inf], [0, 0, np.inf])).tolist() == [0.25, 3, 0]
    assert nectar.onlooker_weights(points([3.0, 0, 0], [0.0, 1, 3])).tolist() == [2, 0.75, 0.25]
    penalised = nectar.with_static_penalty(points([3.0, 2], [0, 0.1]), 1000)
    assert penalised.f.tolist() == [3, 1002] and penalised.violation.tolist() == [0, 0]
