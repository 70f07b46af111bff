"""Applies a function to many points, as many at a time as is safe."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax

from jcopt.xla import loops

CHUNK_BYTES = 2**22  # of the largest array, over the points that are evaluated together
# JAX hands a larger batch to XLA's thread pool and waits. If every thread of the pool waits so, none ever ends.
MOST_LAPACK_FLOPS = 200_000
T = TypeVar("T")


def one_by_one(function: Callable[..., T]) -> Callable[..., T]:
    return lambda *rows: loops.map(lambda row: function(*row), rows)


def in_chunks(function: Callable[..., T], point_bytes: int, lapack_flops: int) -> Callable[..., T]:
    """`function` under `vmap`, for as many rows as fit in memory and, on a CPU, in one call to LAPACK."""
    fitting = CHUNK_BYTES // point_bytes
    on_a_cpu = max(1, MOST_LAPACK_FLOPS // lapack_flops) if lapack_flops else fitting

    def chunks_of(size: int, *rows: Array) -> T:
        if len(rows[0]) <= size:
            return jax.vmap(function)(*rows)
        return loops.map(lambda row: function(*row), rows, batch_size=size if size > 1 else None)

    def mapped(*rows: Array) -> T:
        if min(fitting, len(rows[0])) <= on_a_cpu:
            return chunks_of(fitting, *rows)
        cpu, default = (functools.partial(chunks_of, size) for size in (on_a_cpu, fitting))
        return lax.platform_dependent(*rows, cpu=cpu, default=default)

    return mapped
