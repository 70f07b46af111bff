"""Designs on few evaluations: catalogues with a shape, relaxable variables, and the search for sizes."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jcopt
from jcopt import Choice, Integer, Problem, Real, minimize
from jcopt.algorithms.hybrid.parts.sizing.approximation import Approximation
from jcopt.core.points import Points
from jcopt.problem import definition_of

GAUGES = [1, 1.5, 2, 3, 4, 6, 8, 12]
EVERY_DESIGN = np.array(list(itertools.product(GAUGES, repeat=6)))


def plates(loads, limit, seen=None, options=GAUGES):
    def simulate(v):
        if seen is not None:
            seen.append(v["gauge"])
        return v["gauge"].sum(), [(loads / v["gauge"]).sum() - limit]

    return Problem.from_simulation(simulate, variables={"gauge": Choice(options, shape=6, relaxable=True)})


@pytest.mark.parametrize("seed", range(4))
def test_a_relaxable_catalogue_in_any_order_comes_near_the_best_of_all_its_designs(seed):
    rng, seen = np.random.default_rng(seed), []
    loads, limit = rng.uniform(0.5, 8, 6), rng.uniform(4, 8)
    problem = plates(loads, limit, seen, rng.permutation(GAUGES).tolist())
    result = minimize(problem, budget=80, seeds=[seed], history=list(range(1, 81)))
    lightest = EVERY_DESIGN[(loads / EVERY_DESIGN).sum(axis=1) <= limit].sum(axis=1).min()
    assert result.best.feasible and lightest <= result.best.fun <= 1.05 * lightest
    assert not np.isin(seen, GAUGES).all() and np.min(seen) >= 1 and np.max(seen) <= 12
    assert (result.history.x == np.round(result.history.x)).all() and len(seen) == result.best.evaluations


def test_a_log_with_points_between_the_options_serves_as_known_but_gives_no_answer(tmp_path):
    first, again, loads = [], [], np.arange(1.0, 7)
    earlier = minimize(plates(loads, 5, first), budget=60, log=tmp_path / "log.csv")
    assert min(x.sum() for x in first if (loads / x).sum() <= 5) < earlier.best.fun  # a blend was lighter
    later = minimize(plates(loads, 5, again), budget=5, known=tmp_path / "log.csv").best
    assert later.fun <= earlier.best.fun and np.isin(later.variables["gauge"], GAUGES).all()


def test_relaxable_integers_in_a_jax_function_end_whole():
    centre = np.array([3.3, -7.6, 12.2])
    variables = {"k": Integer(-1000, 1000, shape=3, relaxable=True)}
    problem = Problem(lambda v: jnp.sum((v["k"] - centre) ** 2), variables=variables)
    result = minimize(problem, jcopt.Hybrid(evolution=0), budget=300, seeds=4)
    assert (result.variables["k"] == [3, -8, 12]).all() and result.variables["k"].dtype.kind == "i"


def test_choices_with_a_shape_are_decoded_and_encoded_as_their_options():
    rows = [[4, 20.0], [2, 5.0], [8, 90.0]]
    variables = {"section": Choice(rows, shape=2, relaxable=True), "metal": Choice(["iron", "tin"], shape=(1, 2))}
    layout = definition_of(Problem.from_simulation(lambda v: 0.0, variables=variables)).functions.layout
    x = np.array([0.5, 2, 1, 0])
    values = layout.plain(x)
    assert values["section"].tolist() == [[3, 12.5], [8, 90]] and values["metal"].tolist() == [["tin", "iron"]]
    np.testing.assert_allclose(layout.encode("x0", values), x)
    assert layout.encode("x0", {"section": [4, 20], "metal": "tin"}).tolist() == [1, 1, 1, 1]
    assert len(layout.column_labels()) == len(layout.to_columns(x[None])) == 6
    with pytest.raises(ValueError, match="not between the options"):
        layout.encode("x0", {"section": [3, 50], "metal": "tin"})
    with pytest.raises(ValueError, match=r"has shape \(3,\), but the variable has shape \(2,\)"):
        layout.encode("x0", {"section": rows, "metal": "tin"})


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (Choice(["a", "b"], relaxable=True), "must be finite numbers"),
        (Choice([1, np.inf], relaxable=True), "must be finite numbers"),
        (Choice([1, 2], relaxable="yes"), "True or False"),
        (Integer(0, 5, relaxable=1.5), "True or False"),
        (Choice([1, 2], shape=0), "the shape of 'a'"),
    ],
)
def test_bad_catalogues_are_refused(variable, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Problem.from_simulation(lambda v: 0.0, variables={"a": variable, "b": Real(0, 1)})


def test_the_approximation_is_exact_for_linear_and_reciprocal_terms_and_meets_each_new_point():
    rng = np.random.default_rng(0)
    weights, (x, neighbour, far) = rng.uniform(1, 2, (2, 4)), rng.uniform(1, 5, (3, 4))

    def point(x, error=0.0):
        return Points(x, 0.0, 0.0, jnp.array([weights[0] @ x, weights[1] @ (1 / x) + error]))

    beside = jnp.stack([point(np.where(one, neighbour, x)).values for one in np.eye(4, dtype=bool)])
    blank, move = Approximation(point(x), jnp.zeros((2, 4))), jnp.log(far / x)
    model = blank.through(beside, jnp.log(neighbour / x), jnp.ones(4, bool))
    np.testing.assert_allclose(model.values_after(move), point(far).values)
    moved, correction = model.moved_to(point(far, error=0.3), move)
    np.testing.assert_allclose(moved.slopes - correction, [weights[0] * far, -weights[1] / far])
    np.testing.assert_allclose(correction @ move, [0, 0.3], atol=1e-12)
