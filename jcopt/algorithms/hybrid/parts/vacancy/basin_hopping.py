"""Where vacancy moves start from: a Metropolis chain over local optima (Wales and Doye, 1997).

The temperature follows the rises that the chain meets, so it needs no units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import LEAST_IMPROVEMENT
from jcopt.core.feasibility import better, clearly_better
from jcopt.core.points import Points
from jcopt.local.refiner import Progress
from jcopt.xla.control import select

TEMPERATURE = 0.25  # in typical rises
LEARNING = 0.2
ROUGH = 3e-6  # relative
PATIENCE = 60  # moves without a new incumbent, after which the chain goes back to it


class Chain(NamedTuple):
    base: Points
    incumbent: Points  # the run's, when the chain last went to it
    rise: Array  # the typical one, as a running geometric mean; 0 until there has been one
    moves: Array


def first_chain(nothing: Points) -> Chain:
    return Chain(base=nothing, incumbent=nothing, rise=jnp.zeros_like(nothing.f), moves=jnp.int32(0))


def next_threshold(chain: Chain, incumbent: Points, uniform: Array) -> tuple[Chain, Points]:
    """The chain, moved to a new incumbent if there is one; and Metropolis's threshold, f - T log(1 - u)."""
    returns = clearly_better(incumbent, chain.incumbent, LEAST_IMPROVEMENT) | (chain.moves >= PATIENCE)
    chain = select(returns, chain._replace(base=incumbent, incumbent=incumbent, moves=jnp.int32(0)), chain)
    return chain, chain.base._replace(f=chain.base.f - TEMPERATURE * chain.rise * jnp.log1p(-uniform))


def is_level(progress: Progress) -> Array:
    """Whether a refinement has as many digits as the chain needs. It may still be a hair outside its constraints."""
    reduction = progress.predicted_reduction
    return (reduction > 0) & (reduction <= ROUGH * jnp.abs(progress.point.f))


def accept_or_reject(chain: Chain, progress: Progress, threshold: Points) -> Chain:
    point = progress.point._replace(violation=jnp.where(is_level(progress), 0, progress.point.violation))
    rise = point.f - chain.base.f
    telling = jnp.isfinite(rise) & (rise > 30 * ROUGH * jnp.abs(point.f))
    typical = jnp.where(chain.rise > 0, chain.rise * (rise / chain.rise) ** LEARNING, rise)
    return Chain(
        base=select(better(point, threshold), point, chain.base),
        incumbent=chain.incumbent,
        rise=jnp.where(telling, typical, chain.rise),
        moves=chain.moves + 1,
    )
