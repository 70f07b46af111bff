"""An algorithm's state as one vector for each dtype.

Every array that crosses into a compiled program costs compile time, and time at each call, however small it is.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcopt.primitives.barrier import computed_once


def pack(state: Any) -> dict[str, Array]:
    groups: dict[str, list[Array]] = {}
    for leaf in map(jnp.asarray, jax.tree.leaves(state)):
        if leaf.size:
            groups.setdefault(leaf.dtype.name, []).append(leaf.ravel())
    return computed_once({name: lax.concatenate(parts, 0) for name, parts in groups.items()})


def unpack(packed: dict[str, Array], shapes: Any) -> Any:
    packed, ends = computed_once(packed), dict.fromkeys(packed, 0)

    def next_leaf(like: jax.ShapeDtypeStruct) -> Array:
        if not like.size:
            return jnp.zeros(like.shape, like.dtype)
        name = like.dtype.name
        ends[name] += like.size
        return lax.slice(packed[name], [ends[name] - like.size], [ends[name]]).reshape(like.shape)

    return jax.tree.map(next_leaf, shapes)
