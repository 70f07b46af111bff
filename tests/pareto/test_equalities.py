"""Fronts of discrete variables under equalities, against enumeration of the feasible points."""

import itertools

import moocore
import numpy as np

from jcopt import Integer, Problem, pareto


def exact_front(values):
    values = np.unique(values, axis=0)
    return values[moocore.is_nondominated(values)].tolist()


def test_each_customer_is_served_by_one_open_depot():
    rng = np.random.default_rng(0)
    serving, opening = rng.integers(1, 100, (2, 8, 4)), rng.integers(20, 100, (2, 4))
    problem = Problem(
        lambda v: (serving * v["serves"][None]).sum(axis=(1, 2)) + opening @ v["open"],
        variables={"serves": Integer(0, 1, shape=(8, 4)), "open": Integer(0, 1, shape=(4,))},
        eq=lambda v: v["serves"].sum(axis=1) - 1,
        ineq=lambda v: (v["serves"] - v["open"][None]).ravel(),
    )
    plans = np.eye(4)[list(itertools.product(range(4), repeat=8))]
    costs = np.einsum("pij,kij->pk", plans, serving) + plans.max(axis=1) @ opening.T
    assert pareto(problem, budget=20_000).fun.tolist() == exact_front(costs)


def test_a_black_box_shares_out_a_total_beside_an_equality_that_is_not_linear():
    def simulate(x):
        return [x[0] ** 2 + (x[1] - 9) ** 2, (x[0] - 8) ** 2 + (x[2] - 4) ** 2], [], [x.sum() - 30, x[1] % 2]

    shares = [x for x in itertools.product(range(31), range(0, 31, 2), range(31)) if sum(x) <= 30]
    values = [simulate(np.array([*x, 30 - sum(x)]))[0] for x in shares]
    front = pareto(Problem.from_simulation(simulate, [0] * 4, 30, steps=1), budget=3000)
    assert front.fun.tolist() == exact_front(values)
