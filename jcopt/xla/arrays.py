"""Telling apart the kinds of array that users hand over."""

from typing import Any, Protocol, TypeAlias, TypeGuard

import jax
import numpy as np

PyTree: TypeAlias = Any  # nested containers of arrays, of a structure that only their owner knows
Array: TypeAlias = jax.Array | np.ndarray  # on a device or on the host
SharedArray: TypeAlias = Any  # a field that is a JAX array in compiled code, and that the host writes as a NumPy array


class Shaped(Protocol):
    """An array, or only its description."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...


def is_traced(*values: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_key(value: object) -> TypeGuard[jax.Array]:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_on_one_accelerator(value: object) -> bool:
    """Whether NumPy could read it only by copying it to the host."""
    if not isinstance(value, jax.Array) or is_traced(value):
        return False
    return [device.platform != "cpu" for device in value.devices()] == [True]


def is_numeric(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, int | float | complex | jax.Array)


def shape_of(leaf: Shaped) -> jax.ShapeDtypeStruct:
    """The shape and type that JAX gives `leaf` in the present precision."""
    return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True))


def total_bytes(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def check_shape(array: Array, shape: tuple[int, ...]) -> None:
    """For the seams at which one part hands another an array."""
    import chex  # here, because a short run need not wait for it to load

    chex.assert_shape(array, shape)
