"""The wakes and the power of RC44's wind farm."""

from math import sqrt

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..terms import root

ROTOR_RADIUS = 40
_THRUST, _WAKE_SPREAD, _RATED_POWER = 0.8, 0.01, 1500

# For each sector of 15 degrees: the scale of the wind speed's Weibull distribution (of shape 2), and its frequency.
_SCALES = (7, 5, 5, 5, 5, 4, 5, 6, 7, 7, 8, 9.5, 10, 8.5, 8.5, 6.5, 4.6, 2.6, 8, 5, 6.4, 5.2, 4.5, 3.9)
_FREQUENCIES = (
    *(0.0003, 0.0072, 0.0237, 0.0242, 0.0222, 0.0301, 0.0397, 0.0268, 0.0626, 0.0801, 0.1025, 0.1445),
    *(0.1909, 0.1162, 0.0793, 0.0082, 0.0041, 0.0008, 0.0010, 0.0005, 0.0013, 0.0031, 0.0085, 0.0222),
)


def expected_power(east: Array, north: Array) -> Array:
    """The mean power of turbines at these places, over the wind's directions and speeds."""
    scale = np.array(_SCALES)[:, None] * (1 - _speed_deficits(east, north))
    speeds, rises = _power_curve()
    chance_above = jnp.exp(-(speeds**2)[:, None, None] * (1 / scale**2)[None])
    power = jnp.sum(rises[:, None, None] * chance_above, axis=0)
    return jnp.sum(np.array(_FREQUENCIES)[:, None] * power)


def _speed_deficits(east: Array, north: Array) -> Array:
    """By sector and turbine, the share of the wind's speed lost in Jensen's wakes of the other turbines."""
    direction = np.radians(15 * np.arange(0.5, 24))[None, :, None]
    dx, dy = ((u[None, :] - u[:, None])[:, None, :] for u in (east, north))
    downwind = np.cos(direction) * dx + np.sin(direction) * dy
    across = jnp.abs(np.cos(direction) * dy - np.sin(direction) * dx)
    in_wake = (downwind > 0) & (across < 2 * ROTOR_RADIUS + _WAKE_SPREAD * downwind)
    deficit = (1 - sqrt(1 - _THRUST)) / (1 + _WAKE_SPREAD * downwind / ROTOR_RADIUS) ** 2
    return root(jnp.sum(jnp.where(in_wake, deficit**2, 0), axis=0))


def _power_curve() -> tuple[np.ndarray, np.ndarray]:
    """A staircase, as the wind speeds of its steps and their heights: cut-in at 3.5, rated from 14, cut-out at 25."""
    edges = 3.5 + 0.3 * np.arange(36)
    growth = np.exp((edges[:-1] + edges[1:]) / 2 - 7.5)
    levels = _RATED_POWER * np.r_[0, growth / (5 + growth), 1, 0]
    return np.r_[edges, 25], np.diff(levels)
