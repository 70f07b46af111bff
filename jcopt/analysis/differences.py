"""Second-order differences that stay inside the box, with a step that is changed where noise or curvature spoils it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jcopt.modelling.input.box import Box

FIRST_STEP, LONGEST_STEP = np.sqrt(2) * 1e-4, 0.1  # of a variable's size; and of its scale
TINY = 1e-6  # of its scale: a variable of less may be zero but for rounding
FEW_DIGITS, SAMPLE = 9, 10  # outputs of so few digits have been rounded; and how many are looked at
GROWTH, MOST_CHANGES = 30, 4
ROUGH = 0.01  # a second difference this large beside the first calls for another step

Function = Callable[[np.ndarray], np.ndarray]


class _Estimate(NamedTuple):
    slopes: np.ndarray
    roughness: float  # no less than their relative error


def difference_jacobian(
    function: Function, x: np.ndarray, outputs: np.ndarray, box: Box, variables: np.ndarray, noisy: bool, judged: slice
) -> tuple[np.ndarray, float]:
    """A column for each of the `variables`, and the most relative error of any. One usually takes two evaluations.

    Steps are chosen to suit the `judged` outputs.
    """
    columns = [_column(function, x, outputs, box, i, noisy, judged) for i in variables]
    jacobian = np.reshape([column.slopes for column in columns], (len(variables), len(outputs))).T
    return jacobian, max((column.roughness for column in columns), default=0.0)


def _column(
    function: Function, x: np.ndarray, outputs: np.ndarray, box: Box, i: int, noisy: bool, judged: slice
) -> _Estimate:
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
        return _Estimate(first / step, _roughness(outputs[judged], first[judged], second[judged]))

    scale = min(upper - lower, max(abs(x[i]), 1))
    if noisy:  # a short step could look smooth by luck
        return estimate(LONGEST_STEP * scale)._replace(roughness=np.inf)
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
                best = _shortened(estimate, best, first_step)
            break
    return best


def _roughness(outputs: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    error = np.linalg.norm(second) + np.finfo(float).eps ** 0.75 * np.linalg.norm(outputs[first != 0])
    error += _last_digit((outputs + first + second / 2)[first != 0][:SAMPLE])
    size = np.linalg.norm(first)
    return float(error / size) if size > 0 else np.inf


def _shortened(estimate: Callable[[float], _Estimate], best: _Estimate, step: float) -> _Estimate:
    """All steps that span a whole peak are alike in roughness, so there one that gains nothing is not the last."""
    for _ in range(MOST_CHANGES):
        shorter = estimate(step := step / GROWTH)
        if shorter.roughness > best.roughness and best.roughness < 1 / 2:
            break
        best = min(shorter, best, key=lambda each: each.roughness)
        if best.roughness <= ROUGH:
            break
    return best


def _last_digit(values: np.ndarray) -> float:
    """The worth of the last digit of values that look rounded, or else 0."""
    worths = [0.0]
    for value in values[np.isfinite(values) & (values != 0)]:
        mantissa, exponent = f"{abs(value):.13e}".split("e")
        if (digits := len(mantissa.rstrip("0")) - 1) <= FEW_DIGITS:
            worths.append(10.0 ** (int(exponent) + 1 - digits))
    return max(worths)
