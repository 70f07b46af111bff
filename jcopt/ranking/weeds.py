"""The fitness and the replacement rule of IWO_DE/Ring (Hu et al.)."""

import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points
from jcopt.primitives.ordering import first, normalise
from jcopt.ranking.pareto import dominates
from jcopt.xla.batching.reductions import any_of


def weighted_fitness(points: Points, size: Array | int) -> Array:
    """From 0 (best) to 1, weighing f against violation by the feasible share of `size` members (Eqs. 9 to 11, 13)."""
    valid = jnp.isfinite(points.f)
    share = (points.violation == 0).sum() / size
    f = normalise(points.f, valid)
    violation = normalise(points.violation, valid)
    fitness = jnp.sqrt(share * f**2 + (1 - share) * violation**2)
    return jnp.where(valid, normalise(fitness, valid), jnp.where(valid.any(), 1.0, 0.0))


def is_admitted(members: Points, in_use: Array, trial: Points) -> Array:
    """Whether a trial enters: feasible and better than all feasible members, or undominated among infeasible ones."""
    feasible = members.violation == 0
    infeasible = in_use & (members.violation > 0)
    beaten = jnp.where(
        trial.violation == 0,
        feasible & (members.f <= trial.f),
        infeasible & dominates(members.f, members.violation, trial.f, trial.violation),
    )
    return ~any_of(beaten) & ((trial.violation == 0) | any_of(infeasible))


def displaced_by(members: Points, in_use: Array, trial: Points) -> Array:
    """The member that an admitted trial replaces (section 5.2).

    That is the worst feasible member for a feasible trial, and the most violating one that it dominates for an
    infeasible trial. Where there is none, it is the most violating member.
    """
    feasible = members.violation == 0
    infeasible = in_use & (members.violation > 0)
    dominated = infeasible & dominates(trial.f, trial.violation, members.f, members.violation)
    preferred = jnp.where(trial.violation == 0, feasible, dominated)
    return first(
        -jnp.where(feasible, members.f, members.violation), among=jnp.where(any_of(preferred), preferred, infeasible)
    )
