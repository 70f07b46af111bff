"""A costly branch that only some seeds take. Under `vmap` a CPU gathers those seeds, and leaves the others alone."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jcopt.xla import loops
from jcopt.xla.arrays import PyTree
from jcopt.xla.control import take, when_any
from jcopt.xla.jaxprs import bind, interpret

T = TypeVar("T")
GROUP = 8  # seeds that are worked on together


def when_gathered(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`when_any`, for an `update` with much arithmetic and no side effects. An accelerator takes all seeds at once."""
    leaves, structure = jax.tree.flatten(state)
    traced = jax.make_jaxpr(lambda *given: jax.tree.leaves(update(jax.tree.unflatten(structure, given))))(*leaves)

    def updated(constants: Sequence[Array], leaves: Sequence[Array]) -> list[Array]:
        return interpret(traced.jaxpr, [*constants, *leaves], bind)

    def plainly(condition: Array, constants: Sequence[Array], leaves: list[Array]) -> list[Array]:
        return when_any(condition, lambda leaves: updated(constants, leaves), leaves)

    branch = custom_vmap(plainly)

    @branch.def_vmap
    def _(
        size: int, batched: PyTree, condition: Array, constants: list[Array], leaves: list[Array]
    ) -> tuple[list[Array], list[bool]]:
        condition, leaves = jax.tree.map(
            lambda leaf, has_axis: leaf if has_axis else lax.broadcast(leaf, (size,)),
            (condition, leaves),
            (batched[0], batched[2]),
        )
        axes = [0 if has_axis else None for has_axis in batched[1]]

        def together() -> list[Array]:
            return jax.vmap(plainly, (0, axes, 0))(condition, constants, leaves)

        def next_group(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            waiting, leaves = carry
            (seeds,) = jnp.nonzero(waiting, size=GROUP, fill_value=jnp.argmax(waiting))  # a spare place repeats one
            own = [
                constant if axis is None else take(constant, seeds)
                for constant, axis in zip(constants, axes, strict=True)
            ]
            rows = jax.vmap(updated, (axes, 0))(own, take(leaves, seeds))
            return waiting.at[seeds].set(False), [old.at[seeds].set(new) for old, new in zip(leaves, rows, strict=True)]

        def in_groups() -> list[Array]:
            return loops.while_loop(lambda carry: carry[0].any(), next_group, (condition, leaves))[1]

        outputs = lax.platform_dependent(cpu=in_groups, default=together) if size > GROUP else together()
        return outputs, [True] * len(leaves)

    return jax.tree.unflatten(structure, branch(condition, list(traced.consts), leaves))
