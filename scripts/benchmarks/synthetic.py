"""A problem of any size whose evaluation costs little, so that the algorithm's own growth shows."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jcopt


def build(variables: int, constraints: int) -> jcopt.Problem:
    """A shifted Rastrigin function, with each constraint holding a pair of variables in a disc around the origin."""
    generator = np.random.default_rng(0)
    shift = generator.uniform(-4, 4, variables)
    first = generator.integers(variables, size=constraints)
    second = (first + generator.integers(1, variables, size=constraints)) % variables
    radius = generator.uniform(3, 6, constraints)

    def objective(x: Array) -> Array:
        return jnp.sum((x - shift) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - shift)))

    def discs(x: Array) -> Array:
        return x[first] ** 2 + x[second] ** 2 - radius**2

    return jcopt.Problem(objective, [-5.0] * variables, 5.0, ineq=discs)
