"""Reductions that stay cheap under `vmap` on a CPU. Everywhere else they are the plain operations.

Outside a kernel, XLA's CPU compiler hands a batch of short sums to a library, and reads a long minimum's input back
from memory in scalar code. Written out over slices, each fuses with the formula that makes its terms.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

LONGEST_FUSED = 32  # XLA splits a longer reduction
MOST_FOLDS = 7
LONGEST_CHAIN = 256  # in a longer minimum, even of one run, each step would wait for the last


def total(terms: Array, axis: int) -> Array:
    """The sum of floats along an axis."""
    return _total.bind(terms, axis=axis % terms.ndim, batched=False)


def smallest(integers: Array) -> Array:
    """The least of a vector."""
    return _smallest.bind(integers, axis=0, batched=False)


def any_of(flags: Array) -> Array:
    return _any_of.bind(flags, axis=0, batched=False)


def geometric_mean(values: Array, counted: Array) -> Array:
    """Of the `counted` values, or 1 if there are none."""
    mean = jnp.where(counted, jnp.log(values), 0).sum() / jnp.maximum(counted.sum(), 1)
    return math.e**mean  # a single `exp` would have LLVM simplify the whole kernel a second time


def _written_out(terms: Array, axis: int) -> Array:
    if not 0 < terms.shape[axis] <= LONGEST_FUSED:
        return terms.sum(axis)
    return functools.reduce(lax.add, [lax.index_in_dim(terms, i, axis, False) for i in range(terms.shape[axis])])


def _folded(pair: Callable[..., Array], whole: Callable[..., Array], rows: Array, axis: int) -> Array:
    while (length := rows.shape[axis]) > LONGEST_FUSED:
        folds = min(MOST_FOLDS, -(-length // LONGEST_FUSED))
        width = -(-length // folds)
        starts = np.linspace(0, length - width, folds).round().astype(int).tolist()  # an overlap does no harm
        rows = functools.reduce(pair, [lax.slice_in_dim(rows, i, i + width, axis=axis) for i in starts])
    return whole(rows, axis)


def _without_axis(array: ShapedArray, axis: int, batched: bool) -> ShapedArray:
    return ShapedArray(array.shape[:axis] + array.shape[axis + 1 :], array.dtype)


def _reduction(
    name: str, plain: Callable[..., Array], batched_on_cpu: Callable[..., Array], longest_plain: float = math.inf
) -> Primitive:
    def anywhere(array: Array, axis: int, batched: bool) -> Array:
        return plain(array, (axis,))

    def on_cpu(array: Array, axis: int, batched: bool) -> Array:
        return batched_on_cpu(array, axis) if batched or array.shape[axis] > longest_plain else plain(array, (axis,))

    def batch(given: Sequence[Array], axes: Sequence[int], axis: int, batched: bool) -> tuple[Array, int]:
        place = axes[0]
        return primitive.bind(given[0], axis=axis + (place <= axis), batched=True), place - (place > axis)

    primitive = Primitive(name)
    primitive.def_impl(anywhere)
    primitive.def_abstract_eval(_without_axis)
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, mlir.lower_fun(anywhere, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    return primitive


_total = _reduction("total", lax.reduce_sum, _written_out)
_smallest = _reduction("smallest", jnp.min, functools.partial(_folded, lax.min, jnp.min), LONGEST_CHAIN)
_any_of = _reduction("any_of", jnp.any, functools.partial(_folded, lax.bitwise_or, jnp.any))
ad.defjvp(_total, lambda tangent, terms, axis, batched: tangent.sum(axis))
