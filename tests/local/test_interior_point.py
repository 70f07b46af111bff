"""The interior-point refiner, against closed forms, SciPy and differences of its own solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jcopt
from jcopt import SQP, InteriorPoint, Problem, ProjectedGradient, Status, minimize, refine
from jcopt.local.choice import choose_refiner
from jcopt.problem import definition_of
from jcopt.run.arguments import NO_RULES, read_rules

FLOAT = np.dtype(float)


def swing_up(knots, gravity=9.81, strength=5.0, **options):
    h = 5 / (knots - 1)

    def defects(v, gravity):
        angle, speed, torque = v.reshape(3, knots)
        push = torque - gravity * jnp.sin(angle) - 0.1 * speed
        ends = jnp.array([angle[0], speed[0], angle[-1] - np.pi, speed[-1]])
        turned, gained = h / 2 * (speed[1:] + speed[:-1]), h / 2 * (push[1:] + push[:-1])
        return [jnp.diff(angle) - turned, jnp.diff(speed) - gained, ends]

    reach = jnp.repeat(jnp.array([7.0, 10, strength]), knots)
    effort = lambda v, _: h * (v[2 * knots :] ** 2).sum()  # noqa: E731
    return Problem(effort, -reach, reach, eq=defects, args=(gravity,), **options)


def test_hybrid_swings_a_pendulum_up():
    result = minimize(swing_up(100), target=23.808, cores=1)
    assert (result.status == Status.TARGET).all()


def test_convex_regression_converges_although_its_constraints_are_nearly_dependent():
    """The KKT conditions prove the optimum of a convex program."""
    t, noise = np.linspace(0, 1, 2002), 0.1 * np.sin(np.arange(1, 2003))
    data = np.stack([t, t**3, np.sin(np.pi * t), np.abs(t - 0.3)]) + noise
    fit = Problem(
        lambda x, y: jnp.sum((x - y) ** 2) / 2, -np.inf, t + np.inf, ineq=lambda x, _: -jnp.diff(x, 2), args=(t,)
    )
    result = minimize(fit, "interior-point", x0=0 * t, seeds=1, sweep=(data,), cores=1)
    assert (result.status == Status.CONVERGED).all() and result.feasible.all()
    for x, y, multipliers, g in zip(result.x[:, 0], data, result.multipliers[:, 0], result.ineq[:, 0], strict=True):
        np.testing.assert_allclose(x - y, np.convolve(multipliers, [1, -2, 1]), atol=1e-6)
        assert multipliers.min() > -1e-6 and (-g * multipliers).max() < 1e-6


def test_derivatives_of_a_large_solution_follow_data_and_bounds():
    def solution(data):
        result = refine(swing_up(70, *data), np.zeros(210), "interior-point")
        return jnp.append(result.x, result.fun)

    data, step = np.array([9.81, 3.5]), 1e-5
    differentiated = jax.jit(lambda data: jax.vmap(lambda d: jax.jvp(solution, (data,), (d,)))(np.eye(2)))
    (at, _), slopes = differentiated(data)
    assert np.isclose(np.abs(at[140:-1]), data[1]).any()
    for unit, slope in zip(np.eye(2), slopes, strict=True):
        above, below = (differentiated(data + side * step * unit)[0][0] for side in (1, -1))
        np.testing.assert_allclose(slope, (above - below) / (2 * step), atol=2e-3)
    assert np.isnan(differentiated(np.array([9.81, 0.1]))[1]).all()  # too weak to swing up


def hs71(**options):
    return Problem(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        1,
        [5] * 4,
        ineq=lambda x: 25 - x.prod(),
        eq=lambda x: x @ x - 40,
        **options,
    )


def test_a_black_box_is_called_only_inside_its_box_and_every_call_counts():
    seen = []

    def simulate(x):
        seen.append(x)
        return x[0] * x[3] * x[:3].sum() + x[2], [25 - x.prod()], [x @ x - 40]

    result = refine(Problem.from_simulation(simulate, 1, [5] * 4), [1, 5, 5, 1], "interior-point")
    assert result.status == Status.CONVERGED and result.fun == pytest.approx(17.0140173, abs=1e-6)
    np.testing.assert_allclose(result.multipliers, [0.55229366, 0.16146857], atol=1e-4)
    assert result.evaluations == len(seen) and np.min(seen) >= 1 and np.max(seen) <= 5


def curved(lower, upper, offset=0.5, scale=1.0):
    """The example on which line-search interior-point methods jam without restoration, and a free variable."""
    return Problem(
        lambda x, offset, scale: scale * (x[0] + (x[3] - 3) ** 2),
        lower,
        upper,
        eq=lambda x, offset, _: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - offset, 2 * (x[0] - x[2] - offset)],
        ineq=lambda x, *_: x[3] - 2,
        args=(offset, scale),
    )


@pytest.mark.parametrize("scale", [1.0, 1e-8, 1e8])
@pytest.mark.parametrize("far", [np.inf, 1e10, 1e300, 100.0])
def test_restoration_dependent_rows_far_bounds_and_any_scale(far, scale):
    result = refine(curved([-far, 0, 0, -far], far, scale=scale), [-2, 3, 1, 0], "interior-point")
    assert result.status == Status.CONVERGED and result.feasible
    np.testing.assert_allclose(result.x, [1, 0, 0.5, 2], atol=1e-5)
    np.testing.assert_allclose(result.multipliers[:2] / scale, [2, -0.5], atol=1e-5)


def test_fixed_variables_infeasibility_and_the_budget():
    fixed = refine(curved([-9, 0, 0, 1.5], [9, 9, 9, 1.5]), [2, 3, 1, 1.5], "interior-point")
    assert fixed.status == Status.CONVERGED and fixed.fun == pytest.approx(1 + 1.5**2, abs=1e-5)
    hopeless = refine(curved([-9, 0, 0, -9], 9, offset=20.0), [2, 3, 1, 0], "interior-point")
    assert hopeless.status == Status.INFEASIBLE and hopeless.info["iterations"] < 200
    for budget in (1, 4, 5, 17, 40):
        short = refine(curved([-9, 0, 0, -9], 9), [-2, 3, 1, 0], "interior-point", budget=budget)
        assert short.evaluations <= budget and short.status != Status.CONVERGED
    # Too small a budget for Hessians leaves secant updates.
    frugal = refine(curved([-9, 0, 0, -9], 9), [2, 3, 1, 0], "interior-point", budget=500)
    assert frugal.status == Status.CONVERGED and frugal.fun == pytest.approx(2, abs=1e-5)


def test_limited_memory_under_vmap_in_single_precision():
    n = 60
    targets = np.sin(np.arange(2 * n).reshape(2, n) / 5) + np.arange(n)[None] / 30

    def fit(target):
        problem = Problem(
            lambda x, t: ((x - t) ** 2).sum(), [-9] * n, 9, ineq=lambda x, _: -jnp.diff(x), args=(target,)
        )
        return refine(problem, np.zeros(n), InteriorPoint(hessian="limited-memory"))

    with jax.enable_x64(False):
        result = jax.jit(jax.vmap(fit))(targets)
    assert result.feasible.all() and result.x.dtype == np.float32
    np.testing.assert_allclose(np.asarray(result.x), [optimize.isotonic_regression(t).x for t in targets], atol=5e-3)


def function_of(problem):
    return definition_of(problem).model(FLOAT).function, len(problem.steps)


def crowded(n, m):
    """Every constraint reads every variable, though the formula is small."""
    return Problem(lambda x: x @ x, -1, [1] * n, ineq=lambda x: jnp.sin(x.sum() + np.arange(m)))


def test_the_choice_follows_size_and_structure():
    cases = [
        (hs71(), SQP),
        (crowded(80, 60), SQP),
        (swing_up(50), InteriorPoint),
        (swing_up(1000), InteriorPoint),
        (crowded(20_000, 20_000), ProjectedGradient),
    ]
    assert [type(choose_refiner(*function_of(problem))) for problem, _ in cases] == [kind for _, kind in cases]


def test_a_dense_problem_that_cannot_fit_is_refused(compilations):
    problem = crowded(20_000, 20_000)
    with pytest.raises(ValueError, match=r"too dense.*GiB.*projected-gradient"):
        refine(problem, np.zeros(20_000), "interior-point")
    assert compilations == []


def test_the_default_budget_grows_only_with_the_charge_for_hessians():
    def patience(problem, algorithm):
        return read_rules(problem, algorithm, FLOAT, NO_RULES, lambda: definition_of(problem).model(FLOAT)).patience

    assert patience(swing_up(100), jcopt.Hybrid()) == 2000 * (300 + 300 * 301 // 2)
    assert patience(swing_up(100), jcopt.DE()) == 2000 * 300
    assert patience(crowded(80, 60), jcopt.Hybrid()) == 2000 * 80


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="Did you mean 'limited-memory'"):
        InteriorPoint(hessian="limited")
    with pytest.raises(ValueError, match="tolerance=-1"):
        InteriorPoint(tolerance=-1)


def test_a_small_problem_imports_nothing_of_the_sparse_analysis(python):
    code = (
        "import sys, jcopt, numpy\n"
        "from jcopt.local.choice import choose_refiner\n"
        "problem = jcopt.Problem(lambda x: x @ x, -1, [1] * 49, eq=lambda x: x[1:] - x[:-1])\n"
        "choose_refiner(jcopt.problem.definition_of(problem).model(numpy.dtype('float32')).function, 49)\n"
        "print([name for name in sys.modules if name.startswith(('jcopt.local.sparse', 'scipy.sparse'))])"
    )
    assert python("-c", code).communicate(timeout=120)[0].strip() == "[]"
