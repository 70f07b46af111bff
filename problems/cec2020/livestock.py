"""Livestock feed rations, RC51..RC57: the cheapest amounts of each feed that meet an animal's needs.

A table has a column for each feed: its price, and then its contents. With the ratios multiplied out these are linear
programs, and SciPy's `linprog` confirms each minimum to nine digits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt import Problem

from .. import constants
from ..benchmark import suite_problem
from ..terms import times


def _totals(table: str, x: Array) -> Array:
    """The ration's price, and then its contents."""
    return times(x, constants.load("cec2020", table).T)


def _beef_ration(least: list[float], most: list[float], intake: float, optimum: float | None = None) -> Problem:
    """59 feeds, with ranges for four nutrients, two shares of the whole, and the amount of the last 26 feeds."""

    def g(x: Array) -> Array:
        totals, whole = _totals("RM_feed", x), jnp.sum(x)
        nutrients = totals[np.array([4, 3, 5, 6])]
        measures = jnp.hstack([nutrients, jnp.sum(x[:17]) / whole, totals[2] / whole, jnp.sum(x[33:])])
        return jnp.stack([np.array(least) - measures, measures - np.array(most)], axis=1).ravel()

    def h(x: Array) -> Array:
        return _totals("RM_feed", x)[1] - intake

    return suite_problem(lambda x: _totals("RM_feed", x)[0], [0] * 59, 10, ineq=g, eq=h, optimum=optimum)


def _dairy_ration(needs: list[float], optimum: float | None = None) -> Problem:
    """64 feeds, with exact needs for five contents and for the sum of the first ten."""

    def h(x: Array) -> Array:
        totals = _totals("RM_dairy", x)
        return jnp.hstack([totals[np.array([11, 1, 2, 12, 13])], jnp.sum(totals[1:11])]) - np.array(needs)

    return suite_problem(lambda x: _totals("RM_dairy", x)[0], [0] * 64, 10, eq=h, optimum=optimum)


def rc51() -> Problem:
    """Beef cattle, case 1. No ration is feasible. The listed optimum is 4550.8511497."""
    least = [1.09, 4.87, 0.043, 0.023, 0.295, 0.3, 9.2]
    most = [2.17, 5.2, 0.086, 0.046, 0.36, 0.4712, 11.5]
    return _beef_ration(least, most, intake=6.9)


def rc52() -> Problem:
    """Beef cattle, case 2."""
    least = [1.28, 7.3, 0.005, 0.031, 0.2, 0.3, 9.8]
    most = [2.56, 7.81, 0.094, 0.062, 0.24, 0.4, 16.4]
    return _beef_ration(least, most, intake=9.8, optimum=3348.9821493)


def rc53() -> Problem:
    """Beef cattle, case 3."""
    least = [1.17, 6.94, 0.038, 0.034, 0.085, 0.25, 11.6]
    most = [2.34, 7.43, 0.076, 0.068, 0.111, 0.4, 14.5]
    return _beef_ration(least, most, intake=8.7, optimum=4997.606929)


def rc54() -> Problem:
    """Beef cattle, case 4. The minimum, 4240.543893, is below the listed 4240.5482538."""
    least = [0.56, 3.23, 0.018, 0.0116, 0.25, 0.3, 7.47]
    most = [1.12, 3.46, 0.036, 0.04, 0.9, 0.4384, 9.34]
    return _beef_ration(least, most, intake=5.6)


def rc55() -> Problem:
    """Dairy cattle, case 1."""
    return _dairy_ration([25.67, 0.0218, 0.062, 0.034, 0.021, 0.999], optimum=6696.4145128)


def rc56() -> Problem:
    """Dairy cattle, case 2. The minimum, 14746.501557, is below the listed 14746.58."""
    return _dairy_ration([65.24, 0.066, 0.159, 0.103, 0.052, 2.644])


def rc57() -> Problem:
    """Dairy cattle, case 3."""
    return _dairy_ration([30.05, 0.0259, 0.077, 0.096, 0.025, 1.214], optimum=3213.2917019)


PROBLEMS = (rc51, rc52, rc53, rc54, rc55, rc56, rc57)
