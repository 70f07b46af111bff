"""The CEC 2010 constrained suite C01..C18 (Mallipeddi and Suganthan, technical report and C code of April 2010).

Each problem is a function of z = x - o, for a shift o of its own. Five also use y, which is z times a matrix.
"""

from collections.abc import Callable
from math import e, pi
from typing import Any

import jax.numpy as jnp
from jax import Array

from jcopt import Problem

from . import constants
from .benchmark import Benchmark, suite_problem
from .terms import bump, griewank, root, rosenbrock, times

Formula = Callable[[Array], Any]

# The best values found, by dimension; they are not proven. The other problems have an exact optimum of 0.
_BEST_FOUND = {
    "C01": {10: -0.747310362, 30: -0.821884397},
    "C02": {10: -2.27771078, 30: -2.28097329},
    "C04": {10: -9.9999998e-06, 30: -3.33333327e-06},
    "C05": {10: -483.610625, 30: -483.610625},
    "C06": {10: -578.662366, 30: -530.637859},
    "C11": {10: -0.00152271319, 30: -0.000392343958},
    "C12": {10: -570.089884, 30: -0.199263221},
    "C13": {10: -68.4293652, 30: -68.4293652},
}


def _shifted(
    name: str, D: int, bounds: tuple[float, float], f: Formula, g: Formula | None = None, h: Formula | None = None
) -> Problem:
    """The problem in x whose objective, inequalities and equalities are f, g and h of z."""

    def of_x(formula: Formula) -> Formula:
        return lambda x: formula(x - constants.load("cec2010", f"{name}_o")[:D])

    lower, upper = ([bound] * D for bound in bounds)
    optimum = _BEST_FOUND[name][D] if name in _BEST_FOUND else 0.0
    return suite_problem(of_x(f), lower, upper, ineq=g and of_x(g), eq=h and of_x(h), optimum=optimum)


def _rotation(name: str, D: int) -> Formula:
    return lambda z: times(z, constants.load("cec2010", f"{name}_M{D}"))


def _sines(u: Array, a: float = 1) -> Array:
    return jnp.sum(u * jnp.sin(a * root(jnp.abs(u))))


def _cosines(u: Array, a: float = 1) -> Array:
    return jnp.sum(u * jnp.cos(a * root(jnp.abs(u))))


def _gaps(u: Array) -> Array:
    return jnp.sum((u[:-1] - u[1:]) ** 2)


def _square_gaps(u: Array) -> Array:
    return jnp.sum((u[:-1] ** 2 - u[1:]) ** 2)


def _ackley_limit(u: Array) -> Array:
    return 0.5 - jnp.exp(-0.1 * root(jnp.mean(u**2))) - 3 * jnp.exp(jnp.mean(jnp.cos(0.1 * u))) + e


def _wave_means(u: Array) -> list[Array]:
    return [-_sines(u) / len(u), -_cosines(u, 0.5) / len(u)]


def _wave_limits(u: Array) -> list[Array]:
    D, cosines = len(u), _cosines(u)
    return [-cosines - D, cosines - D, _sines(u) - 10 * D]


def c01(D: int) -> Problem:
    return _shifted("C01", D, (0, 10), bump, g=lambda z: [0.75 - jnp.prod(z), jnp.sum(z) - 7.5 * D])


def c02(D: int) -> Problem:
    def g(z: Array) -> list[Array]:
        rastrigin = jnp.mean(z**2 - 10 * jnp.cos(2 * pi * z) + 10)
        return [10 - rastrigin, rastrigin - 15]

    def h(z: Array) -> Array:
        # Rastrigin at z - 0.5. Half a period only flips the cosine's sign, so g and h share their cosines.
        return jnp.mean((z - 0.5) ** 2 + 10 * jnp.cos(2 * pi * z) + 10) - 20

    return _shifted("C02", D, (-5.12, 5.12), jnp.max, g, h)


def c03(D: int) -> Problem:
    return _shifted("C03", D, (-1000, 1000), lambda z: rosenbrock(z - 1), h=_gaps)


def c04(D: int) -> Problem:
    def h(z: Array) -> list[Array]:
        return [_cosines(z) / D, _gaps(z[: D // 2]), _square_gaps(z[D // 2 :]), jnp.sum(z)]

    return _shifted("C04", D, (-50, 50), jnp.max, h=h)


def c05(D: int) -> Problem:
    return _shifted("C05", D, (-600, 600), jnp.max, h=_wave_means)


def c06(D: int) -> Problem:
    rotate, offset = _rotation("C06", D), 483.6106156535
    return _shifted("C06", D, (-600, 600), jnp.max, h=lambda z: _wave_means(rotate(z + offset) - offset))


def c07(D: int) -> Problem:
    return _shifted("C07", D, (-140, 140), rosenbrock, g=_ackley_limit)


def c08(D: int) -> Problem:
    rotate = _rotation("C08", D)
    return _shifted("C08", D, (-140, 140), rosenbrock, g=lambda z: _ackley_limit(rotate(z)))


def c09(D: int) -> Problem:
    return _shifted("C09", D, (-500, 500), rosenbrock, h=_sines)


def c10(D: int) -> Problem:
    rotate = _rotation("C10", D)
    return _shifted("C10", D, (-500, 500), rosenbrock, h=lambda z: _sines(rotate(z)))


def c11(D: int) -> Problem:
    rotate = _rotation("C11", D)
    return _shifted("C11", D, (-100, 100), lambda z: -_cosines(rotate(z), 2) / D, h=rosenbrock)


def c12(D: int) -> Problem:
    def g(z: Array) -> Array:
        return jnp.sum(z - 100 * jnp.cos(0.1 * z) + 10)

    return _shifted("C12", D, (-1000, 1000), _sines, g, h=_square_gaps)


def c13(D: int) -> Problem:
    def g(z: Array) -> list[Array]:
        return [jnp.mean(z**2) / 100 - 50, 50 * jnp.mean(jnp.sin(pi / 50 * z)), 75 - 50 * griewank(z)]

    return _shifted("C13", D, (-500, 500), lambda z: -_sines(z) / D, g)


def c14(D: int) -> Problem:
    return _shifted("C14", D, (-1000, 1000), rosenbrock, g=_wave_limits)


def c15(D: int) -> Problem:
    rotate = _rotation("C15", D)
    return _shifted("C15", D, (-1000, 1000), rosenbrock, g=lambda z: _wave_limits(rotate(z)))


def c16(D: int) -> Problem:
    def g(z: Array) -> list[Array]:
        return [jnp.sum(z**2 - 100 * jnp.cos(pi * z) + 10), jnp.prod(z)]

    def h(z: Array) -> list[Array]:
        sines = _sines(z)
        return [-sines, sines]

    return _shifted("C16", D, (-10, 10), griewank, g, h)


def c17(D: int) -> Problem:
    return _shifted("C17", D, (-10, 10), _gaps, g=lambda z: [jnp.prod(z), jnp.sum(z)], h=lambda z: _sines(z, 4))


def c18(D: int) -> Problem:
    return _shifted("C18", D, (-50, 50), _gaps, g=lambda z: -_sines(z) / D, h=lambda z: _sines(z) / D)


BENCHMARKS = {
    build.__name__.upper(): Benchmark(build, dims=(10, 30))
    for build in (c01, c02, c03, c04, c05, c06, c07, c08, c09, c10, c11, c12, c13, c14, c15, c16, c17, c18)
}
