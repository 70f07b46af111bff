"""Power electronics, RC45..RC50: synchronous optimal pulse-width modulation of multilevel inverters."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt import Problem

from ..benchmark import suite_problem

# The odd harmonics that three phases do not cancel. The organisers' list lacks 89.
_HARMONICS = tuple(k for k in range(5, 98, 2) if k % 3 and k != 89)


def _inverter(levels: int, modulation: float, switches: str, optimum: float | None = None) -> Problem:
    """The least harmonic distortion, by the rising angles in degrees at which the voltage goes up (+) or down (-)."""
    peak = (levels - 1) // 2

    def amplitudes(angles: Array, orders: np.ndarray) -> Array:
        signs = np.array([1.0 if switch == "+" else -1.0 for switch in switches])
        return jnp.sum(signs[:, None] * jnp.cos(jnp.radians(angles)[:, None] * orders[None]), axis=0)

    def f(angles: Array) -> Array:
        k = np.array(_HARMONICS, dtype=float)
        return jnp.sqrt(jnp.sum(amplitudes(angles, k) ** 2 / k**4) / np.sum(1 / k**4)) / peak

    def g(angles: Array) -> Array:
        return angles[:-1] - angles[1:] + 1e-6

    def h(angles: Array) -> Array:
        return amplitudes(angles, np.ones(1)) - peak * modulation

    return suite_problem(f, [0] * len(switches), 90, ineq=g, eq=h, optimum=optimum)


def rc45() -> Problem:
    """A 3-level inverter. The competition's best run has 0.03073936."""
    return _inverter(3, 0.32, "+-+-+-+-+-+-+-+-+-+-+-+-+")


def rc46() -> Problem:
    """A 5-level inverter. The competition's best run has 0.020240335."""
    return _inverter(5, 0.32, "+-++-+-+--+-++-+-+--+-++-")


def rc47() -> Problem:
    """A 7-level inverter. The competition's best run has 0.012783068."""
    return _inverter(7, 0.36, "+-+++---++--+++---++--+++")


def rc48() -> Problem:
    """A 9-level inverter."""
    return _inverter(9, 0.32, "++++-+---+--++++-+---+--++++-+", optimum=0.016787535766)


def rc49() -> Problem:
    """An 11-level inverter."""
    return _inverter(11, 0.3333, "+-+++---++++--+---++++-++--+--", optimum=0.00931187418)


def rc50() -> Problem:
    """A 13-level inverter. The competition's best run has 0.01505147."""
    return _inverter(13, 0.32, "+++-+-+-++++----+-+-++++---+-+")


PROBLEMS = (rc45, rc46, rc47, rc48, rc49, rc50)
