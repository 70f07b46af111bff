"""The covariance of a maximum-likelihood estimate: the inverse of the observed information, f's second derivatives."""

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jcopt.analysis.covariance import INVOLVED, SHORT, Uncertainty, marked, tangents_of
from jcopt.analysis.evaluator import Evaluator
from jcopt.core.budget import derivative_cost
from jcopt.local.sparse.detection.patterns import hessian_product, hessian_program
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.formula import Formula

EXACT_RANK, DIFFERENCED_RANK = 1e-9, 1e-5  # smaller shares of the largest curvature count as none
STEP, FIRST_STEP, MOST_STEP_CHANGES = 0.02, 1e-4, 8  # of a standard error; and of a variable's scale


def information(evaluator: Evaluator, multipliers: np.ndarray, free: np.ndarray, normals: np.ndarray) -> Uncertainty:
    """Only the `free` parameters move, along the active constraints, whose curvature counts by their `multipliers`."""
    weights, threshold = np.r_[1, multipliers], EXACT_RANK
    hessian = _automatic_hessian(evaluator, weights)[np.ix_(free, free)]
    if not np.isfinite(hessian).all():
        hessian, threshold = _differenced_hessian(evaluator, weights, free), DIFFERENCED_RANK
    if not np.isfinite(hessian).all():
        hessian = np.zeros_like(hessian)
    lengths = np.sqrt(np.abs(np.diag(hessian)))
    lengths[lengths == 0] = 1
    tangents = tangents_of(normals[:, free] / lengths, threshold)
    values, turns = np.linalg.eigh(tangents.T @ (hessian / np.outer(lengths, lengths)) @ tangents)
    directions, seen = tangents @ turns, values > threshold
    root = directions[:, seen] / np.sqrt(values[seen]) / lengths[:, None]
    undetermined = np.zeros(len(free), bool)
    undetermined[free] = np.linalg.norm(directions[:, ~seen], axis=1) > max(INVOLVED, threshold**0.5)
    newton_step = np.linalg.norm(evaluator.jacobian[0, free] @ root)  # in standard errors
    return Uncertainty(
        covariance=marked(root @ root.T, free, undetermined),
        undetermined=undetermined,
        degrees_of_freedom=None,
        converged=bool(newton_step <= SHORT and (values > -(threshold**0.5)).all()),
    )


def _automatic_hessian(evaluator: Evaluator, weights: np.ndarray) -> np.ndarray:
    """NaN if JAX has none."""
    formula, n = evaluator.model.function, len(evaluator.x)
    if not (isinstance(formula, Formula) and formula.differentiable and not formula.noisy and hessian_program(formula)):
        return np.full((n, n), np.nan)
    evaluator.evaluations += derivative_cost(n, 2)
    return np.array(_hessian(evaluator.model, evaluator.x, weights))


@jax.jit
def _hessian(model: Model, x: Array, weights: Array) -> Array:
    formula = model.function
    assert isinstance(formula, Formula)
    product = functools.partial(hessian_product, functools.partial(model.plain_values, key=None), x, weights)
    return formula.differentiating(lambda: formula.over_rows(product)(jax.numpy.eye(len(x), dtype=x.dtype)))


def _differenced_hessian(evaluator: Evaluator, weights: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Central differences. Each step is a small share of that parameter's error, and stays inside the box."""
    x, centre = evaluator.x, weights @ evaluator.outputs
    rooms, axes = np.minimum(x - evaluator.box.lower, evaluator.box.upper - x), np.eye(len(x))[free]

    def bend(move: np.ndarray) -> float:
        ends = np.clip([x + move, x - move], evaluator.box.lower, evaluator.box.upper)
        return float(weights @ evaluator(ends[0]) + weights @ evaluator(ends[1]) - 2 * centre)

    sizes = zip(axes, evaluator.scales[free], rooms[free], strict=True)
    steps, bends = np.reshape([_sized(bend, axis, scale, room) for axis, scale, room in sizes], (-1, 2)).T
    hessian = np.diag(bends)
    for i, j in itertools.combinations(range(len(axes)), 2):
        hessian[i, j] = hessian[j, i] = (bend(steps[i] * axes[i] + steps[j] * axes[j]) - bends[i] - bends[j]) / 2
    return hessian / np.outer(steps, steps)


def _sized(bend: Callable[[np.ndarray], float], axis: np.ndarray, scale: float, room: float) -> tuple[float, float]:
    """A step along the `axis`, and f's second difference over it."""
    following = min(FIRST_STEP * scale, room)
    for _ in range(MOST_STEP_CHANGES):
        step, found = following, bend(following * axis)
        factor = STEP / max(abs(found) ** 0.5, STEP / 100) if np.isfinite(found) else 0.01
        following = min(step * max(factor, 0.01), room)
        if 0.5 < following / step < 2:
            break
    return step, found
