"""Differences on the host where accuracy is worth evaluations: a step is changed if noise or a bend spoils it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jcopt.local.differences.on_host import Function, Stencil

FIRST_STEP, LONGEST_STEP = np.sqrt(2) * 1e-4, 0.1  # of a variable's size; and of its scale
TINY = 1e-6  # of its scale: a variable of less may be zero but for rounding
FEW_DIGITS, SAMPLE = 9, 10  # outputs of so few digits have been rounded; and how many are looked at
GROWTH, MOST_CHANGES = 30, 4
ROUGH = 0.01  # a second difference this large beside the first calls for another step


class Estimate(NamedTuple):
    slopes: np.ndarray
    roughness: float  # no less than their relative error


def searched_column(
    stencil: Stencil, function: Function, x: np.ndarray, outputs: np.ndarray, i: int, noisy: bool, judged: slice
) -> Estimate:
    """The slopes along variable `i`, by a step that suits the `judged` outputs. It usually takes two evaluations."""

    def estimate(step: float) -> Estimate:
        slopes, bends = stencil._replace(central=True).parabola(function, x, outputs, i, step)
        return Estimate(slopes, _roughness(outputs[judged], slopes[judged] * step, bends[judged] * step**2))

    scale = stencil.scales[i]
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
    return float(error / size) if size > 0 and error >= 0 else np.inf


def _shortened(estimate: Callable[[float], Estimate], best: Estimate, step: float) -> Estimate:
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
