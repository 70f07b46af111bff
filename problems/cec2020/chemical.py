"""Industrial chemical processes, RC01..RC07."""

from math import log

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt import Problem

from ..benchmark import suite_problem


def _ln(u: Array) -> Array:
    """The logarithm of a temperature difference, kept finite by the organisers' guard."""
    return jnp.log(jnp.abs(u) + 1e-8)


def _from_one(vector: Array) -> dict[int, Array]:
    """The variables by their number in the report."""
    return dict(enumerate(vector, start=1))


def rc01() -> Problem:
    """Heat exchanger network, case 1."""

    def f(x: Array) -> Array:
        return 35 * x[0] ** 0.6 + 35 * x[1] ** 0.6

    def h(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        return [
            200 * x1 * x4 - x3,
            200 * x2 * x6 - x5,
            x3 - 1e4 * (x7 - 100),
            x5 - 1e4 * (300 - x7),
            x3 - 1e4 * (600 - x8),
            x5 - 1e4 * (900 - x9),
            x4 * _ln(x8 - 100) - x4 * _ln(600 - x7) - x8 + x7 + 500,
            x6 * _ln(x9 - x7) - x6 * log(600) - x9 + x7 + 600,
        ]

    lower = [0, 0, 0, 0, 1000, 0, 100, 100, 100]
    upper = [10, 200, 100, 200, 2e6, 600, 600, 600, 900]
    return suite_problem(f, lower, upper, eq=h, optimum=189.31162966)


def rc02() -> Problem:
    """Heat exchanger network, case 2."""

    def f(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6 = x[:6]
        return (x1 / (120 * x4)) ** 0.6 + (x2 / (80 * x5)) ** 0.6 + (x3 / (40 * x6)) ** 0.6

    def h(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11 = x
        return [
            x1 - 1e4 * (x7 - 100),
            x2 - 1e4 * (x8 - x7),
            x3 - 1e4 * (500 - x8),
            x1 - 1e4 * (300 - x9),
            x2 - 1e4 * (400 - x10),
            x3 - 1e4 * (600 - x11),
            x4 * _ln(x9 - 100) - x4 * _ln(300 - x7) - x9 - x7 + 400,
            x5 * _ln(x10 - x7) - x5 * _ln(400 - x8) - x10 + x7 - x8 + 400,
            x6 * _ln(x11 - x8) - x6 * log(100) - x11 + x8 + 100,
        ]

    lower = [1e4] * 3 + [0] * 3 + [100] * 5
    upper = [0.819e6, 1.131e6, 2.05e6, 0.05074, 0.05074, 0.05074, 200, 300, 300, 300, 400]
    return suite_problem(f, lower, upper, eq=h, optimum=7049.036954)


def rc03() -> Problem:
    """Operation of an alkylation unit."""

    def f(x: Array) -> Array:
        x1, x2, x3, _, x5, x6, _ = x
        return -1.715 * x1 - 0.035 * x1 * x6 - 4.0565 * x3 - 10 * x2 + 0.063 * x3 * x5

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7 = x
        return [
            0.0059553571 * x6**2 * x1 + 0.88392857 * x3 - 0.1175625 * x6 * x1 - x1,
            1.1088 * x1 + 0.1303533 * x1 * x6 - 0.0066033 * x1 * x6**2 - x3,
            6.66173269 * x6**2 + 172.39878 * x5 - 56.596669 * x4 - 191.20592 * x6 - 10000,
            1.08702 * x6 + 0.32175 * x4 - 0.03762 * x6**2 - x5 + 56.85075,
            0.006198 * x7 * x4 * x3 + 2462.3121 * x2 - 25.125634 * x2 * x4 - x3 * x4,
            161.18996 * x3 * x4 + 5000 * x2 * x4 - 489510 * x2 - x3 * x4 * x7,
            0.33 * x7 - x5 + 44.333333,
            0.022556 * x5 - 0.007595 * x7 - 1,
            0.00061 * x3 - 0.0005 * x1 - 1,
            0.819672 * x1 - x3 + 0.819672,
            24500 * x2 - 250 * x2 * x4 - x3 * x4,
            1020.4082 * x4 * x2 + 1.2244898 * x3 * x4 - 100000 * x2,
            6.25 * x1 * x6 + 6.25 * x1 - 7.625 * x3 - 100000,
            1.22 * x3 - x6 * x1 - x1 + 1,
        ]

    lower = [1000, 0, 2000, 0, 0, 0, 0]
    upper = [2000, 100, 4000, 100, 100, 20, 200]
    return suite_problem(f, lower, upper, ineq=g, optimum=-4529.1197395)


def rc04() -> Problem:
    """A network of two reactors: four concentrations and two volumes."""
    k1, k3 = 0.09755988, 0.0391908
    k2, k4 = 0.99 * k1, 0.9 * k3

    def g(x: Array) -> Array:
        return jnp.sqrt(x[4]) + jnp.sqrt(x[5]) - 4

    def h(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6 = x
        return [
            x1 + k1 * x2 * x5 - 1,
            x2 - x1 + k2 * x2 * x6,
            x3 + x1 + k3 * x3 * x5 - 1,
            x4 - x3 + x2 - x1 + k4 * x4 * x6,
        ]

    lower, upper = [0, 0, 0, 0, 1e-5, 1e-5], [1, 1, 1, 1, 16, 16]
    return suite_problem(lambda x: -x[3], lower, upper, ineq=g, eq=h, optimum=-0.38826043623)


def rc05() -> Problem:
    """Haverly's pooling problem."""

    def f(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6 = x[:6]
        return -(9 * x1 + 15 * x2 - 6 * x3 - 16 * x4 - 10 * (x5 + x6))

    def g(x: Array) -> list[Array]:
        x1, x2, _, _, x5, x6, x7, x8, x9 = x
        return [x9 * x7 + 2 * x5 - 2.5 * x1, x9 * x8 + 2 * x6 - 1.5 * x2]

    def h(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        return [x7 + x8 - x3 - x4, x1 - x7 - x5, x2 - x8 - x6, x9 * x7 + x9 * x8 - 3 * x3 - x4]

    return suite_problem(f, 0, [100, 200, 100, 100, 100, 100, 200, 100, 200], ineq=g, eq=h, optimum=-400.0056)


def _splitters(x: dict[int, Array]) -> list[Array]:
    """The balances of the five splitters that RC06 and RC07 share."""
    return [
        x[1] + x[2] + x[3] + x[4] - 300,
        x[6] - x[7] - x[8],
        x[9] - x[10] - x[11] - x[12],
        x[14] - x[15] - x[16] - x[17],
        x[18] - x[19] - x[20],
    ]


def rc06() -> Problem:
    """Blending, pooling and separation of three components: 20 flows, then 18 shares."""

    def f(x: Array) -> Array:
        return 0.9979 + 0.00432 * x[4] + 0.01517 * x[12]

    def h(vector: Array) -> Array:
        x = _from_one(vector)
        # Each stream's shares of the three components, named by the stream's flow.
        s5, s6, s9 = vector[20:29].reshape(3, 3).T
        s13, s14, s18 = vector[29:38].reshape(3, 3).T
        return jnp.hstack(
            [
                *_splitters(x),
                x[5] * s5 - x[6] * s6 - x[9] * s9,
                x[13] * s13 - x[14] * s14 - x[18] * s18,
                x[1] / 3 + x[15] * s14 - x[5] * s5,
                x[2] / 3 + x[10] * s9 - x[13] * s13,
                x[3] / 3 + x[7] * s6 + x[11] * s9 + x[16] * s14 + x[19] * s18 - np.array([30.0, 50, 30]),
                *(jnp.sum(shares) - 1 for shares in (s5, s6, s9, s13, s14, s18)),
                *(x[absent] for absent in (25, 28, 23, 37, 32, 35)),
            ]
        )

    flows = [90, 150, 90, 150, 90, 90, 150, 90, 90, 90, 150, 150, 90, 90, 150, 90, 150, 90, 150, 90]
    shares = [1, 1.2, 1, 1, 1, 0.5, 1, 1, 0.5, 0.5, 0.5, 1.2, 0.5, 1.2, 1.2, 0.5, 1.2, 1.2]
    return suite_problem(f, 0, [*flows, *shares], eq=h, optimum=1.8638304088)


def rc07() -> Problem:
    """Nonsharp separation of propane, isobutane and n-butane in two columns.

    The competition's best run has 1.5670451.
    """

    def f(vector: Array) -> Array:
        x = _from_one(vector)
        first = -0.0139904 + 0.0093514 * x[24] + 0.0077308 * x[28] - 0.0005719 * x[33] + 0.0042656 * x[34]
        second = -0.0661588 + 0.0338147 * x[26] + 0.0373349 * x[31] + 0.0016371 * x[38] + 0.0288996 * x[39]
        return 0.23947 + first * x[5] + 0.75835 + second * x[13]

    def h(vector: Array) -> Array:
        x = _from_one(vector)

        def components(*numbers: int) -> Array:
            return jnp.stack([x[number] for number in numbers])

        feed1, feed2 = components(25, 29, 35), components(37, 27, 32)
        # Each stream's shares of the three components, named by the stream's flow.
        s5, s6, s9 = components(33, 34, 36), components(21, 42, 43), components(41, 23, 44)
        s13, s14, s18 = components(38, 39, 40), components(45, 22, 48), components(46, 47, 30)
        return jnp.hstack(
            [
                *_splitters(x),
                x[6] * x[21] - x[24] * x[25],
                x[14] * x[22] - x[26] * x[27],
                x[9] * x[23] - x[28] * x[29],
                x[18] * x[30] - x[31] * x[32],
                feed1 - x[5] * s5,
                feed2 - x[13] * s13,
                feed1 - x[6] * s6 - x[9] * s9,
                feed2 - x[14] * s14 - x[18] * s18,
                x[1] / 3 + x[15] * s14 - feed1,
                x[2] / 3 + x[10] * s9 - feed2,
                *(jnp.sum(shares) - 1 for shares in (s5, s6, s9, s13, s14, s18)),
                x[43],
                x[46],
                x[3] / 3 + x[7] * s6 + x[11] * s9 + x[16] * s14 + x[19] * s18 - np.array([30.0, 50, 30]),
            ]
        )

    lower = [0.849999 if number in (24, 26, 28, 31) else 0 for number in range(1, 49)]
    flows = [35, 90, 90, 140, 90, *[35] * 7, 90, 90, 90, *[35] * 5]
    others = [30 if number in (25, 27, 29, 32, 35, 37) else 1 for number in range(21, 49)]
    return suite_problem(f, lower, flows + others, eq=h)


PROBLEMS = (rc01, rc02, rc03, rc04, rc05, rc06, rc07)
