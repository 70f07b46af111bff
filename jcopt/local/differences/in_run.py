"""Finite differences inside a compiled run, whose evaluations are counted like any others."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.differences.steps import both_sides, step_sizes
from jcopt.local.linear import matvec, positive_or
from jcopt.local.qp.active_set import solve_qp
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, select, take, when_any

BLOCK = 64  # variables whose differences are evaluated together
ROOM, ROOM_PRICE = 1.5, 1e4  # difference steps that are wanted inside a kept constraint, and what lacking one costs


def differences(
    task: Task,
    ledger: Ledger,
    point: Points,
    scales: Array,
    central: Array,
    least: Array | float = 0.0,
    weights: Array | None = None,
    block: int = BLOCK,
) -> tuple[Array, Ledger]:
    """The Jacobian, one row a variable and in units of `scales`; with `weights`, the gradient of that weighted sum.

    No step is below the share `least` of its scale. What neither side shows is zero.
    """
    found, ledger = _on_either_side(task, ledger, point, scales, central, least, weights, min(task.n, block))
    if task.traits.guarded and weights is None:
        found, ledger = _from_inside(task, ledger, point, scales, least, found)
    return defined(found), ledger


def defined(slopes: Array) -> Array:
    return computed_once(jnp.where(jnp.isfinite(slopes), slopes, 0))


def _step_sizes(task: Task, x: Array, scales: Array, central: Array | bool, least: Array | float) -> Array:
    return jnp.maximum(jnp.maximum(step_sizes(x, scales, central), task.steps), least * scales)


def _from_inside(
    task: Task, ledger: Ledger, point: Points, scales: Array, least: Array | float, found: Array
) -> tuple[Array, Ledger]:
    """Completes `found` at a corner, where kept constraints and bounds leave some variables no room on either side.

    Their differences are taken at the nearest point that is a step or two inside each constraint.
    """
    blocked = (scales > 0) & ~jnp.isfinite(found[:, 0])

    def complete(carry: tuple[Array, Ledger]) -> tuple[Array, Ledger]:
        size = jnp.where(scales > 0, _step_sizes(task, point.x, scales, False, least), 0)
        rows = defined(found[:, 1:].T) * (size / positive_or(scales, 1))[None]  # a step's change in each constraint
        reach, units = jnp.abs(rows).max(axis=1), positive_or(size, 1)
        room = jnp.where(jnp.isinf(task.floor) & (reach > 0), task.ceiling - point.values[1:] - ROOM * reach, jnp.inf)
        move = solve_qp(
            jnp.zeros_like(size),
            jnp.concatenate([rows, jnp.eye(task.n, dtype=size.dtype)]),
            jnp.concatenate([jnp.full_like(room, -jnp.inf), (task.lower - point.x) / units]),
            jnp.concatenate([room, (task.upper - point.x) / units]),
            jnp.concatenate([ROOM_PRICE / positive_or(reach, 1), jnp.full_like(size, jnp.inf)]),
        )
        inside, ledger = task.evaluate(carry[1], point.x + size * move.y)
        wanted = jnp.where(blocked & jnp.isfinite(inside.f), scales, 0)
        more, ledger = _on_either_side(task, ledger, inside, wanted, jnp.array(False), least, None, min(task.n, BLOCK))
        return jnp.where(jnp.isfinite(found), found, more), ledger

    return when_any(blocked.any() & jnp.isfinite(point.f) & (ledger.remaining > 0), complete, (found, ledger))


def _on_either_side(
    task: Task,
    ledger: Ledger,
    point: Points,
    scales: Array,
    central: Array,
    least: Array | float,
    weights: Array | None,
    block: int,
) -> tuple[Array, Ledger]:
    """Forward differences that stay in the box, or `central` ones. A NaN on one side sends them to the other."""
    x, n = point.x, task.n
    sides = computed_once(both_sides(x, _step_sizes(task, x, scales, central, least), task.lower, task.upper))
    blocks = -(-n // block)
    apart = task.traits.guarded and weights is None  # a kept constraint is known even where f is withheld

    def reduce(values: Array) -> Array:
        return values if weights is None else matvec(values, weights)[:, None]

    def one_side(carry: tuple[Array, Array, Array, Ledger]) -> tuple[Array, Array, Array, Ledger]:
        count, totals, shares, ledger = carry
        side, first = count // blocks, count % blocks * block
        variables = first + jnp.arange(block, dtype=np.int32)
        moved, origin, unit = take((take(sides, side), x, scales), jnp.minimum(variables, n - 1))
        total, share = (lax.dynamic_slice_in_dim(a, first, block) for a in (totals, shares))
        wanted = computed_once((variables < n) & (unit > 0) & (moved != origin) & (central | (share[:, 0] == 0)))
        trials = jnp.where(variables[:, None] == jnp.arange(n)[None], moved[:, None], x[None])
        points, ledger = task.evaluate(ledger, trials, wanted)
        # Weighing each side by the inverse of its step cancels the second derivative, even for unequal steps.
        step = (moved - origin) / unit
        weight = 1 / jnp.abs(step)
        added = total + reduce(points.values - point.values[None]) * (weight / step)[:, None], share + weight[:, None]
        known = wanted[:, None] & jnp.isfinite(points.values) if apart else jnp.isfinite(points.f)
        return count + 1, *put((totals, shares), first, select(known, added, (total, share))), ledger

    def unfinished(carry: tuple[Array, Array, Array, Ledger]) -> Array:
        count, _, shares, _ = carry
        return (count < blocks) | ((count < 2 * blocks) & (central | ((shares[:n, 0] == 0) & (scales > 0)).any()))

    width = len(point.values) if weights is None else 1
    totals, shares = (jnp.zeros((blocks * block, columns), x.dtype) for columns in (width, width if apart else 1))
    _, totals, shares, ledger = loops.while_loop(unfinished, one_side, (jnp.int32(0), totals, shares, ledger))
    found = totals[:n] / shares[:n]
    return found if weights is None else found[:, 0], ledger
