"""Telling apart the kinds of array that users hand over."""

from typing import Any

import jax
import numpy as np


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, int | float | complex | jax.Array)


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    """The shape and type that JAX gives `leaf` in the present precision."""
    return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True))


def total_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def check_shape(array: Any, shape: tuple[int, ...]) -> None:
    """For the seams at which one part hands another an array."""
    import chex  # here, because a short run need not wait for it to load

    chex.assert_shape(array, shape)
