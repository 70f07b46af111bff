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


def split(keys: Array, *, shape: Sequence[int]) -> Array:
    counters = lax.iota(WORD, math.prod(shape)).reshape(shape)
    return _threefry.bind(*jnp.broadcast_arrays(keys.reshape(*keys.shape, *[1] * len(shape)), counters))


def bits(keys: Array, *, bit_width: int, shape: Sequence[int]) -> Array:
    words = split(keys, shape=shape)
    return words if bit_width == 64 else lax.bitwise_xor(*_halves(words)).astype(f"uint{bit_width}")


def threefry2x32(*words: Array) -> tuple[Array, Array]:
    return _halves(_threefry.bind(*jnp.broadcast_arrays(_joined(*words[:2]), _joined(*words[2:]))))


def _joined(high: A, low: A) -> A:
    return high.astype(WORD) << HALF | low.astype(WORD)


def _halves(words: Array) -> tuple[Array, Array]:
    return (words >> HALF).astype(np.uint32), words.astype(np.uint32)
