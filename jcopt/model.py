"""A problem as the solvers receive it: arrays in the working precision, with no name and no optimum."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jcopt.black_box import BlackBox
from jcopt.box import Box
from jcopt.points import Points
from jcopt.tracing import Traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    box: Box
    # Constraint i holds where floor[i] <= value <= ceiling[i]; an inequality's floor is -inf.
    floor: Array
    ceiling: Array
    constants: tuple[Any, ...]
    args: tuple[Any, ...]
    function: Traced | BlackBox = dataclasses.field(metadata={"static": True})

    def values(self, x: Array, wanted: Array, keys: Array | None) -> tuple[Array, Array]:
        """(f, g, h) at one point or at each row of `x`, and which of the wanted points were evaluated."""
        if isinstance(self.function, BlackBox):
            values, evaluated = self.function.values(jnp.atleast_2d(x), wanted.reshape(-1), self.args)
            return values.reshape(*wanted.shape, -1), evaluated.reshape(wanted.shape)
        at = functools.partial(self.function.values, constants=self.constants, args=self.args)
        return (at if x.ndim == 1 else jax.vmap(at))(x, keys), wanted

    @property
    def smooth(self) -> bool:
        """Whether (f, g, h) is known to have no jump, kink or undefined place. A grid of steps makes jumps."""
        return isinstance(self.function, Traced) and self.function.smooth and self.box.steps is None

    def plain_values(self, x: Array, key: Array | None) -> Array:
        """(f, g, h) at one point, for JAX to differentiate."""
        assert isinstance(self.function, Traced)
        return self.function.plain_values(x, key, self.constants, self.args)

    def violations(self, values: Array) -> Array:
        """How far each constraint is past its tolerance."""
        constraints = values[..., 1:]
        above = constraints - jnp.broadcast_to(self.ceiling, constraints.shape)
        below = jnp.broadcast_to(self.floor, constraints.shape) - constraints
        return jnp.where(above > 0, above, jnp.where(below > 0, below, 0))

    def score(self, x: Array, values: Array, evaluated: Array) -> Points:
        valid = evaluated & jnp.isfinite(values).all(axis=-1)
        violation = self.violations(values).sum(axis=-1)
        return Points(x, values[..., 0], violation, values).only(valid)
