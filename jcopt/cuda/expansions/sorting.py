"""Stable sorts. A short row counts the members before each. A long one does so in blocks, and merges those."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jcopt.cuda.expansions.arrays import places
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once

LONGEST_COUNTED = 128
BLOCK = 32

_permute = Primitive("permute")  # puts each element of a row at its place, which no other may have
_permute.def_abstract_eval(lambda array, places: array)


def sort(*arrays: Array, dimension: int, num_keys: int, **_: object) -> list[Array]:
    """As in JAX, -0 ties with 0, and NaN goes last."""
    rows = [jnp.moveaxis(array, dimension, -1) for array in arrays]
    ranks = _ranks([_ordinal(_standardised(key)) for key in rows[:num_keys]])
    return [jnp.moveaxis(_permute.bind(row, ranks), -1, dimension) for row in rows]


def top_k(array: Array, *, k: int, axis: int, **_: object) -> list[Array]:
    """In the total order, in which -0 is less than 0, and a NaN's sign counts."""
    rows = jnp.moveaxis(array, axis, -1)
    ranks = _ranks([~_ordinal(rows)])
    return [jnp.moveaxis(_permute.bind(row, ranks)[..., :k], -1, axis) for row in (rows, places(rows.shape, -1))]


def _permuted(array: Array, ranks: Array) -> Array:
    """`_permute` for XLA, where a scatter would need the runtime."""
    pairs = *ranks.shape, ranks.shape[-1]
    sources = jnp.where(computed_once(ranks)[..., None] == places(pairs, -1), places(pairs, -2), 0).sum(-2, np.int32)
    return _at(array, computed_once(sources))


mlir.register_lowering(_permute, mlir.lower_fun(_permuted, multiple_results=False))


def _standardised(key: Array) -> Array:
    return jnp.where(key != key, np.nan, jnp.where(key == 0, 0, key)) if key.dtype.kind == "f" else key


def _ordinal(key: Array) -> Array:
    if key.dtype.kind != "f":
        return key.astype(np.int32) if key.dtype == bool else key
    word = lax.bitcast_convert_type(key, np.dtype(f"i{key.dtype.itemsize}"))
    return jnp.where(word < 0, word ^ np.iinfo(word.dtype).max, word)


def _precedes(others: Sequence[Array], keys: Sequence[Array], on_a_tie: Array) -> Array:
    before = on_a_tie
    for other, key in zip(reversed(others), reversed(keys), strict=True):
        before = (other < key) | ((other == key) & before)
    return before


def _at(rows: Array, indices: Array) -> Array:
    return jnp.take_along_axis(rows, indices, -1, mode="clip", wrap_negative_indices=False)


def _counted(keys: list[Array]) -> Array:
    pairs = *keys[0].shape, keys[0].shape[-1]
    is_earlier = places(pairs, -1) < places(pairs, -2)
    return _precedes([key[..., None, :] for key in keys], [key[..., None] for key in keys], is_earlier).sum(
        -1, np.int32
    )


def _ranks(keys: list[Array]) -> Array:
    """Where each member goes in its row."""
    *batch, length = keys[0].shape
    if length <= LONGEST_COUNTED:
        return _counted(keys)

    def merge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Each member finds, by bisection, how many of the neighbouring run go before it."""
        run, ranks = carry
        ordered = [_permute.bind(key, ranks) for key in keys]
        start = (ranks & -run) ^ run
        is_second = (ranks & run) != 0

        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            step, count = search
            for _ in range(3):  # a step of 0 changes nothing
                probe = start + count + step - 1
                is_before = _precedes([_at(key, probe) for key in ordered], keys, is_second)
                count = jnp.where((count + step <= run) & (probe < length) & is_before, count + step, count)
                step >>= 1
            return step, count

        _, count = loops.while_loop(lambda search: search[0] > 0, halve, (run, jnp.zeros_like(ranks)))
        return 2 * run, (ranks & ~run) + count

    padding = [(0, 0, 0)] * len(batch) + [(0, -length % BLOCK, 0)]
    blocks = [lax.pad(key, np.array(np.iinfo(key.dtype).max, key.dtype), padding) for key in keys]
    ranks = _counted([block.reshape(*batch, -1, BLOCK) for block in blocks]).reshape(*batch, -1)[..., :length]
    ranks += places(ranks.shape, -1) & -BLOCK
    return loops.while_loop(lambda carry: carry[0] < length, merge, (jnp.int32(BLOCK), ranks))[1]
