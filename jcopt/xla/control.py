"""Control flow and indexing on pytrees, in forms that are cheap both alone and under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.execution import in_teams

T = TypeVar("T")


def select(condition: Array, chosen: T, other: T) -> T:
    """`chosen` where `condition` holds, else `other`; the condition spans the leading axes."""
    condition = computed_once(condition)

    def leaf(a: Array, b: Array) -> Array:
        if jnp.ndim(condition) == 0 and jax.typeof(a) == jax.typeof(b):
            return lax.select(condition, a, b)  # the same, but quicker to trace
        return jnp.where(lax.expand_dims(condition, range(jnp.ndim(condition), jnp.ndim(a))), a, b)

    return jax.tree.map(leaf, chosen, other)


def when_any(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if `condition`, else `state`.

    A loop of at most one pass: under `vmap` it is skipped when no seed needs it, where `cond` would always run.
    """
    if in_teams():
        return when_masked(condition, update, state)
    return loops.while_loop(lambda c: c[0], lambda c: (jnp.zeros((), bool), update(c[1])), (condition, state))[1]


def when_masked(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`when_any` for an update that is cheap, or that some seed nearly always needs. Under `vmap` it always runs.

    A GPU then need not stop to ask whether any seed needs it.
    """
    return lax.cond(condition, update, lambda state: state, state)


def in_rounds(going: Callable[[T], Array], body: Callable[[T], T], state: T, passes: int) -> T:
    """`lax.while_loop`, which asks only after so many `passes` whether to go on. A pass too many must do no harm."""
    if in_teams():
        return loops.while_loop(going, body, state)
    return loops.while_loop(going, lambda state: loops.fori_loop(0, passes, lambda _, s: body(s), state), state)


def take(tree: T, index: Array | np.ndarray | int) -> T:
    """Row `index`, or rows `index`, of every leaf. Indices must be in range and not negative."""
    if jnp.ndim(index) == 0:
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, 0, False, allow_negative_indices=False), tree)
    return jax.tree.map(
        lambda a: jnp.asarray(a).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), tree
    )


def put(tree: T, index: Array | np.ndarray | int, rows: T) -> T:
    """`tree` with one row, or a block of rows, written at `index`."""
    return jax.tree.map(
        lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0, allow_negative_indices=False), tree, rows
    )


def concatenate(*trees: T) -> T:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *trees)


def zeros_like_result(function: Callable[[], T]) -> T:
    """A placeholder with the shapes of what `function` returns, which is not run."""
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(function))
