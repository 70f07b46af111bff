"""Derivatives of (f, g, h), by autodiff or by finite differences, each charged to the run."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import dot, matvec
from jcopt.local.noise import NoiseLevel
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, select, take, when_any

METHODS = ("auto", "finite")
BLOCK = 64  # variables whose differences are evaluated together
FEATURE_SHARE = 0.01  # of a variable's scale: the distance over which slopes are assumed to change


def is_automatic(task: Task, method: str) -> bool:
    return method == "auto" and task.differentiable


def adapts_to_noise(task: Task, method: str) -> bool:
    return not is_automatic(task, method) and not task.traits.precise


def variable_scales(task: Task, x: Array) -> Array:
    """The unit in which each variable is measured: its range, unless that dwarfs `x`; 0 if it cannot move."""
    size = jnp.maximum(jnp.abs(x), 1)
    span = task.upper - task.lower if task.extent is None else task.extent
    return jnp.where(task.continuous, jnp.where(jnp.isfinite(span), jnp.minimum(span, 1e4 * size), size), 0)


def first_derivatives(
    task: Task,
    ledger: Ledger,
    point: Points,
    scales: Array,
    method: str,
    central: Array,
    noise_level: NoiseLevel | None,
    weights: Array | None = None,
) -> tuple[Array, Ledger]:
    """The Jacobian, one row a variable and in units of `scales`; with `weights`, the gradient of that weighted sum.

    Finite differences step in where an automatic derivative is NaN or infinite. The run must be able to afford n
    evaluations. What stays undefined is returned as zero.
    """

    def automatic(function: Callable[[Array], Array]) -> Array:
        formula: Any = task.function
        if weights is None:
            return formula.jacobian(formula.mode(), function, point.x)
        return formula.jacobian(formula.mode(1), lambda x: dot(weights, function(x))[None], point.x)[:, 0]

    def differences(carry: tuple[Array, Ledger]) -> tuple[Array, Ledger]:
        return _differences(task, carry[1], point, scales, central, 0.0, weights, block=1)  # rare, so kept small

    if not is_automatic(task, method):
        least = 0.0 if noise_level is None else noise_level.step
        return _differences(task, ledger, point, scales, central | (least > 0), least, weights, min(task.n, BLOCK))
    found, _, ledger = task.differentiate(ledger, automatic)
    units = scales if weights is not None else scales[:, None]
    if task.traits.smooth:  # only an overflow is left to guard against, which spares compiling the differences
        return computed_once(jnp.where(jnp.isfinite(found * units), found * units, 0)), ledger
    found = computed_once(jnp.where(units > 0, found * units, 0))
    return when_any(~jnp.isfinite(found).all(), differences, (found, ledger))


def _differences(
    task: Task,
    ledger: Ledger,
    point: Points,
    scales: Array,
    central: Array,
    least: Array | float,
    weights: Array | None,
    block: int,
) -> tuple[Array, Ledger]:
    """Forward differences that stay in the box, or `central` ones. A NaN on one side sends them to the other.

    No step is below the share `least` of its scale.
    """
    x, n = point.x, task.n
    feature = FEATURE_SHARE * scales
    noise = jnp.finfo(x.dtype).eps * jnp.maximum(jnp.abs(x), feature)
    size = jnp.maximum(jnp.where(central, jnp.cbrt(noise * feature**2), jnp.sqrt(noise * feature)), task.steps)
    size = jnp.maximum(size, least * scales)
    size = jnp.where(task.upper - x >= jnp.minimum(size, x - task.lower), size, -size)
    sides = computed_once(jnp.clip(jnp.stack([x + size, x - size]), task.lower[None], task.upper[None]))
    blocks = -(-n // block)

    def reduce(values: Array) -> Array:
        return values if weights is None else matvec(values, weights)[:, None]

    def one_side(carry: tuple[Array, Array, Array, Ledger]) -> tuple[Array, Array, Array, Ledger]:
        count, totals, shares, ledger = carry
        side, first = count // blocks, count % blocks * block
        variables = first + jnp.arange(block, dtype=np.int32)
        moved, origin, unit = take((take(sides, side), x, scales), jnp.minimum(variables, n - 1))
        total, share = (lax.dynamic_slice_in_dim(a, first, block) for a in (totals, shares))
        wanted = computed_once((variables < n) & (unit > 0) & (moved != origin) & (central | (share == 0)))
        trials = jnp.where(variables[:, None] == jnp.arange(n)[None], moved[:, None], x[None])
        points, ledger = task.evaluate(ledger, trials, wanted)
        # Weighing each side by the inverse of its step cancels the second derivative, even for unequal steps.
        step = (moved - origin) / unit
        weight = 1 / jnp.abs(step)
        added = total + reduce(points.values - point.values[None]) * (weight / step)[:, None], share + weight
        return count + 1, *put((totals, shares), first, select(jnp.isfinite(points.f), added, (total, share))), ledger

    def unfinished(carry: tuple[Array, Array, Array, Ledger]) -> Array:
        count, _, shares, _ = carry
        return (count < blocks) | ((count < 2 * blocks) & (central | ((shares[:n] == 0) & (scales > 0)).any()))

    width = len(point.values) if weights is None else 1
    start = jnp.int32(0), jnp.zeros((blocks * block, width), x.dtype), jnp.zeros(blocks * block, x.dtype), ledger
    _, totals, shares, ledger = lax.while_loop(unfinished, one_side, start)
    found = totals[:n] / shares[:n, None]
    found = jnp.where(jnp.isfinite(found), found, 0)
    return computed_once(found if weights is None else found[:, 0]), ledger
