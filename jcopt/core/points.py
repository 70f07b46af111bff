"""Evaluated points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Points(NamedTuple):
    """One evaluated point, or a stack of them along the first axis.

    A point with NaN or inf in any value, and a slot that was not evaluated, has `f` and `violation` of inf.
    """

    x: Array
    f: Array
    violation: Array  # summed over the constraints, past their tolerances: zero exactly where feasible
    values: Array  # f, the inequalities and the equalities, as the functions returned them

    def only(self, kept: Array | bool) -> "Points":
        """The same slots, with those not `kept` scored as the worst."""
        return self._replace(f=jnp.where(kept, self.f, jnp.inf), violation=jnp.where(kept, self.violation, jnp.inf))
