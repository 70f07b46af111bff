"""How bees judge food sources (Bansal et al., sections 3.3 and 6.5)."""

import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points


def with_static_penalty(points: Points, penalty: Array | float) -> Points:
    """The points as an unconstrained search sees them: f, plus `penalty` where they are infeasible."""
    f = points.f + jnp.where(points.violation > 0, penalty, 0)
    return points._replace(f=f, violation=jnp.where(jnp.isfinite(points.f), jnp.zeros_like(f), jnp.inf))


def onlooker_weights(points: Points) -> Array:
    """The fitness of Eq. 4: 1 / (1 + f) for f >= 0, else 1 + |f|.

    Where some sources are infeasible, feasible ones weigh from 1 to 2 by their share of the fitness, and infeasible
    ones from 1 to 0 by their share of the violation (Karaboga and Akay, 2011).
    """
    valid, feasible = jnp.isfinite(points.f), points.violation == 0
    fitness = jnp.where(feasible, jnp.where(points.f >= 0, 1 / (1 + points.f), 1 - points.f), 0)
    violation = jnp.where(valid, points.violation, 0)
    mixed = jnp.where(feasible, 1 + fitness / fitness.sum(), 1 - violation / violation.sum())
    return jnp.where(valid, jnp.where(violation.sum() > 0, mixed, fitness), 0)
