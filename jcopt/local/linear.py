"""Small dense products, written as sums so that they fuse, and keep full precision on a GPU."""

import jax.numpy as jnp
from jax import Array

from jcopt.primitives.barrier import computed_once


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def matvec(matrix: Array, vector: Array) -> Array:
    return computed_once(jnp.sum(matrix * vector[None], axis=1))


def vecmat(vector: Array, matrix: Array) -> Array:
    return computed_once(jnp.sum(vector[:, None] * matrix, axis=0))


def matmul(a: Array, b: Array) -> Array:
    return computed_once(jnp.sum(a[:, :, None] * b[None], axis=1))


def norm(vectors: Array) -> Array:
    """The Euclidean length along the last axis."""
    return jnp.sqrt(jnp.sum(vectors * vectors, axis=-1))


def largest(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector), initial=0)


def positive_or(value: Array, fallback: Array | float) -> Array:
    return jnp.where(value > 0, value, fallback)
