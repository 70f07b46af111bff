"""Four engineering design problems, in the variants whose optima match Table 7 of Hu, Cai and Fan,
"An improved memetic algorithm using ring neighborhood topology for constrained optimization".
"""

from math import pi, sqrt

import jax.numpy as jnp
from jax import Array

from jcopt import Problem

from .benchmark import Benchmark, suite_problem


def beam_cost(x: Array) -> Array:
    """The cost of the welded beam: weld thickness x1 and length x2, bar height x3 and thickness x4."""
    x1, x2, x3, x4 = x
    return 1.10471 * x1**2 * x2 + 0.04811 * x3 * x4 * (14 + x2)


def beam_limits(x: Array) -> list[Array]:
    """The welded beam's limits on shear stress, bending stress, weld thickness, deflection and buckling."""
    x1, x2, x3, x4 = x
    P, L, E, G = 6000.0, 14.0, 30e6, 12e6
    R = jnp.sqrt(x2**2 / 4 + ((x1 + x3) / 2) ** 2)
    J = 2 * sqrt(2) * x1 * x2 * (x2**2 / 12 + ((x1 + x3) / 2) ** 2)
    t1 = P / (sqrt(2) * x1 * x2)
    t2 = P * (L + x2 / 2) * R / J
    tau = jnp.sqrt(t1**2 + t1 * t2 * x2 / R + t2**2)
    sigma = 6 * P * L / (x4 * x3**2)
    delta = 4 * P * L**3 / (E * x3**3 * x4)
    Pc = 4.013 * E * (x3 * x4**3 / 6) / L**2 * (1 - x3 / (2 * L) * sqrt(E / (4 * G)))
    return [tau - 13600, sigma - 30000, x1 - x4, delta - 0.25, P - Pc]


def welded_beam() -> Problem:
    """Ragsdell and Phillips' welded beam, in Coello's form. The variant with x2^2/4 in J has the optimum 1.695247."""

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4 = x
        shear, bending, thickness, deflection, buckling = beam_limits(x)
        cost = 0.10471 * x1**2 + 0.04811 * x3 * x4 * (14 + x2) - 5
        return [shear, bending, thickness, cost, 0.125 - x1, deflection, buckling]

    return suite_problem(beam_cost, [0.1] * 4, [2, 10, 10, 2], ineq=g, optimum=1.7248523085973646)


def speed_reducer() -> Problem:
    """Golinski's gearbox: face width, tooth module, number of teeth, two shaft lengths and two shaft diameters.

    The variant with x5 >= 7.8 has the optimum 2996.348165.
    """

    def f(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6, x7 = x
        return (
            0.7854 * x1 * x2**2 * (3.3333 * x3**2 + 14.9334 * x3 - 43.0934)
            - 1.508 * x1 * (x6**2 + x7**2)
            + 7.4777 * (x6**3 + x7**3)
            + 0.7854 * (x4 * x6**2 + x5 * x7**2)
        )

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4, x5, x6, x7 = x
        return [
            27 / (x1 * x2**2 * x3) - 1,
            397.5 / (x1 * x2**2 * x3**2) - 1,
            1.93 * x4**3 / (x2 * x3 * x6**4) - 1,
            1.93 * x5**3 / (x2 * x3 * x7**4) - 1,
            jnp.sqrt((745 * x4 / (x2 * x3)) ** 2 + 16.9e6) / (110 * x6**3) - 1,
            jnp.sqrt((745 * x5 / (x2 * x3)) ** 2 + 157.5e6) / (85 * x7**3) - 1,
            x2 * x3 / 40 - 1,
            5 * x2 / x1 - 1,
            x1 / (12 * x2) - 1,
            (1.5 * x6 + 1.9) / x4 - 1,
            (1.1 * x7 + 1.9) / x5 - 1,
        ]

    lower = [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5]
    upper = [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]
    return suite_problem(f, lower, upper, ineq=g, steps=[0, 0, 1, 0, 0, 0, 0], optimum=2994.47106614682)


def spring() -> Problem:
    """Belegundu and Arora's spring: wire diameter, coil diameter and a continuous number of coils."""

    def f(x: Array) -> Array:
        x1, x2, x3 = x
        return (x3 + 2) * x2 * x1**2

    def g(x: Array) -> list[Array]:
        x1, x2, x3 = x
        return [
            1 - x2**3 * x3 / (71785 * x1**4),
            (4 * x2**2 - x1 * x2) / (12566 * (x2 * x1**3 - x1**4)) + 1 / (5108 * x1**2) - 1,
            1 - 140.45 * x1 / (x2**2 * x3),
            (x1 + x2) / 1.5 - 1,
        ]

    return suite_problem(f, [0.05, 0.25, 2], [2, 1.3, 15], ineq=g, optimum=0.012665232788319412)


def pressure_vessel() -> Problem:
    """Sandgren's vessel: shell and head thickness in sixteenths of an inch, inner radius and length.

    The variant without steps has the optimum 5885.332774.
    """

    def f(x: Array) -> Array:
        x1, x2, x3, x4 = x
        return 0.6224 * x1 * x3 * x4 + 1.7781 * x2 * x3**2 + 3.1661 * x1**2 * x4 + 19.84 * x1**2 * x3

    def g(x: Array) -> list[Array]:
        x1, x2, x3, x4 = x
        return [0.0193 * x3 - x1, 0.00954 * x3 - x2, 1296000 - pi * x3**2 * x4 - (4 / 3) * pi * x3**3, x4 - 240]

    lower = [0.0625, 0.0625, 10, 10]
    upper = [6.1875, 6.1875, 200, 200]
    return suite_problem(f, lower, upper, ineq=g, steps=[0.0625, 0.0625, 0, 0], optimum=6059.714335048436)


BENCHMARKS = {build.__name__: Benchmark(build) for build in (welded_beam, speed_reducer, spring, pressure_vessel)}
