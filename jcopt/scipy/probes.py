"""What a few evaluations along each axis show of an objective: its variables' units, and whether it is smooth."""

from collections.abc import Callable

import numpy as np

from jcopt.local.differences.on_host import Stencil, moved

Function = Callable[[np.ndarray], float]
EPS = np.finfo(float).eps
SMALL, LARGE = 1e-3, 1e4  # between these, a variable's size is a fair guess at its scale
FELT, STRONG, VIOLENT = 1e-4, 0.1, 100  # shares of f by which it changes
SHARES = 10.0 ** -np.arange(3, 11)  # of a variable, by which it is moved in turn
WIDTH = 10  # a scale, in moves that were just felt
LONG, SHORT = 1e-3, 1e-4  # of the scales
PLATEAU_MOVES = 0.02 * 4.0 ** np.arange(7)
PIT_WIDTH, PIT_DEPTH = 1e-7, 0.01  # of the scales; and of what a search has gained
LEAST_GROWTH = 30  # of a second difference from SHORT to LONG: it is 100 in a bowl, and 10 at a kink


def usual_scales(lower: np.ndarray, upper: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each variable's range, or its size if the range dwarfs that."""
    size, span = np.maximum(np.abs(x), 1), upper - lower
    return np.where(span * SMALL <= size, span, size)


def measured_scales(function: Function, lower: np.ndarray, upper: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The usual ones, but for a variable in tiny units, such as nanometres, or with a large offset, such as a date."""
    scales, sizes = usual_scales(lower, upper, x), np.abs(x)
    tiny = (sizes > 0) & (sizes < SMALL * np.minimum(scales, 1))
    offset = (sizes > LARGE) & (scales > SHARES[0] * sizes)
    zero = (sizes == 0) & (scales > 0)
    if not (tiny | offset | zero).any() or not np.isfinite(centre := function(x)):
        return scales

    def change(variable: int, move: float) -> float:
        return abs(function(moved(x, variable, move if x[variable] + move <= upper[variable] else -move)) - centre)

    for variable in np.flatnonzero(tiny).tolist():
        if change(variable, sizes[variable] / 2) > FELT * abs(centre):
            scales[variable] = WIDTH * sizes[variable]
    # Zero has no size to go by. One call shows whether any such variable is in tiny units.
    nudged = np.clip(x + zero * SHORT * np.where(upper > 0, scales, -scales), lower, upper)
    zero &= zero.any() and abs(function(nudged) - centre) > VIOLENT * max(abs(centre), 1)
    for variable in np.flatnonzero(offset | zero).tolist():
        moves = SHARES * (sizes[variable] / 2 if offset[variable] else SHORT * scales[variable])
        mild = next((move for move in moves if change(variable, move) <= STRONG * max(abs(centre), 1)), moves[-1])
        if mild < moves[0] or (zero[variable] and change(variable, mild) > FELT * max(abs(centre), 1)):
            scales[variable] = WIDTH * mild
    return scales


def scales_past_plateaus(function: Function, stencil: Stencil, x: np.ndarray) -> np.ndarray:
    """The stencil's scales, made wider for a variable that must move further before f changes at all."""
    scales, centre = stencil.scales.copy(), function(x)
    for variable in np.flatnonzero(scales).tolist():
        for move in scales[variable] * PLATEAU_MOVES:
            ends = np.clip(x[variable] + np.array([move, -move]), stencil.lower[variable], stencil.upper[variable])
            if any(function(np.where(np.arange(len(x)) == variable, end, x)) != centre for end in ends):
                scales[variable] = max(scales[variable], WIDTH * move)
                break
    return np.minimum(scales, stencil.upper - stencil.lower)


def looks_smooth(function: Function, stencil: Stencil, x: np.ndarray) -> bool:
    """Whether, along each axis through `x`, there is no plateau, kink or wall. It takes at most 4 n evaluations."""
    centre = function(x)
    for variable in np.flatnonzero(stencil.scales).tolist():
        points = [moved(x, variable, share * stencil.scales[variable]) for share in (LONG, -LONG, SHORT, -SHORT)]
        rises = np.array([function(point) for point in points if stencil.holds(point)]) - centre
        if not np.isfinite(rises).all() or not rises.any():
            return False
        rounding = 100 * EPS * abs(centre) + EPS**0.5 * np.abs(rises).max()
        if len(rises) == 4 and abs(rises[2:].sum()) > abs(rises[:2].sum()) / LEAST_GROWTH + rounding:
            return False
    return True


def is_in_a_pit(function: Function, stencil: Stencil, x: np.ndarray, gain: float) -> bool:
    """Whether, along some axis, a tiny move either way undoes a fair share of the `gain` of a whole search.

    So it is at a pole, as where a likelihood's width tends to zero. Behind a wall f would not go on rising.
    """
    centre = function(x)

    def climbs(variable: int, move: float) -> bool | None:
        """None if f is not defined on that side."""
        points = moved(x, variable, move), moved(x, variable, WIDTH * move)
        if not stencil.holds(points[1]) or np.isnan(change := abs(function(points[0]) - centre)):
            return None
        if change == np.inf:  # an overflow, if even the next number has it
            return function(moved(x, variable, np.copysign(np.spacing(x[variable]), move))) == np.inf
        is_deep = change > PIT_DEPTH * max(gain, 1) + FELT * abs(centre)
        return is_deep and abs(function(points[1]) - function(points[0])) > FELT * change

    for variable in np.flatnonzero(stencil.scales).tolist():
        sides = {climbs(variable, sign * PIT_WIDTH * stencil.scales[variable]) for sign in (1, -1)}
        if sides - {None} == {True}:
            return True
    return False
