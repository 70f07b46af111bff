"""Splits a user's pytree into arrays, which are traced, and everything else, which is static."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, int | float | complex | jax.Array)


@dataclasses.dataclass(frozen=True, eq=False)
class ByIdentity:
    """Lets any object, hashable or not, be part of a cache key."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.value is other.value


def hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with its arrays taken out."""

    structure: Any
    static_leaves: tuple[Any, ...]  # None where an array stood
    attributes: str  # of the static leaves, so that an object that has been changed is not taken for its old self

    def fill(self, arrays: Sequence[Any]) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.static_leaves]
        return self.structure.unflatten([leaf.value if isinstance(leaf, ByIdentity) else leaf for leaf in leaves])


def partition(tree: Any, dtype: np.dtype) -> tuple[tuple[Any, ...], Skeleton]:
    """The numeric leaves of `tree` as arrays, the floats among them in `dtype`, and the rest."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = tuple(_as_array(leaf, dtype) for leaf in leaves if is_numeric(leaf))
    static = tuple(None if is_numeric(leaf) else hashable(leaf) for leaf in leaves)
    attributes = [vars(leaf) for leaf in leaves if not is_numeric(leaf) and hasattr(leaf, "__dict__")]
    return arrays, Skeleton(structure, static, repr(attributes))


def _as_array(leaf: Any, dtype: np.dtype) -> Any:
    array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    return array.astype(dtype, copy=False) if jax.dtypes.issubdtype(array.dtype, np.floating) else array
