"""The measures of ICDE's archiving-based adaptive tradeoff model, ArATM (Jia et al.)."""

import jax.numpy as jnp
from jax import Array

from jcopt.primitives.ordering import greatest, least, normalise


def _largest(violations: Array, among: Array) -> Array:
    return jnp.where(among[:, None], violations, 0).max(axis=0)


def scales_differ(violations: Array, among: Array, threshold: Array | float) -> Array:
    """Whether the constraints' largest violations differ by `threshold` or more: criterion 2 (Eq. 15)."""
    if violations.shape[1] == 0:
        return jnp.zeros((), bool)
    largest = _largest(violations, among)
    return largest.max() - largest.min() >= threshold


def degree_of_violation(violations: Array, among: Array, normalised: Array) -> Array:
    """The sum of each row (Eq. 16), or its mean with each constraint scaled by its largest (Eqs. 17, 18).

    Points not `among` get inf.
    """
    largest = _largest(violations, among)
    scale = jnp.where(normalised & (largest > 0), largest * violations.shape[1], 1)
    return jnp.where(among, (violations / scale[None]).sum(axis=1), jnp.inf)


def tradeoff_fitness(f: Array, degree: Array, feasible_share: Array, normalised: Array) -> Array:
    """The fitness, least is best, of a population that has a feasible member (Eqs. 20 to 27)."""
    feasible, valid = degree == 0, jnp.isfinite(degree)
    infeasible = valid & ~feasible
    floor = feasible_share * least(f, feasible) + (1 - feasible_share) * greatest(f, feasible)
    converted = jnp.where(feasible, f, jnp.maximum(floor, f))
    penalty = jnp.where(feasible, 0, jnp.where(normalised, degree, normalise(degree, infeasible)))
    return jnp.where(valid & infeasible.any(), normalise(converted, valid) + penalty, f)
