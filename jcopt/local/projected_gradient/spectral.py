"""Barzilai-Borwein steps as an optax transformation."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.local.linear import dot, largest, positive_or

if TYPE_CHECKING:
    import optax

FIRST_LENGTH, LONGEST_MOVE = 0.1, 10.0


class SpectralState(NamedTuple):
    position: Array
    gradient: Array
    length: Array


def spectral_steps() -> "optax.GradientTransformation":
    """Steps against the gradient by the inverse of the curvature along the last step."""
    import optax

    def init(position: Array) -> SpectralState:
        return SpectralState(position, jnp.zeros_like(position), jnp.full((), FIRST_LENGTH, position.dtype))

    def update(gradient: Array, state: SpectralState, position: Array) -> tuple[Array, SpectralState]:
        step = position - state.position
        curvature = dot(step, gradient - state.gradient)
        measured = jnp.where(curvature > 0, dot(step, step) / curvature, 4 * state.length)
        length = jnp.where(step.any(), measured, state.length)
        length = jnp.minimum(length, LONGEST_MOVE / positive_or(largest(gradient), 1e-30))
        return -length * gradient, SpectralState(position, gradient, length)

    return optax.GradientTransformation(init, update)
