"""The CEC 2006 constrained suite g01..g24 (Liang et al., technical report, 2006), and g25 of Jia et al.'s ICDE.

Variables x1, x2, ... are numbered as in the report, and constraints keep its order. Each optimum is the best known f
with equalities met to 1e-4. Arrays are made inside the formulas, for the reason given in `constants.load`.

Some lower bounds are singular. f is not finite at x = 0 in g02, at x1 = 0 in g08, or where any variable of g14 is 0;
nor is h of g20 when either half of x is all 0. In g21, g22 and g25, x^0.6 has an infinite slope at 0.
"""

from math import cos, pi, sin

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt import Problem

from .benchmark import Benchmark, suite_problem
from .terms import bump, times


def g01() -> Problem:
    def f(x: Array) -> Array:
        return 5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:])

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
        return [
            2 * x1 + 2 * x2 + x10 + x11 - 10,
            2 * x1 + 2 * x3 + x10 + x12 - 10,
            2 * x2 + 2 * x3 + x11 + x12 - 10,
            x10 - 8 * x1,
            x11 - 8 * x2,
            x12 - 8 * x3,
            x10 - 2 * x4 - x5,
            x11 - 2 * x6 - x7,
            x12 - 2 * x8 - x9,
        ]

    return suite_problem(f, [0] * 13, [1] * 9 + [100] * 3 + [1], ineq=g, optimum=-15.0)


def g02() -> Problem:
    n = 20

    def g(x: Array) -> list[Array]:
        return [0.75 - jnp.prod(x), jnp.sum(x) - 7.5 * n]

    return suite_problem(bump, [0] * n, [10] * n, ineq=g, optimum=-0.80361910412559)


def g03() -> Problem:
    n = 10

    def f(x: Array) -> Array:
        return -(n ** (n / 2)) * jnp.prod(x)

    def h(x: Array) -> Array:
        return jnp.sum(x**2) - 1

    return suite_problem(f, [0] * n, [1] * n, eq=h, optimum=-1.00050010001)


def g04() -> Problem:
    def f(x: Array) -> Array:
        x1, _, x3, _, x5 = x
        return 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
        v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
        w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
        return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]

    return suite_problem(f, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], ineq=g, optimum=-30665.53867178332)


def g05() -> Problem:
    def f(x: Array) -> Array:
        x1, x2, _, _ = x
        return 3 * x1 + 1e-6 * x1**3 + 2 * x2 + (2e-6 / 3) * x2**3

    def g(x: Array) -> list[Array]:
        _, _, x3, x4 = x
        return [x3 - x4 - 0.55, x4 - x3 - 0.55]

    def h(x: Array) -> list[Array]:
        x1, x2, x3, x4 = x
        return [
            1000 * jnp.sin(-x3 - 0.25) + 1000 * jnp.sin(-x4 - 0.25) + 894.8 - x1,
            1000 * jnp.sin(x3 - 0.25) + 1000 * jnp.sin(x3 - x4 - 0.25) + 894.8 - x2,
            1000 * jnp.sin(x4 - 0.25) + 1000 * jnp.sin(x4 - x3 - 0.25) + 1294.8,
        ]

    return suite_problem(f, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55], ineq=g, eq=h, optimum=5126.4967140071)


def g06() -> Problem:
    def f(x: Array) -> Array:
        x1, x2 = x
        return (x1 - 10) ** 3 + (x2 - 20) ** 3

    def g(x: Array) -> list[Array]:
        x1, x2 = x
        return [100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81]

    return suite_problem(f, [13, 0], [100, 100], ineq=g, optimum=-6961.81387558015)


def g07() -> Problem:
    def f(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
        return (
            x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2 + (x5 - 3) ** 2
            + 2 * (x6 - 1) ** 2 + 5 * x7**2 + 7 * (x8 - 11) ** 2 + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2 + 45
        )  # fmt: skip

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
        return [
            4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
            10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
            -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
            3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
            5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
            x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
            0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
            -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
        ]

    return suite_problem(f, [-10] * 10, [10] * 10, ineq=g, optimum=24.30620906818)


def g08() -> Problem:
    def f(x: Array) -> Array:
        x1, x2 = x
        return -(jnp.sin(2 * pi * x1) ** 3) * jnp.sin(2 * pi * x2) / (x1**3 * (x1 + x2))

    def g(x: Array) -> list[Array]:
        x1, x2 = x
        return [x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2]

    return suite_problem(f, [0, 0], [10, 10], ineq=g, optimum=-0.0958250414180359)


def g09() -> Problem:
    def f(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6, x7 = x
        return (
            (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2
            + 10 * x5**6 + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
        )  # fmt: skip

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7 = x
        return [
            2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
            7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
            23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
            4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
        ]

    return suite_problem(f, [-10] * 7, [10] * 7, ineq=g, optimum=680.630057374402)


def g10() -> Problem:
    def f(x: Array) -> Array:
        return x[0] + x[1] + x[2]

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8 = x
        return [
            0.0025 * (x4 + x6) - 1,
            0.0025 * (x5 + x7 - x4) - 1,
            0.01 * (x8 - x5) - 1,
            -x1 * x6 + 833.33252 * x4 + 100 * x1 - 83333.333,
            -x2 * x7 + 1250 * x5 + x2 * x4 - 1250 * x4,
            -x3 * x8 + 1250000 + x3 * x5 - 2500 * x5,
        ]

    return suite_problem(f, [100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5, ineq=g, optimum=7049.24802052867)


def g11() -> Problem:
    def f(x: Array) -> Array:
        x1, x2 = x
        return x1**2 + (x2 - 1) ** 2

    def h(x: Array) -> Array:
        x1, x2 = x
        return x2 - x1**2

    return suite_problem(f, [-1, -1], [1, 1], eq=h, optimum=0.7499)


def g12() -> Problem:
    def f(x: Array) -> Array:
        return -(100 - jnp.sum((x - 5) ** 2)) / 100

    def g(x: Array) -> Array:
        # Feasible in any of 729 balls centred on {1..9}^3; rounding finds the nearest without a search.
        centre = jnp.clip(jnp.round(x), 1, 9)
        return jnp.sum((x - centre) ** 2) - 0.0625

    return suite_problem(f, [0] * 3, [10] * 3, ineq=g, optimum=-1.0)


def g13() -> Problem:
    def f(x: Array) -> Array:
        x1, x2, x3, x4, x5 = x
        return jnp.exp(x1 * x2 * x3 * x4 * x5)

    def h(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5 = x
        return [jnp.sum(x**2) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]

    return suite_problem(f, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3, eq=h, optimum=0.053941514041898)


def g14() -> Problem:
    def f(x: Array) -> Array:
        c = np.array([-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179])
        return jnp.sum(x * (c + jnp.log(x / jnp.sum(x))))

    def h(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
        return [x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2, x4 + 2 * x5 + x6 + x7 - 1, x3 + x7 + x8 + 2 * x9 + x10 - 1]

    return suite_problem(f, [0] * 10, [10] * 10, eq=h, optimum=-47.7648884594915)


def g15() -> Problem:
    def f(x: Array) -> Array:
        x1, x2, x3 = x
        return 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3

    def h(x: Array) -> list[Array]:
        x1, x2, x3 = x
        return [x1**2 + x2**2 + x3**2 - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56]

    return suite_problem(f, [0] * 3, [10] * 3, eq=h, optimum=961.715022289961)


def g16() -> Problem:
    y_ranges = [
        (213.1, 405.23), (17.505, 1053.6667), (11.275, 35.03), (214.228, 665.585), (7.458, 584.463),
        (0.961, 265.916), (1.612, 7.046), (0.146, 0.222), (107.99, 273.366), (922.693, 1286.105),
        (926.832, 1444.046), (18.766, 537.141), (1072.163, 3247.039), (8961.448, 26844.086), (0.063, 0.386),
        (71084.33, 140000.0), (2802713.0, 12146108.0),
    ]  # fmt: skip

    def model(x: Array) -> tuple[Array, list[Array]]:
        """f and g together, since both need the chain y1..y17. The compiler merges the two calls."""
        x1, x2, x3, x4, x5 = x
        y1 = x2 + x3 + 41.6
        c1 = 0.024 * x4 - 4.62
        y2 = 12.5 / c1 + 12
        c2 = 0.0003535 * x1**2 + 0.5311 * x1 + 0.08705 * y2 * x1
        c3 = 0.052 * x1 + 78 + 0.002377 * y2 * x1
        y3 = c2 / c3
        y4 = 19 * y3
        c4 = 0.04782 * (x1 - y3) + 0.1956 * (x1 - y3) ** 2 / x2 + 0.6376 * y4 + 1.594 * y3
        c5 = 100 * x2
        c6 = x1 - y3 - y4
        c7 = 0.95 - c4 / c5
        y5 = c6 * c7
        y6 = x1 - y5 - y4 - y3
        c8 = 0.995 * (y5 + y4)
        y7 = c8 / y1
        y8 = c8 / 3798
        c9 = y7 - 0.0663 * y7 / y8 - 0.3153
        y9 = 96.82 / c9 + 0.321 * y1
        y10 = 1.29 * y5 + 1.258 * y4 + 2.29 * y3 + 1.71 * y6
        y11 = 1.71 * x1 - 0.452 * y4 + 0.58 * y3
        c10 = 12.3 / 752.3
        c11 = 1.75 * y2 * 0.995 * x1
        c12 = 0.995 * y10 + 1998
        y12 = c10 * x1 + c11 / c12
        y13 = c12 - 1.75 * y2
        y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146312 / (y9 + x5)
        c13 = 0.995 * y10 + 60.8 * x2 + 48 * x4 - 0.1121 * y14 - 5095
        y15 = y13 / c13
        y16 = 148000 - 331000 * y15 + 40 * y13 - 61 * y15 * y13
        c14 = 2324 * y10 - 28740000 * y2
        y17 = 14130000 - 1328 * y10 - 531 * y11 + c14 / c12
        c15 = y13 / y15 - y13 / 0.52
        c16 = 1.104 - 0.72 * y15
        c17 = y9 + x5
        f = (
            0.000117 * y14 + 0.1365 + 0.00002358 * y13 + 0.000001502 * y16 + 0.0321 * y12 + 0.004324 * y5
            + 0.0001 * c15 / c16 + 37.48 * y2 / c12 - 0.0000005843 * y17
        )  # fmt: skip
        g = [(0.28 / 0.72) * y5 - y4, x3 - 1.5 * x2, 3496 * y2 / c12 - 21, 110.6 + y1 - 62212 / c17]
        ys = (y1, y2, y3, y4, y5, y6, y7, y8, y9, y10, y11, y12, y13, y14, y15, y16, y17)
        for y, (low, high) in zip(ys, y_ranges, strict=True):
            g += [low - y, y - high]
        return f, g

    lower = [704.4148, 68.6, 0, 193, 25]
    upper = [906.3855, 288.88, 134.75, 287.0966, 84.1988]
    return suite_problem(lambda x: model(x)[0], lower, upper, ineq=lambda x: model(x)[1], optimum=-1.90515525853479)


def g17() -> Problem:
    """With the report's objective, k1 x1 + k2 x2, and the optimum that ICDE uses.

    The official C code and pagmo compute k1 (x1 + h1) + k2 (x2 + h2), whose optimum is 8853.53967480648.
    """

    def f(x: Array) -> Array:
        x1, x2 = x[0], x[1]
        return jnp.where(x1 < 300, 30 * x1, 31 * x1) + jnp.where(x2 < 100, 28, jnp.where(x2 < 200, 29, 30)) * x2

    def h(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6 = x
        p = x3 * x4 / 131.078
        q = 0.90798 / 131.078
        return [
            300 - x1 - p * jnp.cos(1.48477 - x6) + q * cos(1.47588) * x3**2,
            -x2 - p * jnp.cos(1.48477 + x6) + q * cos(1.47588) * x4**2,
            -x5 - p * jnp.sin(1.48477 + x6) + q * sin(1.47588) * x4**2,
            200 - p * jnp.sin(1.48477 - x6) + q * sin(1.47588) * x3**2,
        ]

    lower = [0, 0, 340, 340, -1000, 0]
    upper = [400, 1000, 420, 420, 1000, 0.5236]
    return suite_problem(f, lower, upper, eq=h, optimum=8853.53387480648)


def g18() -> Problem:
    def f(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        return -0.5 * (x1 * x4 - x2 * x3 + x3 * x9 - x5 * x9 + x5 * x8 - x6 * x7)

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        return [
            x3**2 + x4**2 - 1,
            x9**2 - 1,
            x5**2 + x6**2 - 1,
            x1**2 + (x2 - x9) ** 2 - 1,
            (x1 - x5) ** 2 + (x2 - x6) ** 2 - 1,
            (x1 - x7) ** 2 + (x2 - x8) ** 2 - 1,
            (x3 - x5) ** 2 + (x4 - x6) ** 2 - 1,
            (x3 - x7) ** 2 + (x4 - x8) ** 2 - 1,
            x7**2 + (x8 - x9) ** 2 - 1,
            x2 * x3 - x1 * x4,
            -x3 * x9,
            x5 * x9,
            x6 * x7 - x5 * x8,
        ]

    return suite_problem(f, [-10] * 8 + [0], [10] * 8 + [20], ineq=g, optimum=-0.866025403784439)


def g19() -> Problem:
    A: list[list[float]] = [
        [-16, 2, 0, 1, 0],
        [0, -2, 0, 0.4, 2],
        [-3.5, 0, 2, 0, 0],
        [0, -2, 0, -4, -1],
        [0, -9, -2, 1, -2.8],
        [2, 0, -4, 0, 0],
        [-1, -1, -1, -1, -1],
        [-1, -2, -3, -2, -1],
        [1, 2, 3, 4, 5],
        [1, 1, 1, 1, 1],
    ]
    C = [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
    b = [-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1]
    d = [4.0, 8.0, 10.0, 6.0, 2.0]
    e = [-15.0, -27.0, -36.0, -18.0, -12.0]

    def f(x: Array) -> Array:
        u = x[10:]
        return jnp.sum(times(u, C) * u + 2 * np.array(d) * u**3) - jnp.sum(np.array(b) * x[:10])

    def g(x: Array) -> Array:
        u = x[10:]
        return -2 * times(u, C) - 3 * np.array(d) * u**2 - np.array(e) + times(x[:10], A)

    return suite_problem(f, [0] * 15, [10] * 15, ineq=g, optimum=32.6555929502463)


def g20() -> Problem:
    """No feasible point is known: the optimum is f at the report's best point, where g1 = 0.1437."""

    def f(x: Array) -> Array:
        a = np.array([0.0693, 0.0577, 0.05, 0.2, 0.26, 0.55, 0.06, 0.1, 0.12, 0.18, 0.1, 0.09])
        return jnp.sum(a * (x[:12] + x[12:]))

    def g(x: Array) -> Array:
        e = np.array([0.1, 0.3, 0.4, 0.3, 0.6, 0.3])
        pairs = x[:12] + x[12:]
        return jnp.concatenate([pairs[:3], pairs[6:9]]) / (jnp.sum(x) + e)

    def h(x: Array) -> Array:
        b = np.array([44.094, 58.12, 58.12, 137.4, 120.9, 170.9, 62.501, 84.94, 133.425, 82.507, 46.07, 60.097])
        c = np.array([123.7, 31.7, 45.7, 14.7, 84.7, 27.7, 49.7, 7.1, 2.1, 17.7, 0.85, 0.64])
        d = np.array([31.244, 36.12, 34.784, 92.7, 82.7, 91.6, 56.708, 82.7, 80.8, 64.517, 49.4, 49.1])
        p, q = x[:12] / b, x[12:] / b
        P, Q = jnp.sum(p), jnp.sum(q)
        h13 = jnp.sum(x) - 1
        h14 = jnp.sum(x[:12] / d) + 0.7302 * 530 * (14.7 / 40) * Q - 1.671
        return jnp.hstack([q / Q - c * p / (40 * P), h13, h14])

    return suite_problem(f, [0] * 24, [10] * 24, ineq=g, eq=h, optimum=0.204979400285636)


def g21(x1_max: float = 1000) -> Problem:
    def g(x: Array) -> Array:
        x1, x2, x3, *_ = x
        return -x1 + 35 * x2**0.6 + 35 * x3**0.6

    def h(x: Array) -> list[Array]:
        _, x2, x3, x4, x5, x6, x7 = x
        return [
            -300 * x3 + 7500 * x5 - 7500 * x6 - 25 * x4 * x5 + 25 * x4 * x6 + x3 * x4,
            100 * x2 + 155.365 * x4 + 2500 * x7 - x2 * x4 - 25 * x4 * x7 - 15536.5,
            jnp.log(900 - x4) - x5,
            jnp.log(x4 + 300) - x6,
            jnp.log(700 - 2 * x4) - x7,
        ]

    lower = [0, 0, 0, 100, 6.3, 5.9, 4.5]
    upper = [x1_max, 40, 40, 300, 6.7, 6.4, 6.25]
    return suite_problem(lambda x: x[0], lower, upper, ineq=g, eq=h, optimum=193.724510070035)


def g22() -> Problem:
    """The optimum is the official value. Feasible points with f = 236.3132 exist."""

    def g(x: Array) -> Array:
        x1, x2, x3, x4 = x[:4]
        return -x1 + x2**0.6 + x3**0.6 + x4**0.6

    def h(x: Array) -> list[Array]:
        _, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14, x15, x16, x17, x18, x19, x20, x21, x22 = x
        return [
            x5 - 1e5 * x8 + 1e7,
            x6 + 1e5 * x8 - 1e5 * x9,
            x7 + 1e5 * x9 - 5e7,
            x5 + 1e5 * x10 - 3.3e7,
            x6 + 1e5 * x11 - 4.4e7,
            x7 + 1e5 * x12 - 6.6e7,
            x5 - 120 * x2 * x13,
            x6 - 80 * x3 * x14,
            x7 - 40 * x4 * x15,
            x8 - x11 + x16,
            x9 - x12 + x17,
            jnp.log(x10 - 100) - x18,
            jnp.log(300 - x8) - x19,
            jnp.log(x16) - x20,
            jnp.log(400 - x9) - x21,
            jnp.log(x17) - x22,
            -x8 - x10 + x13 * x18 - x13 * x19 + 400,
            x8 - x9 - x11 + x14 * x20 - x14 * x21 + 400,
            x9 - x12 - 4.60517 * x15 + x15 * x22 + 100,
        ]

    lower = [0] * 7 + [100, 100, 100.01, 100, 100] + [0] * 3 + [0.01, 0.01] + [-4.7] * 5
    upper = [20000] + [1e6] * 3 + [4e7] * 3 + [299.99, 399.99, 300, 400, 600] + [500] * 3 + [300, 400] + [6.25] * 5
    return suite_problem(lambda x: x[0], lower, upper, ineq=g, eq=h, optimum=236.430975504001)


def g23() -> Problem:
    def f(x: Array) -> Array:
        x1, x2, _, _, x5, x6, x7, x8, _ = x
        return -9 * x5 - 15 * x8 + 6 * x1 + 16 * x2 + 10 * (x6 + x7)

    def g(x: Array) -> list[Array]:
        _, _, x3, x4, x5, x6, x7, x8, x9 = x
        return [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]

    def h(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        return [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]

    upper = [300, 300, 100, 200, 100, 300, 100, 200, 0.03]
    return suite_problem(f, [0] * 8 + [0.01], upper, ineq=g, eq=h, optimum=-400.0551)


def g24() -> Problem:
    def f(x: Array) -> Array:
        x1, x2 = x
        return -x1 - x2

    def g(x: Array) -> list[Array]:
        x1, x2 = x
        return [
            -2 * x1**4 + 8 * x1**3 - 8 * x1**2 + x2 - 2,
            -4 * x1**4 + 32 * x1**3 - 88 * x1**2 + 96 * x1 + x2 - 36,
        ]

    return suite_problem(f, [0, 0], [3, 4], ineq=g, optimum=-5.50801327159536)


def g25() -> Problem:
    """g21 in a smaller box. It was not part of the competition."""
    return g21(x1_max=245)


BENCHMARKS = {
    build.__name__: Benchmark(build, tolerance=1e-4)
    for build in (
        g01, g02, g03, g04, g05, g06, g07, g08, g09, g10, g11, g12, g13,
        g14, g15, g16, g17, g18, g19, g20, g21, g22, g23, g24, g25,
    )
}  # fmt: skip
