"""The MeABC test set: its optima, values computed with opfunu, and cases that work out on paper."""

import json
from math import cos, exp, pi, sin, sqrt
from pathlib import Path

import jax
import numpy as np
import pytest

from jcopt import problems

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "meabc.json").read_text())["problems"]
SHIFTS = {
    name: problems.constants.load("cec2005", name)
    for name in ("rosenbrock", "sphere", "rastrigin", "schwefel", "griewank", "ackley")
}
BIPYRAMID = [
    [0.648995726, 0, 0],
    [-0.324497863, 0.562046785, 0],
    [-0.324497863, -0.562046785, 0],
    [0, 0, 0.912938554],
    [0, 0, -0.912938554],
]

# Lower bound, upper bound, success tolerance and the best point.
CASES = {
    "f1": (-5.12, 5.12, 1e-2, [0] * 30),
    "f2": (-100, 100, 1e-1, [0] * 30),
    "f3": (-1, 1, 1e-5, [0] * 30),
    "f4": (-1.28, 1.28, 1, [0] * 30),
    "f5": (-5, 5, 1e-5, [0] * 10),
    "f6": (-100, 100, 1e-1, [i * (11 - i) for i in range(1, 11)]),
    "f7": (-10, 10, 1e-5, [-1] * 30),
    "f8": (-5, 5, 1e-5, [1] * 30),
    "f9": (-4.5, 4.5, 1e-5, [3, 0.5]),
    "f10": (-10, 10, 1e-5, [1] * 4),
    "f11": (-5, 5, 1e-5, [0.192833453, 0.19083624, 0.123117297, 0.13576599]),
    "f12": (-100, 100, 1e-1, SHIFTS["rosenbrock"]),
    "f13": (-100, 100, 1e-5, SHIFTS["sphere"]),
    "f14": (-5, 5, 1e-2, SHIFTS["rastrigin"]),
    "f15": (-100, 100, 1e-5, SHIFTS["schwefel"]),
    "f16": (-600, 600, 1e-5, SHIFTS["griewank"]),
    "f17": (-32, 32, 1e-5, SHIFTS["ackley"]),
    "f18": (-2, 2, 1e-14, [0, -1]),
    "f19": (-10, 10, 1e-13, [pi, pi]),
    "f20": (-10, 10, 1e-3, [3.518556168, 10, 0.571159649]),
    "E1": (-2, 2, 1e-3, np.ravel(BIPYRAMID)),
    "E2": (-6.4, 6.35, 1e-5, [1, 5, -1.5, 4.8, 2, 4.9]),
    "E3": ([1, 0.6, 0.207], [70, 3, 0.5], 1e-4, [7, 1.3865995791368995, 0.292]),
    "E4": (
        [0.125, 0.1, 0.1, 0.1],
        [5, 10, 10, 5],
        1e-1,
        [0.20572963978607944, 3.4704886656280016, 9.036623910357633, 0.20572963978607944],
    ),
}


def evaluate(name, x, **options):
    return [np.asarray(part) for part in problems.get(name).evaluate(np.array(x, dtype=float), **options)]


@pytest.mark.parametrize("name", CASES)
def test_bounds_and_tolerance(name):
    problem, (lower, upper, tolerance, x) = problems.get(f"meabc/{name}"), CASES[name]
    assert len(problem.lower) == len(x)
    np.testing.assert_array_equal(problem.lower, lower)
    np.testing.assert_array_equal(problem.upper, upper)
    np.testing.assert_array_equal(problem.steps, [1, 0, 0.001] if name == "E3" else 0)
    assert np.all((problem.lower <= x) & (x <= problem.upper))
    assert problems.tolerance(name) == tolerance


@pytest.mark.parametrize("name", [name for name in CASES if name != "f4"])
def test_the_best_point_attains_the_optimum(name):
    f, g, h = evaluate(name, CASES[name][-1])
    assert f == pytest.approx(problems.get(name).optimum, rel=0, abs=min(1e-12, problems.tolerance(name)))
    assert (g.size, h.size) == ({"E3": 4, "E4": 5}.get(name, 0), 0)
    assert np.all(g <= 1e-9)


@pytest.mark.parametrize("name", REFERENCE)
def test_matches_opfunu(name):
    for point in REFERENCE[name]:
        assert evaluate(name, point["x"])[0] == pytest.approx(point["f"], rel=1e-11)


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("f1", [1] * 30, 30 + 232.5**2 + 232.5**4),
        ("f3", [-0.9] * 30, (0.9**2 - 0.9**32) / 0.1),
        ("f3", [0.5] + [0] * 28 + [-0.9], 0.5**2 + 0.9**31),
        ("f5", [2] * 10, -9 * exp(-10 / 8) * cos(4 * sqrt(10))),
        ("f6", [0] * 10, 10),
        ("f7", [1] * 30, pi / 30 * (10 + 29 * 0.25 * 11 + 0.25)),
        ("f7", [3, 1] + [-1] * 28, pi / 30 * (11 + 0.25)),
        ("f8", [0.25] * 30, 0.1 * (0.5 + 29 * 0.75**2 * 1.5 + 0.75**2 * 2)),
        ("f8", [0, 0.5] + [1] * 28, 0.1 * (2 + 0.25)),
        ("f10", [2, 3, 4, 5], 100 + 1 + 90 * 121 + 9 + 10.1 * 20 + 19.8 * 8),
        ("f15", SHIFTS["schwefel"] + 1, 385 - 450),
        ("f15", SHIFTS["schwefel"] + np.eye(10)[0], 10 - 450),
        ("f20", [0, 1, 1], 0.126**2 + 0.219**2 + 0.076**2 + 0.126**2 + 0.186**2),
        # Atoms in a row, one apart: 5 - r pairs at distance r.
        ("E1", np.outer(range(-2, 3), [0, 1, 0]).ravel(), sum((5 - r) * (r**-12 - r**-6) for r in range(1, 5))),
        # A silent wave leaves the energy of the target.
        ("E2", [0] * 6, sum(sin(5 * s - 1.5 * sin(4.8 * s + 2 * sin(4.9 * s))) ** 2 for s in np.arange(101) * pi / 50)),
    ],
)
def test_known_values(name, x, expected):
    assert evaluate(name, x)[0] == pytest.approx(expected, rel=1e-12)


def test_the_spring_constraints():
    # Here Cf = 1.40375.
    _, g, _ = evaluate("E3", [1.25, 2, 0.5])
    K = 11.5e6 * 0.5**4 / 80
    assert g == pytest.approx([1.40375 * 128000 / pi - 189000, 1000 / K + 1.70625 - 14, 300 / K - 6, 1.25 - 700 / K])


def test_the_beam_keeps_five_constraints_of_the_engineering_suite():
    x = [0.3, 4, 8, 0.5]
    (f, g, _), (full_f, full_g, _) = evaluate("E4", x), evaluate("welded_beam", x)
    assert [f, *g] == pytest.approx([float(full_f), *full_g[[0, 1, 2, 5, 6]]], rel=1e-14)


def test_f4_adds_one_uniform_draw_for_each_key():
    keys = jax.random.split(jax.random.key(0), 2000)
    x = np.full(30, 0.5)
    noise = np.asarray(jax.jit(jax.vmap(lambda key: problems.get("f4").evaluate(x, key=key)[0]))(keys)) - 465 / 16
    assert noise.min() >= 0 and noise.max() < 1
    assert np.quantile(noise, [0.1, 0.5, 0.9]) == pytest.approx([0.1, 0.5, 0.9], abs=0.04)


@pytest.mark.parametrize("name", ["f3", "f5"])
def test_the_gradient_vanishes_at_a_smooth_minimum_written_with_abs_or_sqrt(name):
    x = np.array(CASES[name][-1], dtype=float)
    np.testing.assert_array_equal(jax.jit(jax.jacfwd(problems.get(name).evaluate))(x)[0], 0)
