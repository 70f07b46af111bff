"""Profile intervals: how far a parameter can move, with the others fitted again, before the loss has risen so much.

The root of the rise is nearly linear in the distance, so a few secant steps find it. Each step is one batch of runs.
"""

from typing import NamedTuple

import numpy as np

from jcopt.fits.batch import Batch
from jcopt.fits.data import Data
from jcopt.status import Status

MOST_ROUNDS, PATIENT_ROUNDS = 80, 6  # after the second, a search with no bracket at least doubles its distance
MOST_GROWTH, ENDLESS = 10, 1e10  # of the distance in one round; and in all, beyond which the profile counts as flat
CLOSE, NARROW = 1e-4, 1e-7  # a last secant step from so close is as good as exact; and the least width of a bracket
SUSPECT = 0.02  # a bracket this narrow with no answer in it may end at a run that lost its way
GUESS = 0.01  # of its size, for a parameter that has no standard error
MOST_VALUES = 2**23  # of the data in one batch


class Centre(NamedTuple):
    """Each fit's answer."""

    x: np.ndarray
    f: np.ndarray
    rise: np.ndarray  # of f, at the ends of an interval
    reach: np.ndarray  # the half-width of each parameter's interval, if the model were linear
    covariance: np.ndarray


def profile_limits(batch: Batch, data: Data, centre: Centre, wanted: np.ndarray) -> np.ndarray:
    """The lower and upper limit of each parameter, of the `wanted` fits. The others' are NaN."""
    limits = np.full((2, *centre.x.shape), np.nan)
    sides, fits, parameters = np.nonzero(np.broadcast_to(wanted[:, None], limits.shape))
    size = max(1, MOST_VALUES // (data.y.shape[1] + centre.x.shape[1]))
    for first in range(0, len(fits), size):
        side, fit, parameter = (each[first : first + size] for each in (sides, fits, parameters))
        with np.errstate(all="ignore"):
            limits[side, fit, parameter] = _Profiles(batch, data, centre, side, fit, parameter).limits()
    return limits


class _Profiles:
    """One search for each end of an interval. A height is the root of the rise, and 1 at the end."""

    def __init__(
        self, batch: Batch, data: Data, centre: Centre, side: np.ndarray, fit: np.ndarray, parameter: np.ndarray
    ) -> None:
        self._batch, self._data, self._centre, self._fit, self._parameter = batch, data, centre, fit, parameter
        self._sign, self._value = 2 * side - 1, centre.x[fit, parameter].astype(np.float64)
        lower, upper = (np.broadcast_to(bound, centre.x.shape)[fit, parameter] for bound in (data.lower, data.upper))
        self._bound = np.where(side, upper, lower)
        self._room = np.abs(self._bound - self._value)
        reach, size = centre.reach[fit, parameter], np.where(self._value == 0, 1, np.abs(self._value))
        is_known = np.isfinite(reach) & (reach > 0)
        self._first = np.where(is_known, reach, GUESS * np.minimum(size, upper - lower))
        slopes = centre.covariance[fit, parameter] / centre.covariance[fit, parameter, parameter][:, None]
        # From the furthest point that is known to be inside, the others are expected to move along this.
        self._course = np.where(is_known[:, None] & np.isfinite(slopes), self._sign[:, None] * slopes, 0)
        self._inner_x = centre.x[fit].astype(np.float64)
        self._inner, self._outer = np.zeros(len(fit)), np.full(len(fit), np.inf)
        self._last, self._last_height = np.zeros((2, len(fit)))
        self._rechecked = np.zeros(len(fit), bool)

    def limits(self) -> np.ndarray:
        rise = self._centre.rise[self._fit]
        distances = np.select([rise == 0, rise == np.inf], [0, self._room], np.minimum(self._first, self._room))
        (going,) = np.nonzero((distances > 0) & (rise < np.inf))
        for round_ in range(MOST_ROUNDS):
            if not len(going):
                break
            heights = self._heights(going, distances[going])
            distances[going], ended = self._following(going, distances[going], heights, round_)
            going = going[~ended]
        distances[going] = np.nan
        return np.where(distances >= self._room, self._bound, self._value + self._sign * distances)

    def _heights(self, going: np.ndarray, distances: np.ndarray) -> np.ndarray:
        fit, inner, data = self._fit[going], self._inner[going], self._data.take(self._fit[going])
        held = self._parameter[going, None] == np.arange(self._inner_x.shape[1])
        onward = np.minimum(distances - inner, np.where(inner > 0, inner, np.inf))
        start = self._inner_x[going] + self._course[going] * onward[:, None]
        start = np.where(held, (self._value[going] + self._sign[going] * distances)[:, None], start)
        found = self._batch.held(data, np.clip(start, data.lower, data.upper), held)
        if (found.status == Status.INTERRUPTED).any():
            raise KeyboardInterrupt
        heights = np.sqrt(np.maximum(found.f - self._centre.f[fit], 0) / self._centre.rise[fit])
        inside = heights < 1
        moved = going[inside]
        course = (found.x[inside] - self._inner_x[moved]) / (distances - inner)[inside, None]
        self._course[moved] = np.where(np.isfinite(course), course, 0)
        self._inner[moved], self._inner_x[moved] = distances[inside], found.x[inside]
        self._outer[going[~inside]] = distances[~inside]
        return heights

    def _following(
        self, going: np.ndarray, distances: np.ndarray, heights: np.ndarray, round_: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next distances, and which of them are final."""
        inner, outer, room = self._inner[going], self._outer[going], self._room[going]
        secant = distances + (1 - heights) * (distances - self._last[going]) / (heights - self._last_height[going])
        self._last[going], self._last_height[going] = distances, heights
        usable = (inner < secant) & (secant < outer)
        least = inner * (2 if round_ >= PATIENT_ROUNDS else 1)
        outward = np.clip(np.where(usable, secant, np.inf), least, MOST_GROWTH * inner)
        trusted = usable & ((round_ < PATIENT_ROUNDS) | (round_ % 2 == 0))
        between = np.where(trusted, secant, np.where(inner > 0, (inner + outer) / 2, outer / 4))
        following = np.where(outer == np.inf, outward, between)

        close, narrow = np.abs(heights - 1) < CLOSE, outer - inner <= NARROW * np.maximum(inner, self._first[going])
        recheck = (outer - inner < SUSPECT * inner) & (np.abs(heights - 1) > 5 * SUSPECT) & ~self._rechecked[going]
        self._rechecked[going[recheck]], self._outer[going[recheck]] = True, np.inf
        endless = (inner >= room) | ((outer == np.inf) & (inner > ENDLESS * self._first[going]))
        polished = np.where(usable, secant, distances)
        following = np.select([endless, close, narrow, recheck], [room, polished, inner, outer], following)
        return np.minimum(following, room), endless | close | narrow
