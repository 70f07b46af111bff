"""The damped BFGS update (Powell, 1978), kept as a factor Z of the inverse Hessian, so that it stays definite."""

import jax.numpy as jnp
from jax import Array

from jcopt.local.linear import dot, matvec, vecmat
from jcopt.xla.barrier import computed_once

LEAST_CURVATURE = 0.2  # as a share of what the model foresaw
FIRST_RESCALING = (1e-2, 1e2)
LATER_RESCALING = (0.3, 1.0)  # BFGS is slow to unlearn a curvature that is too high, so the whole model is softened


def update_factor(factor: Array, step: Array, gradient_change: Array, first: Array) -> Array:
    """Z after the move Z @ `step`, over which the Lagrangian's gradient changed by `gradient_change`."""
    change = vecmat(gradient_change, factor)
    modelled, measured = dot(step, step), dot(step, change)
    ratio = measured / modelled
    rescaling = jnp.where(first, jnp.clip(ratio, *FIRST_RESCALING), jnp.clip(ratio, *LATER_RESCALING))
    rescaling = jnp.where(ratio > 0, rescaling, 1)
    change, measured = change / rescaling, measured / rescaling
    least = LEAST_CURVATURE * modelled
    mix = jnp.where(measured < least, (modelled - least) / (modelled - measured), 1)
    change = mix * change + (1 - mix) * step
    measured = jnp.maximum(measured, least)
    turn = computed_once(step / (jnp.sqrt(modelled) * jnp.sqrt(measured)) - change / measured)
    return (factor + matvec(factor, step)[:, None] * turn[None]) * computed_once(rescaling**-0.5)
