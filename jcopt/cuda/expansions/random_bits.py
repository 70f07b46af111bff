"""JAX's partitionable Threefry generator, on keys that are held as one 64-bit word each."""

import functools
import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive

WORD = np.dtype(np.uint64)
HALF = np.uint64(32)
A = TypeVar("A", Array, np.ndarray)

_threefry = Primitive("threefry")  # of a key and a counter
_threefry.def_abstract_eval(lambda key, counter: key)


@functools.cache
def key_type() -> np.dtype:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")).dtype


def wrap(data: A, **_: object) -> A:
    return _joined(data[..., 0], data[..., 1])


def unwrap(keys: Array) -> Array:
    return jnp.stack(_halves(keys), axis=-1)


def seed(seeds: Array, **_: object) -> Array:
    return seeds.astype(WORD) if seeds.dtype.itemsize == 8 else seeds.astype(np.uint32).astype(WORD)


def fold_in(keys: Array, counts: Array) -> Array:
    return _threefry.bind(*jnp.broadcast_arrays(keys, counts.astype(np.uint32).astype(WORD)))


def split(keys: Array, *, shape: Sequence[int], **_: object) -> Array:
    counters = lax.iota(WORD, math.prod(shape)).reshape(shape)
    return _threefry.bind(*jnp.broadcast_arrays(keys.reshape(*keys.shape, *[1] * len(shape)), counters))


def bits(keys: Array, *, bit_width: int, shape: Sequence[int], num_streams: int = 1, **_: object) -> list[Array]:
    """A key gives 64 bits an element. Streams that need more between them have keys of their own."""
    count = num_streams if bit_width == 64 else num_streams // 2
    own_keys = jnp.unstack(split(keys, shape=(count,)), axis=-1) if count > 1 else [keys]
    words = [split(key, shape=shape) for key in own_keys]
    if bit_width == 64:
        return words
    halves = [half for word in words for half in _halves(word)]
    return [half.astype(f"uint{bit_width}") for half in (halves if num_streams > 1 else [lax.bitwise_xor(*halves)])]


def threefry2x32(*words: Array) -> tuple[Array, Array]:
    return _halves(_threefry.bind(*jnp.broadcast_arrays(_joined(*words[:2]), _joined(*words[2:]))))


def _joined(high: A, low: A) -> A:
    return high.astype(WORD) << HALF | low.astype(WORD)


def _halves(words: Array) -> tuple[Array, Array]:
    return (words >> HALF).astype(np.uint32), words.astype(np.uint32)
