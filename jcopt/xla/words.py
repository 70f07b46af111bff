"""A pytree of numbers of any types as one vector of machine words, which the host reads and writes in place."""

import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.xla.arrays import PyTree, is_key
from jcopt.xla.barrier import computed_once

ALIGNMENT = 64  # bytes


class Words:
    """For pytrees with the shapes of `like`. Every number has its own words, and a narrow one the low bytes of one."""

    def __init__(self, like: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._keys = {i: leaf.dtype for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)}
        for place in self._keys:
            leaves[place] = jax.eval_shape(jax.random.key_data, leaves[place])
        dtypes = [np.dtype(leaf.dtype) for leaf in leaves]
        self._word = _unsigned(max(map(_real, dtypes), key=lambda dtype: dtype.itemsize))
        self._places, end = [], 0
        for leaf, dtype in zip(leaves, dtypes, strict=True):
            start, end = end, end + math.prod(leaf.shape) * max(dtype.itemsize // self._word.itemsize, 1)
            self._places.append((start, end, leaf.shape, dtype))
        self.like = jax.ShapeDtypeStruct((end,), self._word)

    def pack(self, tree: PyTree) -> Array:
        parts = []
        for leaf, (start, end, _, dtype) in zip(_numbers(tree), self._places, strict=True):
            parts.append(lax.reshape(self._to_words(leaf, dtype), [end - start]))
        return lax.concatenate(parts, 0)

    def unpack(self, words: Array) -> PyTree:
        parts = zip(lax.split(words, [end - start for start, end, *_ in self._places]), self._places, strict=True)
        leaves = computed_once([_from_words(part, shape, dtype) for part, (_, _, shape, dtype) in parts])
        for place, dtype in self._keys.items():
            leaves[place] = jax.random.wrap_key_data(leaves[place], dtype=dtype)
        return jax.tree.unflatten(self._structure, leaves)

    def on_host(self, tree: PyTree = None) -> tuple[np.ndarray, PyTree]:
        """A vector that holds `tree` or zeros, and the pytree of views of it. A random key is seen as its data."""
        words, views = aligned_zeros(self.like.shape, self._word), []
        for start, end, shape, dtype in self._places:
            pieces = words[start:end].view(dtype).reshape(*shape, max(words.itemsize // dtype.itemsize, 1))
            views.append(pieces[..., 0 if sys.byteorder == "little" else -1])
        if tree is not None:
            for view, leaf in zip(views, _numbers(tree), strict=True):
                view[...] = leaf
        return words, jax.tree.unflatten(self._structure, views)

    def _to_words(self, leaf: Array, dtype: np.dtype) -> Array:
        if dtype.kind == "c":
            return lax.bitcast_convert_type(jnp.stack([leaf.real, leaf.imag], axis=-1), self._word)
        bits = leaf if dtype.kind == "b" else lax.bitcast_convert_type(leaf, _unsigned(dtype))
        return lax.convert_element_type(bits, self._word)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that XLA's CPU client reads where it lies."""
    size = math.prod(shape) * dtype.itemsize
    room = np.zeros(size + ALIGNMENT, np.uint8)
    start = -room.ctypes.data % ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)


def _numbers(tree: PyTree) -> list[Array]:
    return [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in jax.tree.leaves(tree)]


def _from_words(words: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if dtype.kind == "c":
        pairs = lax.bitcast_convert_type(words, _real(dtype)).reshape(*shape, 2)
        return lax.complex(pairs[..., 0], pairs[..., 1])
    bits = lax.convert_element_type(lax.reshape(words, shape), dtype if dtype.kind == "b" else _unsigned(dtype))
    return bits if dtype.kind == "b" else lax.bitcast_convert_type(bits, dtype)


def _real(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"f{dtype.itemsize // 2}") if dtype.kind == "c" else dtype


def _unsigned(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"u{dtype.itemsize}")
