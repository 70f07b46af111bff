"""Finds where f jumps, or stops being defined, along one variable, so that a refiner can treat the place as a bound.

Without this a line search jams against the jump, and the other variables never reach their optimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.xla.batching.flattening import resumable_loop
from jcopt.xla.control import select

MOST_BISECTIONS = 64


class _Bracket(NamedTuple):
    near: Array
    near_f: Array
    far: Array
    far_f: Array


def find_discontinuity(
    task: Task, ledger: Ledger, near: Points, far: Points, suspected: Array
) -> tuple[tuple[Array, Array], Ledger]:
    """The task's bounds, drawn in to the near side of a discontinuity between two points if there is one."""
    jump = far.f - near.f
    precision = 4 * jnp.finfo(jump.dtype).eps * jnp.maximum(jnp.abs(near.x), jnp.abs(far.x - near.x))

    def apart(b: _Bracket) -> Array:
        return jnp.abs(b.far - b.near) > precision

    def persists(b: _Bracket) -> Array:
        return suspected & (b.far_f - b.near_f >= jump / 2)  # a smooth rise shrinks with the bracket

    def bisect(carry: tuple[_Bracket, Array, Ledger]) -> tuple[_Bracket, Array, Ledger]:
        b, count, ledger = carry
        # First halve the set of variables that differ, then the interval of the last one.
        differing = (b.near != b.far).astype(np.int32)
        mixed = jnp.where(2 * jnp.cumsum(differing) <= differing.sum(), b.far, b.near)
        point, ledger = task.evaluate(ledger, jnp.where(differing.sum() > 1, mixed, (b.near + b.far) / 2))
        beyond = point.f - b.near_f >= (b.far_f - b.near_f) / 2
        b = select(beyond, b._replace(far=point.x, far_f=point.f), b._replace(near=point.x, near_f=point.f))
        return b, count + 1, ledger

    def unfinished(carry: tuple[_Bracket, Array, Ledger]) -> Array:
        b, count, ledger = carry
        return persists(b) & apart(b).any() & (count < MOST_BISECTIONS) & (ledger.remaining > 0)

    start = _Bracket(near=near.x, near_f=near.f, far=far.x, far_f=far.f), jnp.int32(0), ledger
    b, _, ledger = resumable_loop(unfinished, bisect, start, passes=2)
    jumps = persists(b) & ~apart(b).any()
    lower = jnp.where(jumps & (b.far < b.near), b.near, task.lower)
    return (lower, jnp.where(jumps & (b.far > b.near), b.near, task.upper)), ledger
