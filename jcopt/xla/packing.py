"""A pytree as one vector for each dtype.

Every array that crosses into a compiled program costs compile time, and time at each call, however small it is.
"""

import collections
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.xla.arrays import PyTree
from jcopt.xla.barrier import computed_once


@dataclasses.dataclass(frozen=True)
class Like:
    """An array's shape and type, which can be pickled."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Packing:
    """For pytrees with the shapes of `like`."""

    def __init__(self, like: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._sizes: dict[str, list[int]] = collections.defaultdict(list)
        self._places = []
        for leaf in leaves:
            name = leaf.dtype.name
            start = sum(self._sizes[name])
            self._places.append((name, start, start + leaf.size, leaf.shape, leaf.dtype))
            self._sizes[name] += [leaf.size] * (leaf.size > 0)
        ends = {name: (end, dtype) for name, _, end, _, dtype in self._places}
        self.shapes = {name: jax.ShapeDtypeStruct((end,), dtype) for name, (end, dtype) in ends.items() if end}

    def pack(self, tree: PyTree) -> dict[str, Array]:
        groups: dict[str, list[Array]] = {name: [] for name in self.shapes}
        for leaf, (name, start, end, _, dtype) in zip(jax.tree.leaves(tree), self._places, strict=True):
            if end > start:
                groups[name].append(lax.reshape(lax.convert_element_type(leaf, dtype), [end - start]))
        return computed_once({name: lax.concatenate(parts, 0) for name, parts in groups.items()})

    def unpack(self, packed: dict[str, Array]) -> PyTree:
        parts = {name: iter(lax.split(computed_once(packed[name]), self._sizes[name])) for name in self.shapes}
        leaves = [
            lax.reshape(next(parts[name]), shape) if end > start else jnp.zeros(shape, dtype)
            for name, start, end, shape, dtype in self._places
        ]
        return jax.tree.unflatten(self._structure, leaves)

    def views(self, rows: dict[str, np.ndarray]) -> PyTree:
        """The pytree of a stack of packed ones, sharing their memory."""
        count, leaves = len(next(iter(rows.values()))), []
        for name, start, end, shape, dtype in self._places:
            if not shape:
                leaves.append(rows[name][:, start])
            elif end == start:
                leaves.append(np.empty((count, *shape), dtype))
            else:
                columns = rows[name][:, start:end]
                leaves.append(columns.reshape(-1, *shape) if len(shape) > 1 else columns)
        return jax.tree.unflatten(self._structure, leaves)
