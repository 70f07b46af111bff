"""The loops of `jax.lax`, in forms that stay loops inside inlined code. See `xla.inlining`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jcopt.xla.inlining import as_here, as_usual

T = TypeVar("T")
X = TypeVar("X")
Y = TypeVar("Y")


def while_loop(going: Callable[[T], ArrayLike], body: Callable[[T], T], state: T) -> T:
    return as_usual(lax.while_loop)(as_here(going), as_here(body), state)


def fori_loop(start: ArrayLike, end: ArrayLike, body: Callable[[Array, T], T], state: T) -> T:
    return as_usual(lax.fori_loop)(start, end, as_here(body), state)


def steps(count: int, step: Callable[[Array, T], T], state: T) -> T:
    """`fori_loop` with a counter of 32 bits, which a GPU handles in one instruction."""
    if not count:
        return state
    return while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, step(*c)), (jnp.int32(0), state))[1]


def scan(step: Callable[[T, X], tuple[T, Y]], state: T, rows: X, **options: Any) -> tuple[T, Y]:
    return as_usual(lax.scan)(as_here(step), state, rows, **options)


def map(function: Callable[[X], Y], rows: X, batch_size: int | None = None) -> Y:
    return as_usual(lax.map)(as_here(function), rows, batch_size=batch_size)
