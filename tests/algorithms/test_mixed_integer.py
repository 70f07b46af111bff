"""`hybrid` on the common patterns of mixed-integer problems, each against enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jcopt
from jcopt import Problem, Status, minimize


def assert_solved(problem, optimum, budget=20_000):
    target = optimum + 1e-5 * abs(optimum)
    result = minimize(problem, seeds=4, budget=budget, target=target)
    assert (result.status == Status.TARGET).all() and (result.fun >= optimum - 1e-4 * abs(optimum)).all()


def misfit(x, features, y):
    return jnp.sum((features @ x[:8] - y) ** 2)


def switches(x, *_):
    return [x[:8] - 5 * x[8:], -5 * x[8:] - x[:8], x[8:].sum() - 3]


@pytest.mark.parametrize("seed", range(3))
def test_best_subset_regression(seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(30, 8)) + 0.5 * rng.normal(size=(30, 1))
    y = features @ rng.uniform(-1, 1, 8) + rng.normal(size=30)
    optimum = min(np.linalg.lstsq(features[:, s], y)[1][0] for s in itertools.combinations(range(8), 3))
    lower, upper, steps = np.repeat([[-5, 0], [5, 1], [0, 1]], 8, axis=1)
    assert_solved(Problem(misfit, lower, upper, steps=steps, ineq=switches, args=(features, y)), optimum)


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_assignment_with_interactions(seed, black_box):
    rng = np.random.default_rng(seed)
    data = rng.uniform(0, 20, (5, 5)), rng.uniform(0, 1, (5, 5)), rng.uniform(0, 3, (5, 5))

    def cost(x, price, flow, distance):
        assert not black_box or np.isin(x, (0, 1)).all()
        x = x.reshape(5, 5)
        return (price * x).sum() + (flow * (x @ distance @ x.T)).sum()

    def once_each(x, *_):
        return [x.reshape(5, 5).sum(axis=axis) - 1 for axis in (0, 1)]

    optimum = min(cost(np.eye(5)[list(order)].ravel(), *data) for order in itertools.permutations(range(5)))
    assert_solved(Problem(cost, 0, [1] * 25, steps=1, eq=once_each, args=data, black_box=black_box), optimum)


LEAST, MOST = np.array([[20.0, 30, 10, 15]]), np.array([[80.0, 120, 50, 60]])


def running_cost(x, prices, demand):
    power, on = x.reshape(2, 2, 4)
    starts = (on[1] * (1 - on[0]) * prices[3]).sum()
    return (prices[0, None] * on + prices[1, None] * power + prices[2, None] * power**2).sum() + starts


def output_limits(x, *_):
    power, on = x.reshape(2, 2, 4)
    return [LEAST * on - power, power - MOST * on]


def balance(x, prices, demand):
    return x[:8].reshape(2, 4).sum(axis=1) - demand


@pytest.mark.parametrize("seed", range(3))
def test_unit_commitment(seed):
    rng = np.random.default_rng(seed)
    prices, demand = rng.uniform(0.5, 1.5, (4, 4)) * [[200], [10], [0.03], [100]], rng.uniform(60, 220, 2)

    def dispatched(on):
        """At the optimum, every unit that is not at a limit has the same marginal cost."""

        def output(price, units):
            return np.clip((price - prices[1]) / (2 * prices[2]), LEAST[0], MOST[0]) * units

        rows = []
        for units, load in zip(on, demand, strict=True):
            if not LEAST[0] @ units <= load <= MOST[0] @ units:
                return np.inf
            rows.append(output(optimize.brentq(lambda p, u=units, d=load: output(p, u).sum() - d, 0, 99), units))
        return running_cost(np.concatenate([rows, on]).ravel(), prices, demand)

    optimum = min(dispatched(np.reshape(on, (2, 4))) for on in itertools.product((0, 1), repeat=8))
    constraints = {"ineq": output_limits, "eq": balance, "args": (prices, demand)}
    assert_solved(Problem(running_cost, 0, [120] * 8 + [1] * 8, steps=[0] * 8 + [1] * 8, **constraints), optimum)


def test_with_no_feasible_integer_point_it_gives_the_least_violating_and_runs_under_vmap():
    problem = Problem(lambda x: x.sum(), 0, [9, 9], steps=1, eq=lambda x: 4 * x[0] + 6 * x[1] - 15.5)
    run = jax.vmap(lambda key: jcopt.solve(problem, "hybrid", key, budget=300))
    result = jax.jit(run)(jax.random.split(jax.random.key(0), 3))
    assert (result.status == Status.INFEASIBLE).all() and (result.x % 1 == 0).all()
    np.testing.assert_allclose(result.eq, 0.5)
