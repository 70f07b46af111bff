"""The rehearsals that a GPU takes, against the plain sequence of trials."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcopt import IWODERing, MeABC, Points, Problem
from jcopt.algorithms.bees import food_sources
from jcopt.core.budget import Rules, open_ledger
from jcopt.core.task import Task
from jcopt.engine import loop
from jcopt.problem import definition_of
from jcopt.xla.control import take
from jcopt.xla.execution import Execution, traced_for

BUDGET = 1501  # ends a run within a generation


def terraces(x):
    return jnp.floor(64 * jnp.sum((x - 0.25) ** 2)) + jnp.where(x[0] < -1.5, jnp.nan, 0)


# The grid keeps the two ways from rounding differently, and the terraces make many ties.
TERRACES = Problem(terraces, -2, [2] * 5, ineq=lambda x: 1 - x[0] - x[1], steps=2.0**-30)


def rules(target=-np.inf, patience=BUDGET):
    return Rules(jnp.int32(BUDGET), jnp.int32(patience), jnp.asarray(target), True, jnp.array([30, 99, 777], np.int32))


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.mark.parametrize(
    "algorithm",
    [IWODERing(7, 16), MeABC(sources=9, limit=12, penalty=50, precision=0.001)],
    ids=["iwo-de-ring", "meabc"],
)
def test_a_speculative_run_takes_the_course_of_a_plain_one(algorithm):
    def runs(execution):
        def run(key, target):
            given = definition_of(TERRACES).model(np.dtype(float)), rules(target), key, None
            return loop.advance(algorithm, *given, loop.start(algorithm, *given))

        keys, targets = jax.random.split(jax.random.PRNGKey(0), 16), jnp.array([-1.0, 20.0] * 8)
        return jax.jit(traced_for(execution, lambda *rows: jax.lax.map(lambda row: run(*row).ledger, rows)))(
            keys, targets
        )

    plain, rehearsed = runs(Execution.IN_TURN), runs(Execution.TEAMS)
    assert (plain.evaluations[::2] == BUDGET).all() and (plain.evaluations[1::2] < BUDGET).any()
    assert_same(plain, rehearsed)


@pytest.mark.parametrize("seed", range(4))
def test_visits_taken_together_give_what_they_give_in_turn(seed):
    rng = np.random.default_rng(seed)

    def points(count):
        f, violation = rng.integers(0, 4, (2, count)).astype(float)
        return Points(
            jnp.asarray(rng.random((count, 2))), jnp.asarray(f), jnp.asarray(violation), jnp.zeros((count, 1))
        )

    sources, trials, (visits, partners) = points(6), points(15), rng.integers(0, 6, (2, 15), np.int32)
    last_best = np.lexsort((-np.arange(6), sources.f, sources.violation))[0]
    state = food_sources.FoodSources(sources, jnp.arange(6, dtype=np.int32), jnp.int32(last_best))
    (seen,), leaders, last = jax.jit(food_sources.around_visits)(state, visits, trials, partners[None])
    for bee in range(15):
        assert_same((seen[bee], leaders[bee]), (state.population.x[partners[bee]], state.population.x[state.leader]))
        state = jax.jit(food_sources.after_visit)(state, visits[bee], take(trials, bee))
    assert_same(last, state)


@pytest.mark.parametrize(("values", "counted"), [([5, 6, 7, 8, 1], 4), ([5, 4, 7, 8, 1], 6)])
def test_entering_stops_where_patience_runs_out_unless_a_trial_has_renewed_it(values, counted):
    model, given = definition_of(Problem(lambda x: x[0], 0, 9)).model(np.dtype(float)), rules(patience=3)
    task = Task(model, given, jax.random.PRNGKey(0))
    _, ledger = task.evaluate(open_ledger(given, task.lower, 1), jnp.array([5.0]))
    speculator = task.speculator()
    ledger = speculator.enter(ledger, speculator.preview(jnp.array(values)[:, None]), jnp.ones(5, bool), 5)
    assert ledger.evaluations == counted and ledger.best.f == min([5, *values][:counted])


def test_only_a_small_pure_formula_is_evaluated_speculatively():
    def speculates(objective, **options):
        model = definition_of(Problem(objective, -2, [2] * 5, **options)).model(np.dtype(float))
        return Task(model, rules(), jax.random.PRNGKey(0)).traits.cheap

    assert speculates(terraces)
    assert not speculates(lambda x: float(np.sum(x)), black_box=True)
    assert not speculates(lambda x: jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x))
    assert not speculates(lambda x, key: x[0] + jax.random.uniform(key), noisy=True)
    assert not speculates(lambda x: jnp.sum(jnp.sin(jnp.arange(10_000) * x[0])))
