"""Finds which rows stop a step of steepest descent: independent ones, with multipliers of the right sign."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.local.linear import norm
from jcopt.local.qp.active_set import Constraint, Rows, Work, most_violated, take_pivot, unconstrained
from jcopt.xla import loops
from jcopt.xla.control import select, take

DEPENDENCE = 0.55  # a row is dependent if no more of it is new than this power of the rounding error


def project(step: Array, rows: Array, lower: Array, upper: Array, n_eq: int, fixed: Array) -> Work:
    """The nearest point to `step` at which the unit `rows`, and then the variables, are within their limits.

    The last `n_eq` of the rows are held at zero instead, and so are the `fixed` variables. They are active even where
    others would do in their place, unless they depend on each other.
    """
    m, n = rows.shape
    forced = np.pad(np.arange(m) >= m - n_eq, (0, n))
    matrix = jnp.concatenate([rows, jnp.eye(n, dtype=step.dtype)])
    ones = jnp.ones_like(lower)
    unit = Rows(matrix, jnp.where(forced, -jnp.inf, lower), jnp.where(forced, jnp.inf, upper), jnp.inf * ones, ones)
    work = _in_the_box(step, m, jnp.where(fixed, 0, lower[m:]), jnp.where(fixed, 0, upper[m:]), fixed)
    eps = jnp.finfo(step.dtype).eps
    nudge, infinity = 8 * eps * (norm(step) + eps), jnp.full((), jnp.inf, step.dtype)

    def going(carry: tuple[Work, Array]) -> Array:
        work, turn = carry
        return ((turn < 2 * n_eq) | ((work.entering.row >= 0) & work.solved)) & (work.iterations < 10 * (m + n))

    def pivot(carry: tuple[Work, Array]) -> tuple[Work, Array]:
        # An equality that is met already is pushed one way, and then the other, until it displaces a bound.
        work, turn = carry
        forcing, second = turn < 2 * n_eq, turn % 2
        row = jnp.where(forcing, m - n_eq + turn // 2, 0)
        equality = Constraint(row, jnp.where(second > 0, nudge, -nudge), 0 * nudge, -infinity, infinity)
        work = take_pivot(unit, work._replace(entering=select(forcing, equality, work.entering)), DEPENDENCE)
        turn += jnp.where(take(work.active, row), 2 - second, (~work.solved).astype(np.int32))
        return work._replace(solved=work.solved | forcing), turn

    return loops.while_loop(going, pivot, (work._replace(entering=most_violated(unit, work)), jnp.int32(0)))[0]


def _in_the_box(step: Array, m: int, lower: Array, upper: Array, fixed: Array) -> Work:
    """The solution for the bounds alone, which takes no pivots."""
    y = jnp.clip(step, lower, upper)
    held = fixed | (y != step)
    slots = Constraint(
        row=jnp.where(held, m + jnp.arange(len(y), dtype=np.int32), -1),
        limit=y,
        multiplier=step - y,
        least=jnp.where(fixed | (step < y), -jnp.inf, jnp.zeros_like(y)),
        most=jnp.where(fixed | (step > y), jnp.inf, jnp.zeros_like(y)),
    )
    return unconstrained(-step, m + len(y))._replace(y=y, slots=slots, active=jnp.pad(held, (m, 0)))
