"""Measures how noisy, or how coarsely rounded, the functions are, so that difference steps can be sized to suit.

The noise comes from a table of differences along a line (Moré and Wild, "Estimating computational noise", 2011).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.xla import loops
from jcopt.xla.control import select

PROBES = 8
ORDER, ORDER_VARIANCE = 4, 70  # a fourth difference of independent errors has 70 times their variance
FIRST_REACH, GROWTH, LAST_REACH = 1e-5, 20.0, 0.05  # of the line, in units of the scales
MOST_LINES, MOST_CHANGES = 6, 8
SIGNAL = 300  # a difference step should change a function by this many times its noise
TELLING_CHANGE = 3  # a step that is within this factor of the last is no news
GOLDEN_RATIO = (1 + 5**0.5) / 2


class NoiseLevel(NamedTuple):
    noise: Array  # the standard deviation of f and of each constraint
    step: Array  # the least useful difference step, in units of the scales; 0 until it has been measured
    f: Array  # where it was measured
    responds: Array  # whether f changed at all along the line
    changes: Array


def unmeasured(point: Points) -> NoiseLevel:
    zero = jnp.zeros_like(point.f)
    return NoiseLevel(
        noise=jnp.zeros_like(point.values), step=zero, f=zero + jnp.inf, responds=zero > 0, changes=jnp.int32(0)
    )


def inward(task: Task, x: Array) -> Array:
    """A direction into the box, so uneven that it neither runs along a valley nor keeps step with a rounding."""
    weights = (0.5 + np.arange(1, task.n + 1) * GOLDEN_RATIO % 1 / 2).astype(x.dtype)
    return jnp.where(task.upper - x >= x - task.lower, weights, -weights)


class _Ladder(NamedTuple):
    reach: Array
    side: Array
    noise: Array
    steps: Array  # for each function; 0 until it has changed clearly
    lines: Array


def measure(
    task: Task, ledger: Ledger, point: Points, scales: Array, old: NoiseLevel, wanted: Array
) -> tuple[NoiseLevel, Array, Ledger]:
    """The noise level at `point`, if it is `wanted` and the old one is stale, and whether its step has changed."""
    wanted = wanted & ~(jnp.abs(point.f - old.f) <= SIGNAL * old.noise[0]) & (old.changes < MOST_CHANGES)
    direction = inward(task, point.x) * scales
    places = (np.arange(1, PROBES + 1) / PROBES).astype(scales.dtype)

    def climb(carry: tuple[_Ladder, Ledger]) -> tuple[_Ladder, Ledger]:
        s, ledger = carry
        line, ledger = task.evaluate(ledger, point.x[None] + s.side * s.reach * places[:, None] * direction[None])
        defined = jnp.isfinite(line.f).all()
        values = jnp.concatenate([point.values[None], line.values])
        moves = (jnp.diff(values, axis=0) != 0).sum(axis=0) >= 2
        scatter = jnp.sqrt((jnp.diff(values, ORDER, axis=0) ** 2).mean(axis=0) / ORDER_VARIANCE)
        scatter = jnp.maximum(scatter, jnp.finfo(scales.dtype).eps * jnp.abs(values).max(axis=0) / 4)
        noise = jnp.where((s.noise == 0) & moves, scatter, s.noise)
        change = jnp.abs(values - values[:1]).max(axis=0)
        clear = (noise > 0) & ((change >= SIGNAL * noise) | (s.reach >= LAST_REACH))
        step = s.reach * jnp.sqrt(jnp.minimum(SIGNAL * noise / change, 1))
        higher = s._replace(reach=s.reach * GROWTH, noise=noise, steps=jnp.where((s.steps == 0) & clear, step, s.steps))
        return select(defined, higher, s._replace(side=-s.side))._replace(lines=s.lines + 1), ledger

    def unfinished(carry: tuple[_Ladder, Ledger]) -> Array:
        s, ledger = carry
        climbing = (s.steps == 0).any() & (s.reach < GROWTH * LAST_REACH) & (s.lines < MOST_LINES)
        return wanted & climbing & (ledger.remaining > 0)

    one, zeros = jnp.ones_like(point.f), jnp.zeros_like(point.values)
    s, ledger = loops.while_loop(
        unfinished,
        climb,
        (_Ladder(reach=FIRST_REACH * one, side=one, noise=zeros, steps=zeros, lines=jnp.int32(0)), ledger),
    )
    step = s.steps.max()
    changed = wanted & (step > 0) & ((step > TELLING_CHANGE * old.step) | (step * TELLING_CHANGE < old.step))
    new = NoiseLevel(
        noise=s.noise,
        step=jnp.where(changed, step, old.step),
        f=point.f,
        responds=s.noise[0] > 0,
        changes=old.changes + changed,
    )
    return select(wanted, new, old), changed, ledger
