"""Second-order differences that stay inside the box, with a step that is changed where noise or curvature spoils it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jcopt.modelling.box import Box

FIRST_STEP, LONGEST_STEP = np.sqrt(2) * 1e-4, 0.1  # of a variable's size; and of its scale
TINY = 1e-6  # of its scale: a variable of less may be zero but for rounding
FEW_DIGITS, SAMPLE = 9, 10  # outputs of so few digits have been rounded; and how many are looked at
GROWTH, MOST_CHANGES = 30, 4
ROUGH = 0.01  # a second difference this large beside the first calls for another step

Function = Callable[[np.ndarray], np.ndarray]


class _Estimate(NamedTuple):
    slopes: np.ndarray
    roughness: float


def difference_jacobian(
    function: Function, x: np.ndarray, outputs: np.ndarray, box: Box, variables: np.ndarray, noisy: bool
) -> np.ndarray:
    """A column for each of the `variables`. One usually takes two evaluations."""
    columns = [_column(function, x, outputs, box, i, noisy) for i in variables]
    return np.reshape(columns, (len(variables), len(outputs))).T


def _column(function: Function, x: np.ndarray, outputs: np.ndarray, box: Box, i: int, noisy: bool) -> np.ndarray:
    lower, upper = float(box.lower[i]), float(box.upper[i])

    def change(offset: float) -> np.ndarray:
        moved = x.copy()
        moved[i] += offset
        return function(moved) - outputs if lower <= moved[i] <= upper else np.full_like(outputs, np.nan)

    def estimate(step: float) -> _Estimate:
        """Central if both sides are defined, and else from two points on one side."""
        ahead, behind = change(step), change(-step)
        if np.isfinite(ahead).all() and np.isfinite(behind).all():
            first, second = (ahead - behind) / 2, ahead + behind
        else:
            side, near = (1, ahead) if np.isfinite(ahead).all() else (-1, behind)
            second = change(2 * side * step) - 2 * near
            first = side * (near - second / 2)
        error = np.linalg.norm(second) + np.finfo(float).eps ** 0.75 * np.linalg.norm(outputs[first != 0])
        error += _last_digit((outputs + first + second / 2)[first != 0][:SAMPLE])
        size = np.linalg.norm(first)
        return _Estimate(first / step, float(error / size) if size > 0 else np.inf)

    scale = min(upper - lower, max(abs(x[i]), 1))
    if noisy:  # a short step could look smooth by luck
        return estimate(LONGEST_STEP * scale).slopes
    step = FIRST_STEP * (min(abs(x[i]), scale) or scale)
    best = estimate(step)
    if best.roughness > ROUGH and 0 < abs(x[i]) < TINY * scale:
        wider = estimate(FIRST_STEP * scale)
        if wider.roughness <= best.roughness:
            best, step = wider, FIRST_STEP * scale
    first_step = step
    for _ in range(MOST_CHANGES):
        if best.roughness <= ROUGH or (step := GROWTH * step) > LONGEST_STEP * scale:
            break
        longer = estimate(step)
        if longer.roughness < best.roughness:
            best = longer
        elif best.roughness < np.inf or np.isnan(best.slopes).any():
            if step == GROWTH * first_step:  # curvature, then, and not noise
                best = min(estimate(first_step / GROWTH), best, key=lambda each: each.roughness)
            break
    return best.slopes


def _last_digit(values: np.ndarray) -> float:
    """The worth of the last digit of values that look rounded, or else 0."""
    worths = [0.0]
    for value in values[np.isfinite(values) & (values != 0)]:
        mantissa, exponent = f"{abs(value):.13e}".split("e")
        if (digits := len(mantissa.rstrip("0")) - 1) <= FEW_DIGITS:
            worths.append(10.0 ** (int(exponent) + 1 - digits))
    return max(worths)
