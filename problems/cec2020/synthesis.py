"""Process synthesis and design, RC08..RC14.

A yes-or-no variable here also takes -1: the organisers round it from a range that starts at -0.51.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt import Problem

from ..benchmark import suite_problem
from ..terms import times


def rc08() -> Problem:
    """Process synthesis, with one choice."""

    def g(x: Array) -> list[Array]:
        x1, y = x
        return [1.25 - x1**2 - y, x1 + y - 1.6]

    return suite_problem(lambda x: 2 * x[0] + x[1], [0, -1], [1.6, 1], ineq=g, steps=[0, 1], optimum=2.0)


def rc09() -> Problem:
    """Process synthesis and design."""

    def f(x: Array) -> Array:
        x1, x2, y = x
        return -y + 2 * x1 + x2

    def g(x: Array) -> Array:
        x1, x2, y = x
        return -x1 + x2 + y

    def h(x: Array) -> Array:
        return x[0] - 2 * jnp.exp(-x[1])

    return suite_problem(f, [0.5, 0.5, -1], [1.4, 1.4, 1], ineq=g, eq=h, steps=[0, 0, 1], optimum=2.557654574)


def rc10() -> Problem:
    """Process flow sheeting."""

    def f(x: Array) -> Array:
        x1, _, y = x
        return -0.7 * y + 5 * (x1 - 0.5) ** 2 + 0.8

    def g(x: Array) -> list[Array]:
        x1, x2, y = x
        return [-jnp.exp(x1 - 0.2) - x2, x2 + 1.1 * y + 1, x1 - y - 0.2]

    return suite_problem(f, [0.2, -2.22554, -1], [1, -1, 1], ineq=g, steps=[0, 0, 1], optimum=1.0765430833)


def rc11() -> Problem:
    """The choice between two reactors: their feeds, their volumes, whether each is built, and the total feed."""

    def f(x: Array) -> Array:
        _, _, v1, v2, y1, y2, feed = x
        return 7.5 * y1 + 5.5 * y2 + 7 * v1 + 6 * v2 + 5 * feed

    def g(x: Array) -> list[Array]:
        x1, x2, v1, v2, y1, y2, _ = x
        return [v1 - 10 * y1, v2 - 10 * y2, x1 - 20 * y1, x2 - 20 * y2]

    def h(x: Array) -> list[Array]:
        x1, x2, v1, v2, y1, y2, feed = x
        z1 = 0.9 * (1 - jnp.exp(-0.5 * v1)) * x1
        z2 = 0.8 * (1 - jnp.exp(-0.4 * v2)) * x2
        return [y1 + y2 - 1, z1 + z2 - 10, x1 + x2 - feed, z1 * y1 + z2 * y2 - 10]

    lower, upper = [0, 0, 0, 0, -1, -1, 0], [20, 20, 10, 10, 1, 1, 40]
    return suite_problem(f, lower, upper, ineq=g, eq=h, steps=[0, 0, 0, 0, 1, 1, 0], optimum=99.238463653)


def rc12() -> Problem:
    """Process synthesis, with four choices."""

    def f(x: Array) -> Array:
        x1, x2, x3, y1, y2, y3, y4 = x
        choices = (y1 - 1) ** 2 + (y2 - 1) ** 2 + (y3 - 1) ** 2 - jnp.log(y4 + 1)
        return choices + (x1 - 1) ** 22 + (x2 - 2) ** 2 + (x3 - 3) ** 2  # 22 is the organisers' exponent

    def g(x: Array) -> list[Array]:
        x1, x2, x3, y1, y2, y3, y4 = x
        return [
            x1 + x2 + x3 + y1 + y2 + y3 - 5,
            y3**2 + x1**2 + x2**2 + x3**2 - 5.5,
            x1 + y1 - 1.2,
            x2 + y2 - 1.8,
            x3 + y3 - 2.5,
            x1 + y4 - 1.2,
            y2**2 + x2**2 - 1.64,
            y3**2 + x3**2 - 4.25,
            y2**2 + x3**2 - 4.64,
        ]

    lower, upper = [0] * 3 + [-1] * 4, [100] * 3 + [1] * 4
    return suite_problem(f, lower, upper, ineq=g, steps=[0] * 3 + [1] * 4, optimum=2.9248305537)


def rc13() -> Problem:
    """Process design: a mixed-integer relative of Himmelblau's problem.

    The listed optimum, 26887, is rounded down, and cannot be reached.
    """

    def f(x: Array) -> Array:
        x1, _, x3, y1, _ = x
        return -5.357854 * x1**2 - 0.835689 * y1 * x3 - 37.29329 * y1 + 40792.141

    def g(x: Array) -> list[Array]:
        x1, x2, x3, y1, y2 = x
        return [
            85.334407 + 0.0056858 * y2 * x3 + 0.0006262 * y1 * x2 - 0.0022053 * y1**2 * x3 - 92,
            80.51249 + 0.0071317 * y2 * x3 + 0.0029955 * y1 * x2 + 0.0021813 * x1**2 - 110,
            9.300961 + 0.0047026 * y1 * x2 + 0.0012547 * y1 * x1 + 0.0019085 * x1 * x2 - 25,
        ]

    return suite_problem(f, [27, 27, 27, 78, 33], [45, 45, 45, 102, 45], ineq=g, steps=[0, 0, 0, 1, 1])


def rc14() -> Problem:
    """A batch plant: N units of volume V in each of three stages; cycle time T and batch size B of two products."""

    def f(x: Array) -> Array:
        N, V = x[:3], x[3:6]
        return 250 * jnp.sum(N * V**0.6)

    def g(x: Array) -> Array:
        N, V, T, B = x[:3], x[3:6], x[6:8], x[8:]
        horizon = 40000 * T[0] / B[0] + 20000 * T[1] / B[1] - 6000
        volumes = times(B, [[2, 3, 4], [4, 6, 3]]) - V
        cycles = np.array([[8.0, 20, 8], [16, 4, 4]]) - jnp.outer(T, N)
        return jnp.hstack([horizon, volumes, cycles.ravel()])

    lower = [1, 1, 1, 250, 250, 250, 6, 4, 40, 10]
    upper = [3, 3, 3, 2500, 2500, 2500, 20, 16, 700, 450]
    return suite_problem(f, lower, upper, ineq=g, steps=[1] * 3 + [0] * 7, optimum=53638.942722)


PROBLEMS = (rc08, rc09, rc10, rc11, rc12, rc13, rc14)
