"""Copies of a problem that a solver fitted to its suite would not recognise."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jcopt import Problem


def disguised(problem: Problem, seed: int) -> Problem:
    """`problem` with its variables permuted, then each scaled by 1e-3 to 1e3, perhaps mirrored, and shifted.

    The copy has the same values of f and of the constraints, and so the same optimum.
    """
    rng, n = np.random.default_rng(seed), len(problem.lower)
    permutation = np.eye(n)[rng.permutation(n)]
    scale = rng.choice([-1, 1], n) * 10 ** rng.uniform(-3, 3, n)
    ends = scale[None] * (np.stack([problem.lower, problem.upper]) @ permutation)
    shift = rng.uniform(-3, 3, n) * (ends[1] - ends[0])

    def part(index: int) -> Callable[[Array], Array]:
        def function(y: Array) -> Array:
            x = (permutation * ((y - shift) / scale)[None]).sum(axis=1)
            # Rounding may leave the box by a hair, and some functions are undefined there.
            inside = x + (x < problem.lower) * (problem.lower - x) + (x > problem.upper) * (problem.upper - x)
            return problem.evaluate(inside)[index]

        return function

    lower, upper = np.sort(ends + shift[None], axis=0)
    return problem.replace(objective=part(0), ineq=part(1), eq=part(2), lower=lower, upper=upper)
