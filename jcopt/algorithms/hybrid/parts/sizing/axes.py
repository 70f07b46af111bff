"""The coordinates in which designs are modelled: the logarithm of each variable's own value.

A catalogue's variable has the size of its option, and not its position. One whose range reaches zero is measured from
an origin below that range, as with the asymptotes of Svanberg (1987).
"""

import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.regions import outward
from jcopt.core.task import Task
from jcopt.local.linear import positive_or

DEEPEST = 1e-4  # of the range: a lower bound under this only stands for zero
BELOW_ZERO = 0.05  # and the origin then lies this far beneath it
ON_THE_GRID = 1e3  # rounding errors of a coordinate


class Axes:
    """Coordinates lie from `lower` to `upper`. `are_sizes` marks the variables that cannot be negative."""

    def __init__(self, task: Task) -> None:
        self._task, (logarithmic, self._sizes, _) = task, task.quantities
        nowhere = jnp.zeros(task.n, bool)
        self._logarithmic = nowhere if logarithmic is None else logarithmic
        self._listed = nowhere if self._sizes is None else jnp.isfinite(self._sizes[:, 0])

        region = outward(task, 0.0)
        least, most, usual = task.lower, task.upper, region.lower
        span = positive_or(region.extent, 1)
        if self._sizes is not None:
            least = jnp.where(self._listed, jnp.nanmin(self._sizes, axis=1), least)
            most = jnp.where(self._listed, jnp.nanmax(self._sizes, axis=1), most)
            usual = jnp.where(self._listed, least, usual)
            span = jnp.where(self._listed, positive_or(most - least, 1), span)
        self.are_sizes = self._logarithmic | (least >= 0)
        shifted = jnp.where(least >= 0, least - BELOW_ZERO * span, usual - span)
        self._origin = jnp.where(least > DEEPEST * span, 0, shifted)
        self.lower = self._of_values(jnp.maximum(least, usual - span / 2))
        self.upper = self._of_values(most)

    def of(self, x: Array) -> Array:
        """The coordinates of a point."""
        if self._sizes is None:
            return self._of_values(x)
        weights = jnp.maximum(1 - jnp.abs(x[:, None] - self._positions), 0)
        blended = jnp.where(weights > 0, weights * self._sizes, 0).sum(axis=1)
        return self._of_values(jnp.where(self._listed, blended, x))

    def point_at(self, u: Array, on_grid: Array) -> Array:
        """The point with these coordinates. Variables that are to be `on_grid` get their nearest step or option."""
        values = self._values_at(u)
        x = values
        if self._sizes is not None:
            nearest = jnp.nanargmin(jnp.abs(self._sizes - values[:, None]), axis=1).astype(u.dtype)
            # A relaxable catalogue is in rising order, so a position counts the gaps that the value has passed.
            passed = (values[:, None] - self._sizes[:, :-1]) / positive_or(jnp.diff(self._sizes), jnp.inf)
            between = jnp.where(jnp.diff(self._sizes) == 0, values[:, None] > self._sizes[:, 1:], passed.clip(0, 1))
            x = jnp.where(self._listed, jnp.where(on_grid, nearest, jnp.nansum(between, axis=1)), x)
        return jnp.where(on_grid, self._task.snap(x), x)

    def rounded(self, u: Array) -> Array:
        """The nearest coordinates on the grid."""
        return self.of(self.point_at(u, self._task.steps > 0))

    def beside(self, u: Array, direction: int) -> Array:
        """From coordinates on the grid, each variable's next larger or smaller value; or its own, at an end."""
        values = self._values_at(u)
        following = values + direction * self._task.steps
        if self._sizes is not None:
            slack = ON_THE_GRID * jnp.finfo(u.dtype).eps * (values - self._origin)
            gaps = direction * (self._sizes - values[:, None])
            gap = jnp.where(gaps > slack[:, None], gaps, jnp.inf).min(axis=1)
            following = jnp.where(self._listed, values + direction * jnp.where(jnp.isinf(gap), 0, gap), following)
        return jnp.clip(self._of_values(following), self.lower, self.upper)

    @property
    def _positions(self) -> Array:
        return jnp.arange(self._sizes.shape[1], dtype=self._sizes.dtype)[None]

    def _of_values(self, values: Array) -> Array:
        distances = jnp.maximum(values - self._origin, jnp.finfo(values.dtype).tiny)
        return jnp.where(self._logarithmic, values, jnp.log(distances))

    def _values_at(self, u: Array) -> Array:
        return jnp.where(self._logarithmic, u, self._origin + jnp.exp(u))
