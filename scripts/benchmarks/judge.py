"""Whether a point is a feasible local optimum, judged from the problem alone: no solver's status is consulted.

A point passes if it is feasible by the problem's own tolerances, and either meets the first-order (KKT) conditions or
lies within 1e-4 of the best known value. A saddle or a plateau meets those conditions too, whichever solver found it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import nnls

from benchmarks.suite import SUCCESS
from jcopt import Problem

STATIONARY = 1e-4  # the largest residual, relative to max(1, |f|, |slope of f|) in the unit box
NEAR = 1e-6  # a constraint, a bound or a jump this close in the unit box is active
INSIDE = 1e-12  # slopes are taken this far inside the box, since some are infinite on its faces
JUMP = 1e-6  # a rise in f over a step of NEAR that its slope does not explain, on the same scale as the residual


class Verdict(NamedTuple):
    """One entry for each point."""

    optimal: np.ndarray
    feasible: np.ndarray
    best_known: np.ndarray
    residual: np.ndarray  # inf at an infeasible point


def judge(problem: Problem, points: np.ndarray) -> Verdict:
    """The verdict on each row of `points`."""
    points = np.asarray(points, np.float64)
    lower, upper = np.asarray(problem.lower, np.float64), np.asarray(problem.upper, np.float64)
    width, n = upper - lower, len(lower)

    def excesses(x: Array) -> Array:
        """f, then how far each inequality and each side of each equality's band is past its tolerance."""
        f, g, h = problem.evaluate(x)
        return jnp.hstack([f, g - problem.ineq_tol, h - problem.eq_tol, -h - problem.eq_tol])

    steps = NEAR * width * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
    with jax.enable_x64(True):
        values = np.asarray(jax.jit(jax.vmap(jax.vmap(excesses)))(points[:, None] + steps))
        inside = np.clip(points, lower + INSIDE * width, upper - INSIDE * width)
        slopes = np.asarray(jax.jit(jax.vmap(jax.jacfwd(excesses)))(inside)) * width
    here, neighbours = values[:, 0], values[:, 1:, 0]
    in_box = ((lower <= points) & (points <= upper)).all(axis=1)
    feasible = in_box & np.isfinite(here).all(axis=1) & (here[:, 1:] <= 0).all(axis=1)
    residual = np.full(len(points), np.inf)
    for i in np.flatnonzero(feasible & np.isfinite(slopes).all(axis=(1, 2))):
        at_bound = np.hstack([upper - points[i], points[i] - lower]) <= NEAR * np.tile(width, 2)
        residual[i] = _residual(here[i], slopes[i], at_bound, neighbours[i])
    best_known = feasible & (here[:, 0] <= (-np.inf if problem.optimum is None else problem.optimum + SUCCESS))
    return Verdict((residual <= STATIONARY) | best_known, feasible, best_known, residual)


def _residual(values: np.ndarray, slopes: np.ndarray, at_bound: np.ndarray, neighbours: np.ndarray) -> float:
    """The part of f's slope that no non-negative multipliers cancel. The last two hold each step up, then down."""
    f, gradient, n = values[0], slopes[0], slopes.shape[1]
    # Scales leave out variables at a bound, where a huge slope would make every residual and distance look small.
    free = ~at_bound.reshape(2, n).any(axis=0)
    scale = max(1.0, abs(f), float(np.linalg.norm(gradient[free])))
    directions = np.vstack([np.eye(n), -np.eye(n)])
    # An upward jump in f blocks a direction as a bound does.
    blocked = at_bound | (neighbours - f - NEAR * directions @ gradient > JUMP * scale)
    near = -values[1:] <= NEAR * np.maximum(np.linalg.norm(slopes[1:, free], axis=1), 1e-2)
    normals = np.vstack([slopes[1:][near & slopes[1:].any(axis=1)], directions[blocked]])
    if len(normals) == 0:
        return float(np.linalg.norm(gradient)) / scale
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return float(nnls(normals.T, -gradient / scale, maxiter=100 * len(normals))[1])
