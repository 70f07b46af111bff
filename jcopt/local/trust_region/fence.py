"""Keeps the trust region's steps away from where the functions have just failed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.local.linear import dot, norm, positive_or
from jcopt.xla.control import select

SHARE = 0.6  # of the way to a failed point
RETREAT, LEAST_ROOM = 4.0, 0.02  # after a success, as a multiple of the room that is left; and of the radius
MEMORY, WALL = 0.9, 2.0  # of the count of failures, after a success; and the count from which they are no accident
RETREAT_FROM_ACCIDENT = 1.6  # of the whole offset, so that steps which end on the fence still lengthen


class Fence(NamedTuple):
    """normal . step <= offset."""

    normal: Array
    offset: Array
    failures: Array  # a fading count

    def after(self, tried: Array, moved: Array, failed: Array, radius: Array) -> "Fence":
        """It turns towards each failed step, and recedes with each success."""
        normal = jnp.where(self.offset < radius, self.normal, 0) + tried / positive_or(norm(tried), 1)
        normal /= positive_or(norm(normal), 1)
        turned = Fence(normal=normal, offset=SHARE * jnp.maximum(dot(normal, tried), 0), failures=self.failures + 1)
        room = jnp.maximum(self.offset - dot(self.normal, moved), LEAST_ROOM * radius)
        least = jnp.where(self.failures < WALL, RETREAT_FROM_ACCIDENT * self.offset, 0)
        receded = self._replace(offset=jnp.maximum(RETREAT * room, least), failures=MEMORY * self.failures)
        return select(failed, turned, receded)


def no_fence(x: Array) -> Fence:
    zero = jnp.zeros((), x.dtype)
    return Fence(normal=jnp.zeros_like(x), offset=zero + jnp.inf, failures=zero)
