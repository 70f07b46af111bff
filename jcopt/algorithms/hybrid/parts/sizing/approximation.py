"""A convex, separable model of f and the constraints, as in CONLIN (Fleury and Braibant, 1986).

Each function is taken to be linear in the variables that raise it, and reciprocal in those that lower it. That is exact
for the mass, stresses and deflections of a statically determinate structure, and errs on the safe side for much else.
Moves and slopes are in the coordinates of `Axes`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points
from jcopt.local.linear import matvec, norm, positive_or
from jcopt.xla.barrier import computed_once

LEAST_SHARE = 0.1  # of a function's steepest slope: how much blame for an error even a zero slope takes


class Approximation(NamedTuple):
    point: Points
    slopes: Array  # one row for f and each constraint

    @property
    def lengths(self) -> Array:
        return norm(self.slopes)

    def changes(self, move: Array) -> Array:
        """What each variable's part of the `move` adds to each function."""
        return self.slopes * jnp.where(self.slopes >= 0, jnp.expm1(move)[None], -jnp.expm1(-move)[None])

    def values_after(self, move: Array) -> Array:
        return computed_once(self.point.values + self.changes(move).sum(axis=1))

    def slopes_after(self, move: Array) -> Array:
        return computed_once(self.slopes * jnp.where(self.slopes >= 0, jnp.exp(move)[None], jnp.exp(-move)[None]))

    def through(self, neighbours: Array, moves: Array, known: Array) -> "Approximation":
        """With new slopes for the `known` variables. Each has a row of `neighbours`: the values after its own move."""
        secants = (neighbours - self.point.values[None]).T / moves[None]
        per_slope = jnp.where(secants >= 0, (jnp.expm1(moves) / moves)[None], (-jnp.expm1(-moves) / moves)[None])
        return self._replace(slopes=jnp.where(known[None], secants / per_slope, self.slopes))

    def moved_to(self, point: Points, move: Array) -> tuple["Approximation", Array]:
        """The model at a new point, and how its slopes were corrected for the error there.

        The update is Broyden's, but weighted by the slopes, so that a function stays with the variables it depends on.
        """
        errors = point.values - self.values_after(move)
        sizes = jnp.abs(self.slopes_after(move / 2))
        weights = computed_once((sizes + LEAST_SHARE * sizes.max(axis=1, keepdims=True)) ** 2)
        shares = errors / positive_or(matvec(weights, move**2), jnp.inf)
        correction = computed_once(weights * move[None] * shares[:, None])
        return Approximation(point, self.slopes_after(move) + correction), correction
