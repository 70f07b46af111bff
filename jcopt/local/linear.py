"""Small dense products, written as sums so that they fuse, and keep full precision on a GPU."""

import jax.numpy as jnp
from jax import Array, lax

from jcopt.xla.barrier import computed_once
from jcopt.xla.batching.reductions import total

WIDE = 48  # from so many columns, XLA's CPU code for a sum over rows is two to four times slower than the other forms


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def matvec(matrix: Array, vector: Array) -> Array:
    return computed_once(total(matrix * vector[None], 1))


def vecmat(vector: Array, matrix: Array) -> Array:
    if matrix.shape[1] >= WIDE:
        return computed_once(jnp.matmul(computed_once(vector), matrix, precision=lax.Precision.HIGHEST))
    return computed_once(total(vector[:, None] * matrix, 0))


def matmul(a: Array, b: Array) -> Array:
    if b.shape[1] >= WIDE:
        return computed_once(jnp.sum(a[:, None] * computed_once(b.T)[None], axis=2))
    return computed_once(total(a[:, :, None] * b[None], 1))


def norm(vectors: Array) -> Array:
    """The Euclidean length along the last axis."""
    return jnp.sqrt(total(vectors * vectors, -1))


def largest(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector), initial=0)


def positive_or(value: Array, fallback: Array | float) -> Array:
    return jnp.where(value > 0, value, fallback)
