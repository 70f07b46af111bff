"""Where relocations start from. As in basin hopping (Wales and Doye, 1997), it may step up to a worse optimum.

The temperature follows the rises that the walk meets, so it needs no units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import LEAST_IMPROVEMENT
from jcopt.core.feasibility import better, clearly_better
from jcopt.core.points import Points
from jcopt.local.refiner import Progress
from jcopt.xla.control import select

WARMTH = 0.25  # the temperature, in typical rises
LEARNING = 0.2
ROUGH = 3e-6  # relative
PATIENCE = 60  # landings without a record, after which the walk goes back to it


class Walk(NamedTuple):
    base: Points
    record: Points  # the run's, when the walk last looked
    rise: Array  # the typical one, as a running geometric mean; 0 until there has been one
    landings: Array


def no_walk(nothing: Points) -> Walk:
    return Walk(nothing, nothing, jnp.zeros_like(nothing.f), jnp.int32(0))


def set_out(walk: Walk, best: Points, draw: Array) -> tuple[Walk, Points]:
    """The walk, moved to a new record if there is one; and the point that the next landing has to beat."""
    returns = clearly_better(best, walk.record, LEAST_IMPROVEMENT) | (walk.landings >= PATIENCE)
    walk = select(returns, Walk(best, best, walk.rise, jnp.int32(0)), walk)
    return walk, walk.base._replace(f=walk.base.f - WARMTH * walk.rise * jnp.log1p(-draw))


def is_level(progress: Progress) -> Array:
    """Whether a refinement has as many digits as the walk needs. It may still be a hair outside its constraints."""
    return (progress.promise > 0) & (progress.promise <= ROUGH * jnp.abs(progress.point.f))


def land(walk: Walk, progress: Progress, bar: Points) -> Walk:
    point = progress.point._replace(violation=jnp.where(is_level(progress), 0, progress.point.violation))
    rise = point.f - walk.base.f
    telling = jnp.isfinite(rise) & (rise > 30 * ROUGH * jnp.abs(point.f))
    typical = jnp.where(walk.rise > 0, walk.rise * (rise / walk.rise) ** LEARNING, rise)
    base = select(better(point, bar), point, walk.base)
    return Walk(base, walk.record, jnp.where(telling, typical, walk.rise), walk.landings + 1)
