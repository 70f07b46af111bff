"""`explain` against solving again, enumeration and `curve_fit`. Most results are made by hand, so nothing compiles."""

import dataclasses
import itertools
import pickle
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit, linprog

import jcopt
from jcopt import Problem, Real, Result, explain
from jcopt.result import History

N, M = 3, 6
TIMES = np.linspace(0, 4, 30)
NOISE = 0.05 * np.random.default_rng(0).normal(size=len(TIMES))
both_kinds = pytest.mark.parametrize("black_box", [False, True])


def result_at(problem, x):
    x = np.array(x, float)
    f, g, h = problem.evaluate(x)
    violation = np.maximum(g - 1e-9, 0).sum() + np.maximum(np.abs(h) - 1e-6, 0).sum()
    history = History(*[np.zeros(0)] * 7)
    return Result(x, f, violation == 0, violation, g, h, np.int32(1), np.int32(-1), np.int32(0), history)


def bowl(x, data):
    return ((x - data["centre"]) ** 2).sum() + (x[0] * x[1]) ** 2 / 10


def walls(x, data):
    return data["rows"] @ x + data["bend"] * (x @ x) - data["limits"]


def walled(data, upper=2.0, **options):
    named = {"ineq": {"wall": walls}, "eq": {"tie": lambda x, data: data["tie"] @ x - data["level"]}}
    return Problem(bowl, [-2.0] * N, upper, args=(data,), **named, **options)


def drawn(seed, bend, lowest_limit):
    random = np.random.default_rng(seed)
    data = {"centre": random.normal(0, 4, N), "rows": random.normal(size=(M, N)), "tie": random.normal(size=N)}
    return data | {"limits": random.uniform(lowest_limit, lowest_limit + 3, M), "bend": bend, "level": 0.1}


def test_multipliers_agree_with_solving_again_at_a_moved_limit():
    seen = set()
    for seed in range(15):
        data, shift = drawn(seed, 0.1, 1), 1e-5
        result = jcopt.refine(walled(data), np.zeros(N))
        moved = {f"wall[{i}]": walled(data | {"limits": data["limits"] + shift * np.eye(M)[i]}) for i in range(M)}
        moved |= {f"x[{i}] upper": walled(data, 2 + shift * np.eye(N)[i]) for i in range(N)}
        moved["tie"] = walled(data | {"level": data["level"] + shift})
        gains = {name: float(result.fun - jcopt.refine(each, result.x).fun) / shift for name, each in moved.items()}
        for black_box in (False, True):
            why = explain(walled(data, black_box=black_box), result)
            np.testing.assert_allclose([why.multipliers[name] for name in gains], list(gains.values()), 1e-3, 1e-4)
            np.testing.assert_allclose(
                np.r_[why.multipliers["wall"], why.multipliers["tie"]], result.multipliers, 1e-5, 1e-6
            )
            assert {name for name in gains if abs(gains[name]) > 1e-3} == set(why.active) & set(gains)
            assert why.violated == why.conflict == why.not_unique == [] and "rough" not in str(why)
        seen |= {name[0] for name in why.active}
    assert seen == {"w", "x", "t"}


def test_conflicts_are_among_those_that_enumeration_finds():
    def can_hold(data, names):
        rows, ties = [i for i in range(M) if f"wall[{i}]" in names], [data["tie"]] * ("tie" in names)
        matrices = data["rows"][rows], data["limits"][rows], np.reshape(ties, (-1, N)), [data["level"]] * len(ties)
        return linprog(np.zeros(N), *matrices, bounds=(-2, 2)).status == 0

    sizes = set()
    for seed in range(16):
        data = drawn(seed, 0.0, -2.5 if seed % 2 else -1.2)
        problem, names = walled(data), [*(f"wall[{i}]" for i in range(M)), "tie"]
        why = explain(problem, result_at(problem, np.zeros(N)), budget=1500, seeds=1)
        assert not why.feasible and why.violated and all(why.slacks[name] < 0 for name in why.violated)
        assert can_hold(data, names) == (why.conflict == [])
        if why.conflict:
            assert not can_hold(data, why.conflict) and "no proof" in str(why)
            assert all(can_hold(data, fewer) for fewer in itertools.combinations(why.conflict, len(why.conflict) - 1))
        sizes.add(len(why.conflict))
    assert {0, 2, 3} <= sizes


def test_a_black_box_is_counted_and_kept_inside_the_box():
    calls = []

    def simulate(x):
        calls.append(x)
        return -x.sum(), {"near": x[0] + x[1] - 1, "far": 1.5 - x[0] - x[1], "idle": x[1] - 5}

    problem = Problem.from_simulation(simulate, [0, 0], [2, 2])
    result = result_at(problem, [0, 1])
    calls.clear()
    why = explain(problem, result, algorithm="sqp", budget=40)
    assert why.conflict == ["near", "far"] and why.evaluations == len(calls) and f"{len(calls)} evaluations" in str(why)
    assert np.min(calls) >= 0 and np.max(calls) <= 2
    assert explain(problem, result, budget=0).evaluations == 1


@both_kinds
def test_a_near_limit_is_active_only_if_f_presses_on_it(black_box):
    problem = Problem(lambda x: (x[0] - 2) ** 2 + (x[1] - 0.9995) ** 2, [0, 0], [1, 1], black_box=black_box)
    why = explain(problem, result_at(problem, [1 - 1e-4, 0.99949]))
    assert why.active == ["x[0] upper"] and why.multipliers == {"x[0] upper": pytest.approx(2, rel=1e-3)}
    assert why.multipliers["x[1] upper"] == 0 and "rough" not in str(why)
    assert "rough" in str(explain(problem, result_at(problem, [1, 0.5])))


def test_a_limit_that_a_short_search_has_not_reached_is_active_if_f_presses_on_it():
    limits = {"sum": lambda x: 1 - x[0] - x[1], "beyond": lambda x: x[2] - 0.03}
    problem = Problem(lambda x: x @ x, -3, [3] * 3, ineq=limits)
    why = explain(problem, result_at(problem, [0.5, 0.52, -0.01]))
    assert why.active == ["sum"] and why.multipliers["sum"] == pytest.approx(1, rel=0.05) and "rough" in str(why)


def test_under_noise_the_results_estimates_count_and_a_margin_hides_no_limit():
    def values(x, noise=0.0):
        f, *g = np.array([x @ x, 1 - x.sum(), x[0] - 0.8]) + rng.normal(0, noise, 3)
        return f, dict(zip(["sum", "idle"], g, strict=True))

    rng = np.random.default_rng(0)
    result = result_at(Problem.from_simulation(values, -3, [3, 3]), [0.5, 0.52])
    for _ in range(20):
        why = explain(Problem.from_simulation(values, -3, [3, 3], args=(0.01,), noisy=True), result)
        assert why.active == ["sum"] and why.multipliers["sum"] == pytest.approx(1, rel=0.3)
        assert why.fun == result.fun and why.slacks["sum"] == pytest.approx(0.02)


def test_dependent_limits_are_named_unless_their_signs_leave_no_choice():
    limits = {
        "a": lambda x: x[0] - 1,
        "twice": lambda x: 2 * x[0] - 2,
        "b": lambda x: x[1] - 1,
        "c": lambda x: x[1] - 1,
    }
    problem = Problem(lambda x: -3 * x[0] + (x[1] - 1) ** 2, [0, 0], [2, 2], ineq=limits)
    why = explain(problem, result_at(problem, [1, 1]))
    assert why.active == list(limits) and why.not_unique == ["a", "twice"] and "not unique" in str(why)
    assert why.multipliers["a"] + 2 * why.multipliers["twice"] == pytest.approx(3)


@both_kinds
def test_integers_are_held_and_a_maximum_keeps_its_sign_and_its_units(black_box):
    problem = Problem(
        lambda v: v["count"] * v["size"] + 3 * v["rate"],
        variables={"count": jcopt.Integer(1, 4), "size": Real(0, 9), "rate": Real(0.1, 50, log=True)},
        ineq={"room": lambda v: v["size"] + v["count"] - 6},
        maximize=True,
        black_box=black_box,
    )
    why = explain(problem, result_at(problem, [4, 2, np.log(50)]))
    assert why.fun == pytest.approx(158) and why.multipliers == pytest.approx({"room": 4, "rate upper": 3}, rel=1e-6)
    assert why.slacks["rate lower"] == pytest.approx(49.9) and "steps: count" in str(why)
    assert pickle.loads(pickle.dumps(why)).multipliers["size lower"] == 0


def curve(t, height, rate, offset, xp=np):
    return height * xp.exp(-1e6 * rate * t) + offset


def decay_fit(black_box, lower=-np.inf, **options):
    y = curve(TIMES, 3, 1e-6, 0.5) + NOISE
    residuals = lambda x: curve(TIMES, *x, np if black_box else jnp) - y  # noqa: E731
    return Problem.from_residuals(residuals, lower, [np.inf] * 3, black_box=black_box, **options), y


@both_kinds
def test_the_covariance_is_that_of_curve_fit(black_box):
    problem, y = decay_fit(black_box)
    x, covariance = curve_fit(curve, TIMES, y, [3, 1e-6, 0.5])
    why = explain(problem, result_at(problem, x))
    np.testing.assert_allclose(why.covariance, covariance, rtol=1e-4)
    np.testing.assert_allclose(why.standard_errors, np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert why.undetermined == why.on_bounds == [] and "rough" not in str(why)
    assert "rough" in str(explain(problem, result_at(problem, 1.1 * x)))


@both_kinds
def test_a_parameter_that_is_tiny_by_nature_is_not_on_its_bound(black_box):
    y = 2 + 3 * TIMES + NOISE
    (slope, offset), covariance = np.polyfit(TIMES, y, 1, cov=True)
    problem = Problem.from_residuals(lambda x: 1e12 * x[0] * TIMES + x[1] - y, [0, 0], np.inf, black_box=black_box)
    why = explain(problem, result_at(problem, [1e-12 * slope, offset]))
    np.testing.assert_allclose(why.standard_errors, np.sqrt(np.diag(covariance)) * [1e-12, 1], rtol=1e-6)


def test_a_bound_or_an_equality_holds_its_parameter():
    bounded, y = decay_fit(False, [-np.inf, -np.inf, 0.7])
    tied, _ = decay_fit(False, eq=lambda x: x[2] - 0.7)
    x, covariance = curve_fit(lambda t, a, b: curve(t, a, b, 0.7), TIMES, y, [3, 1e-6])
    on_bound, on_tie = (explain(problem, result_at(problem, [*x, 0.7])) for problem in (bounded, tied))
    for why in (on_bound, on_tie):
        np.testing.assert_allclose(why.covariance[:2, :2], covariance, rtol=1e-4)
    assert on_bound.on_bounds == ["x[2]"] and np.isnan(on_bound.standard_errors[2])
    assert on_tie.standard_errors[2] == pytest.approx(0, abs=1e-12)


@both_kinds
def test_parameters_that_the_data_cannot_determine_are_named(black_box):
    y = 6 * TIMES + 2 + NOISE
    (slope, offset), covariance = np.polyfit(TIMES, y, 1, cov=True)
    variables = {"a": Real(0, 9), "b": Real(0, 9), "unused": Real(0, 9), "offset": Real(0.1, 9, log=True)}
    problem = Problem.from_residuals(
        lambda v: v["a"] * v["b"] * TIMES + v["offset"] - y, variables=variables, black_box=black_box
    )
    why = explain(problem, result_at(problem, [2, slope / 2, 1, np.log(offset)]))
    assert why.undetermined == ["a", "b", "unused"] and why.parameters["offset"] == pytest.approx(offset)
    np.testing.assert_allclose(why.standard_errors, [np.inf] * 3 + [covariance[1, 1] ** 0.5], rtol=1e-6)


def test_a_black_box_that_prints_few_digits_gets_longer_steps():
    problem = Problem(lambda x: round(7 + np.exp(x[0]), 4), [0], [3], ineq=lambda x: 1 - x[0], black_box=True)
    assert explain(problem, result_at(problem, [1])).multipliers["ineq[0]"] == pytest.approx(np.e, rel=0.02)


def test_bad_input_is_named():
    problem = Problem(lambda x: x @ x, [0, 0], [1, 1])
    result = result_at(problem, [0.5, 0.5])
    for error, words, call in [
        (TypeError, "must be a jcopt.Problem", lambda: explain(result, problem)),
        (TypeError, "must be a jcopt.Result", lambda: explain(problem, result.x)),
        (TypeError, "takes no seed", lambda: explain(problem, result, seed=1)),
        (TypeError, "cannot be traced", lambda: jax.jit(lambda r: explain(problem, r))(result)),
        (ValueError, "row of a sweep", lambda: explain(problem, result[None, None])),
        (
            ValueError,
            "2 variables, but the problem has 3",
            lambda: explain(problem.replace(lower=[0] * 3, upper=1, steps=0), result),
        ),
        (ValueError, "0 inequalities", lambda: explain(problem.replace(ineq=jnp.sum), result)),
        (ValueError, "no point to explain", lambda: explain(problem, dataclasses.replace(result, violation=np.inf))),
    ]:
        with pytest.raises(error, match=words):
            call()
    assert "other values" in str(explain(problem.replace(objective=jnp.sum), result))


@both_kinds
def test_fits_that_leave_nothing_to_estimate(black_box):
    def line(count):
        return Problem.from_residuals(lambda x: x[0] * TIMES[:count] + x[1] - 5, [0, 0], [1, 1], black_box=black_box)

    assert explain(line(30), result_at(line(30), [1, 1])).on_bounds == ["x[0]", "x[1]"]
    for count in (1, 2):
        problem = line(count).replace(lower=-9, upper=[9, 9])
        why = explain(problem, result_at(problem, [0, 5]))
        assert np.isinf(why.standard_errors).all() and "no residuals to spare" in str(why)


def test_a_black_box_that_raises_on_one_side_is_differenced_on_the_other():
    def simulate(x):
        if x[0] < 1:
            raise RuntimeError("the mesh failed")
        return np.exp(x[0]), 1 - x[0]

    problem = Problem.from_simulation(simulate, [0], [3])
    assert explain(problem, result_at(problem, [1]), errors="fail").multipliers["ineq[0]"] == pytest.approx(np.e)
    with pytest.raises(RuntimeError, match="the mesh failed"):
        explain(problem, result_at(problem, [1]))


def test_a_pinned_variable_presses_on_one_of_its_bounds():
    problem = Problem(lambda x: x[0] - 2 * x[1] + x[2] ** 2, [1, 3, -1], [1, 3, 1])
    why = explain(problem, jcopt.minimize(problem, "sqp", x0=[1, 3, 0.5], seeds=1))
    assert dict(why.multipliers) == pytest.approx({"x[0] lower": 1, "x[1] upper": 2})
    assert dict(why.slacks) == {"x[0] lower": 0, "x[1] upper": 0}


def test_rows_of_weight_zero_are_no_observations():
    x, weights = np.arange(8.0), np.array([1, 0, 1, 0, 1, 1, 0, 1.0])
    y = 2 * x + 1 + np.random.default_rng(0).normal(0, 0.3, 8)
    problem = Problem.from_residuals(lambda p: weights * (p[0] * x + p[1] - y), [-10, -10], 10)
    why = explain(problem, jcopt.minimize(problem, "sqp", x0=[1, 0], seeds=1))
    np.testing.assert_allclose(why.covariance, np.polyfit(x[weights > 0], y[weights > 0], 1, cov=True)[1], rtol=1e-6)


def test_a_black_box_may_fail_once_or_hang_and_a_short_search_is_no_optimum():
    outage = []

    def simulate(x, nap):
        time.sleep(nap * (x[0] > 1))
        return outage.pop() if outage else ((x[0] - 2) ** 2 + x[1] ** 2, {"limit": x[0] - 1})

    problem = Problem.from_simulation(simulate, [-5, -5], [5, 5], args=(0,), ineq_tol=0)
    result = jcopt.minimize(problem, "sqp", x0=[0, 1])
    outage.append(None)
    assert explain(problem, result).multipliers["limit"] == pytest.approx(2, rel=1e-3)
    assert explain(problem.replace(args=(3600,)), result, timeout=1).multipliers["limit"] == pytest.approx(2, rel=1e-3)
    bowl = Problem(lambda x: x @ x, -5, [5, 5], black_box=True)
    assert "not a smooth optimum" in str(explain(bowl, jcopt.minimize(bowl, "sqp", x0=[1, 1], budget=1)))


def test_a_constraint_with_the_name_of_a_bound_is_refused():
    problem = Problem(lambda x: -x[0], 0, 2, ineq={"x[0] upper": lambda x: x[0] - 1})
    with pytest.raises(ValueError, match="rename it"):
        explain(problem, jcopt.minimize(problem, "sqp", seeds=1))
