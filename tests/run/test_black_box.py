"""Plain Python and NumPy functions, and problems written for SciPy."""

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import jcopt
from jcopt import Problem, Status, minimize


class Counted:
    def __init__(self, function):
        self.function, self.points = function, 0

    def __call__(self, x, *args):
        assert type(x) is np.ndarray and x.dtype == np.float64
        self.points += len(x) if x.ndim == 2 else 1
        return self.function(x, *args)


@pytest.mark.parametrize("vectorized", [False, True])
def test_calls_equal_evaluations_and_float64_survives_without_x64(vectorized):
    objective = Counted(lambda x, centre, name: np.sum((x - centre) ** 2, axis=-1) * len(name))
    constraint = Counted(lambda x, *_: x[..., 0] + x[..., 1] - 1)
    with jax.enable_x64(False):
        problem = Problem(
            objective, [-5, -5], 5, ineq=constraint, args=(1 + 1e-10, "a"), black_box=True, vectorized=vectorized
        )
        first = minimize(problem, seeds=3, budget=700)
        assert objective.points == constraint.points == first.evaluations.sum() == 2100
        np.testing.assert_array_equal(minimize(problem, seeds=3, budget=700).x, first.x)
        assert objective.points == 4200
    np.testing.assert_allclose(first.fun, 2 * (0.5 + 1e-10 - 0.5e-9) ** 2, atol=3e-11, rtol=0)


class SimulationError(Exception):
    pass


@pytest.mark.parametrize("failing_call", [1, 75])
def test_an_exception_reaches_the_user_as_itself_and_ends_the_calls(failing_call):
    error = SimulationError("diverged")

    def simulate(x):
        if objective.points == failing_call:
            raise error
        return x @ x

    objective = Counted(simulate)
    problem = Problem(objective, [-1, -1], 1, ineq=lambda x: x[0], black_box=True)
    with pytest.raises(SimulationError) as caught:
        minimize(problem, "de", seeds=3, budget=500)
    assert caught.value is error and objective.points == failing_call
    assert (minimize(problem, "de", budget=500).evaluations == 500).all()


def test_an_exception_reaches_the_caller_of_refine_and_solve_as_itself():
    def simulate(x):
        raise SimulationError("diverged")

    problem = Problem(simulate, [-1, -1], 1, black_box=True)
    with pytest.raises(SimulationError):
        jcopt.solve(problem, "de", jax.random.key(0), budget=100)


def test_an_interrupt_inside_the_function_keeps_the_best_so_far_and_resumes(tmp_path):
    values, interrupt_at = [], [333]

    def objective(x):
        if len(values) in interrupt_at:
            raise KeyboardInterrupt
        values.append(x @ x)
        return values[-1]

    problem, options = Problem(objective, [-1, -1], 1, black_box=True), {"budget": 1000, "seeds": 2}
    with pytest.warns(RuntimeWarning, match="interrupted"):
        result = minimize(problem, "de", checkpoint=tmp_path / "run", **options)
    assert (result.status == Status.INTERRUPTED).all()
    assert result.evaluations.sum() == 333 and result.best.fun == min(values)
    interrupt_at.clear()
    resumed = minimize(problem, "de", checkpoint=tmp_path / "run", **options)
    np.testing.assert_array_equal(resumed.x, minimize(problem, "de", **options).x)


def test_a_function_that_changes_its_number_of_constraints_or_its_input():
    def vandal(x):
        value = x @ x
        x[:] = 99
        return value

    problem = Problem(vandal, [-1, -1], 1, ineq=lambda x: x[x > 0], black_box=True)
    with pytest.raises(ValueError, match=r"ineq returned \d values, but \d before"):
        minimize(problem, "de", budget=100)
    result = minimize(problem.replace(ineq=lambda x: x), "de", budget=100).best
    assert result.fun == result.x @ result.x and (result.ineq == result.x).all()


def test_a_vectorized_black_box_gives_the_bits_and_the_log_of_one_that_takes_single_points():
    def hill(x):
        return np.where(x[..., 0] > 4, np.nan, -((x - 1) ** 2).sum(axis=-1))

    options = {"ineq": lambda x: x[..., 0] + x[..., 1] - 1, "maximize": True, "black_box": True}
    singly, stacked = (
        minimize(Problem(hill, [-5, -5], 5, vectorized=vectorized, **options), "de", seeds=2, budget=600)
        for vectorized in (False, True)
    )
    np.testing.assert_equal(stacked._log.rows, singly._log.rows)
    np.testing.assert_array_equal(stacked.x, singly.x)


def test_scipys_tutorial_problem_in_both_styles():
    """From "Constrained minimization" in SciPy's optimisation tutorial; SLSQP is the oracle."""
    bounds = optimize.Bounds([0, -0.5], [1.0, 2.0])
    objects = [
        optimize.LinearConstraint(sparse.csr_array([[1, 2], [2, 1]]), [-np.inf, 1], [1, 1]),
        optimize.NonlinearConstraint(lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]], -np.inf, 1),
    ]
    dicts = [
        {"type": "ineq", "fun": lambda x: np.array([1 - x[0] - 2 * x[1], 1 - x[0] ** 2 - x[1], 1 - x[0] ** 2 + x[1]])},
        {"type": "eq", "fun": lambda x, total: 2 * x[0] + x[1] - total, "args": (1,)},
    ]
    expected = optimize.minimize(
        optimize.rosen, [0.5, 0], method="SLSQP", bounds=bounds, constraints=dicts, tol=1e-12
    ).x
    for given, constraints in [(bounds, objects), ([(0, 1), (-0.5, 2)], dicts)]:
        result = minimize(Problem.from_scipy(optimize.rosen, given, constraints), budget=300)
        np.testing.assert_allclose(result.best.x, expected, atol=1e-5)


def test_signs_ranges_integrality_and_args():
    mixed = Counted(lambda x: x)
    constraints = [
        {"type": "ineq", "fun": lambda x: x[0] - 1},
        optimize.NonlinearConstraint(mixed, [0, 2], [3, 2]),
        optimize.Bounds(-np.inf, [7, 8]),
    ]
    problem = Problem.from_scipy(lambda x, a: a * x[0], [(None, 9), (0, None)], constraints, [True, False], args=(2,))
    f, g, h = problem.evaluate([5, 6])
    assert (f, g.tolist(), h.tolist(), mixed.points) == (10, [-4, -5, 2, -2, -2], [4], 1)
    assert problem.steps.tolist() == [1, 0] and (problem.lower[0], problem.upper[1]) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1],), "bounds must be .* pairs"),
        (([(0, 1)], {"type": "less", "fun": abs}), 'constraints.0. needs a "type"'),
        (([(0, 1)], [abs]), "must be a LinearConstraint"),
        (([(0, 1)], optimize.NonlinearConstraint(abs, 2, 1)), "lb that is NaN or above its ub"),
        (([(0, 1)], (), [2]), "integrality must hold booleans"),
    ],
)
def test_bad_scipy_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Problem.from_scipy(abs, *arguments)


def test_args_arrive_as_the_users_own_objects_or_as_the_rows_of_a_sweep(compilations):
    def objective(x, centre, log):
        log["calls"] += 1
        return (x[0] - centre) ** 2

    problem, log = Problem(objective, -9, 9, ineq=lambda x, *_: x - 5, black_box=True), {"calls": 0}
    assert minimize(problem.replace(args=(2.0, log)), "de", budget=2000).best.x == pytest.approx(2, abs=1e-3)
    compilations.clear()
    assert minimize(problem.replace(args=(3.0, log)), "de", budget=2000).best.x == pytest.approx(3, abs=1e-3)
    assert log == {"calls": 4000} and compilations == []

    counted = Counted(lambda x, centre: (x[0] - centre) ** 2)
    swept = minimize(problem.replace(objective=counted), "de", sweep=[1.0, 7.0], budget=2000, cores=1)
    assert swept.best.x[:, 0] == pytest.approx([1, 5], abs=1e-3) and counted.points == 4000
