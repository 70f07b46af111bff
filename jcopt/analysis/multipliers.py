"""Which limits bind, and their multipliers: those that best balance the gradient of f, by bounded least squares."""

from typing import NamedTuple

import numpy as np

from jcopt.analysis.evaluator import Evaluator
from jcopt.analysis.limits import Limits

NEAR = 1e-3  # of the scales: a limit this close is active if f presses on it
IN_SIGHT = 0.05  # and so is one this close, where the nearer ones leave f a way down
UNBALANCED = 1e-2  # a point is not stationary with this share of its slope left,
SHORT = 1e-3  # unless the step to the minimum is so short
NOISY_SHARE = 0.1  # of f's slope: a limit that bears less of it may owe that to noise
DEPENDENT, ROUNDING = 1e-6, 1e-12
MOST_KINKS, MOST_PROGRAMS = 2_000, 100
HEAVY = 1e4  # the weight of the equation by which the largest residuals' weights add up to 1


class Balance(NamedTuple):
    active: np.ndarray  # for each limit
    multipliers: np.ndarray
    not_unique: np.ndarray
    stationary: bool


class _Slope(NamedTuple):
    """The gradients of f: `fixed` + `kinks` @ weights, with each weight from `least` to 1."""

    fixed: np.ndarray
    kinks: np.ndarray
    least: float
    size: float


class _Fit(NamedTuple):
    multipliers: np.ndarray
    gradient: np.ndarray  # of f
    columns: np.ndarray  # of the equations that it solved, those of the limits first
    solution: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]


def balance(evaluator: Evaluator, limits: Limits, tight: float) -> Balance:
    """A limit within the distance `tight` is active whatever its multiplier."""
    distances = limits.distances(evaluator)
    found = _balance_within(NEAR, evaluator, limits, distances, tight)
    in_sight = (distances > NEAR) & (distances <= IN_SIGHT)
    if not in_sight.any() or (found.stationary and not evaluator.model.function.noisy):
        return found
    # A short search stops before a limit, and one under noise keeps a margin from it.
    return _balance_within(IN_SIGHT, evaluator, limits, distances, tight)._replace(stationary=False)


def with_pinned_variables(found: Balance, evaluator: Evaluator) -> Balance:
    """A variable whose bounds are equal presses on one of them. Only an automatic derivative can tell on which."""
    box, count = evaluator.box, len(evaluator.model.floor)
    pinned = (box.lower == box.upper) & (True if box.steps is None else box.steps == 0)
    if not pinned.any():
        return found
    slopes = np.r_[1, found.multipliers[:count]] @ evaluator.automatic_jacobian[: 1 + count]
    pressures = np.r_[np.zeros(count), np.maximum(np.where(pinned, [slopes, -slopes], 0), 0).ravel()]
    return found._replace(active=found.active | (pressures > 0), multipliers=found.multipliers + pressures)


def _balance_within(reach: float, evaluator: Evaluator, limits: Limits, distances: np.ndarray, tight: float) -> Balance:
    (places,) = np.nonzero(distances <= reach)
    active, not_unique = np.zeros((2, len(distances)), bool)
    multipliers = np.zeros(len(distances))
    slope, normals = _slope(evaluator, limits.n_constraints, tight), limits.normals(evaluator, places)

    # Charging each multiplier for its limit's distance settles a tie in favour of the nearer one.
    fit = _fit(slope, normals, limits.equalities[places], distances[places])
    touching = distances[places] <= tight
    # A bound that seems touched may belong to a variable that is tiny by nature.
    kept = (distances[places] == 0) | (touching & (places < limits.n_constraints))
    for i in np.flatnonzero(~kept & (touching | (fit.multipliers > 0))):
        kept[i] = _presses(evaluator, fit.gradient, normals[i], fit.multipliers[i], distances[places[i]])
    places, normals = places[kept], normals[kept]
    fit = _fit(slope, normals, limits.equalities[places], np.zeros(len(places)))
    active[places], multipliers[places] = True, fit.multipliers
    not_unique[places] = _can_vary(fit, len(places))
    left = fit.gradient + fit.multipliers @ normals
    squares = evaluator.model.function.combination == "squares"  # which are judged by their standard errors
    stationary = (
        squares or np.linalg.norm(left) <= UNBALANCED * slope.size or _is_near_a_minimum(evaluator, left, multipliers)
    )
    return Balance(active=active, multipliers=multipliers, not_unique=not_unique, stationary=bool(stationary))


def _slope(evaluator: Evaluator, count: int, tight: float) -> _Slope:
    kind, n = evaluator.model.function.combination, len(evaluator.x)
    residuals, jacobian = evaluator.outputs[1 + count :], evaluator.jacobian[1 + count :] * evaluator.scales
    if kind not in ("absolute", "max"):
        gradient = 2 * residuals @ jacobian if kind else evaluator.jacobian[0] * evaluator.scales
        return _Slope(fixed=gradient, kinks=np.zeros((n, 0)), least=0, size=float(np.linalg.norm(gradient)))
    sizes, signs = np.abs(residuals), np.sign(residuals)
    gaps = sizes if kind == "absolute" else sizes.max() - sizes
    kinked = gaps <= tight**0.75 * (np.abs(evaluator.jacobian[1 + count :]) @ np.abs(evaluator.x) + sizes)
    chosen = np.argsort(np.where(kinked, gaps, np.inf))[: min(kinked.sum(), MOST_KINKS)]
    size = float(np.linalg.norm(jacobian, axis=1).max())
    if kind == "absolute":
        return _Slope(fixed=np.where(kinked, 0, signs) @ jacobian, kinks=jacobian[chosen].T, least=-1, size=size)
    return _Slope(fixed=np.zeros(n), kinks=signs[chosen] * jacobian[chosen].T, least=0, size=size)


def _fit(slope: _Slope, normals: np.ndarray, equalities: np.ndarray, distances: np.ndarray) -> _Fit:
    from scipy.optimize import lsq_linear  # importing jcopt does not wait for SciPy

    k, kinks, size = len(normals), slope.kinks.shape[1], slope.size or 1
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = np.inf
    columns, target = np.c_[normals.T / lengths, slope.kinks / size], -slope.fixed / size
    if kinks and slope.least == 0:
        columns, target = np.r_[columns, [np.r_[np.zeros(k), np.full(kinks, HEAVY)]]], np.r_[target, HEAVY]
    bounds = (
        np.r_[np.where(equalities, -np.inf, 0), np.full(kinks, slope.least)],
        np.r_[np.full(k, np.inf), np.ones(kinks)],
    )
    solution = np.zeros(k + kinks)
    if solution.size:
        charges = (np.eye(k, k + kinks) * np.sqrt(distances)[:, None])[distances > 0]
        equations = np.r_[columns, charges], np.r_[target, np.zeros(len(charges))]
        solution = np.clip(lsq_linear(*equations, bounds, "bvls", tol=1e-14, max_iter=10 * solution.size).x, *bounds)
    return _Fit(
        multipliers=solution[:k] * size / lengths + 0.0,
        gradient=slope.fixed + slope.kinks @ solution[k:],
        columns=columns,
        solution=solution,
        bounds=bounds,
    )


def _presses(
    evaluator: Evaluator, gradient: np.ndarray, normal: np.ndarray, multiplier: float, distance: float
) -> bool:
    """Whether f would go on falling all the way to a limit, as its curvature on the inner side shows."""
    length = np.linalg.norm(normal)
    if evaluator.model.function.noisy:  # which hides the curvature
        return bool(multiplier * length > NOISY_SHARE * np.linalg.norm(gradient))
    step, outputs = _probe(evaluator, -distance * normal / length)
    bend = outputs[0] - evaluator.outputs[0] - gradient @ step
    return not 2 * bend > multiplier * length * distance + ROUNDING * abs(outputs[0])


def _is_near_a_minimum(evaluator: Evaluator, gradient: np.ndarray, multipliers: np.ndarray) -> bool:
    """Whether the Lagrangian, which has this `gradient`, turns upwards within a short step."""
    count = len(evaluator.model.floor)
    _, outputs = _probe(evaluator, -2 * SHORT * gradient / np.linalg.norm(gradient))
    change = outputs - evaluator.outputs
    return not change[0] + multipliers[:count] @ change[1 : 1 + count] < 0


def _probe(evaluator: Evaluator, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As much of a scaled `step` as the box allows, and the outputs there."""
    moved = np.clip(evaluator.x + step * evaluator.scales, evaluator.box.lower, evaluator.box.upper)
    return (moved - evaluator.x) / np.where(evaluator.free, evaluator.scales, 1), evaluator(moved)


def _can_vary(fit: _Fit, count: int) -> np.ndarray:
    """Which of the first `count` unknowns have other values that balance f as well, with the signs that they need."""
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    (felt,) = np.nonzero(fit.columns.any(axis=0))
    varies = np.zeros(len(fit.solution), bool)
    if not felt.size:
        return varies[:count]
    columns = fit.columns[:, felt]
    directions = null_space(columns / np.maximum(np.abs(columns).max(axis=1, keepdims=True), 1), DEPENDENT)
    directions[np.abs(directions) < 10 * DEPENDENT] = 0
    (suspects,) = np.nonzero(directions.any(axis=1) & (felt < count))
    at_least, at_most = (np.abs(fit.solution - bound)[felt] <= DEPENDENT for bound in fit.bounds)
    blocked = np.r_[-directions[at_least], directions[at_most]]
    for suspect in suspects:
        varies[felt[suspect]] = len(suspects) > MOST_PROGRAMS or any(
            (linprog(sign * directions[suspect], blocked, np.zeros(len(blocked)), bounds=(-1, 1)).fun or 0) < -1e-4
            for sign in (1, -1)
        )
    return varies[:count]
