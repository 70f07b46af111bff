"""A rule for `vmap` under which members that have finished cost a CPU nothing."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jcopt.xla import loops
from jcopt.xla.arrays import PyTree

T = TypeVar("T")


def in_turn_on_a_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which `vmap` runs for one member after another on a CPU, and in lock step on any other device.

    It must not be differentiated.
    """
    once = jax.jit(function)  # so that it is traced once for all its uses

    def call(*arguments: PyTree) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        return _with_rule(lambda *given: once(*jax.tree.unflatten(structure, given)))(*leaves)

    return call


def _with_rule(function: Callable[..., T]) -> Callable[..., T]:
    ruled = custom_vmap(function)

    @ruled.def_vmap
    def _(size: int, batched: Sequence[bool], *leaves: Array) -> tuple[T, PyTree]:
        def in_turn(*given: Array) -> T:
            def member(own: list[Array | None]) -> T:
                return function(*(leaf if part is None else part for leaf, part in zip(given, own, strict=True)))

            return loops.map(member, [leaf if varies else None for leaf, varies in zip(given, batched, strict=True)])

        together = jax.vmap(function, tuple(0 if varies else None for varies in batched), axis_size=size)

        def mapped(*given: Array) -> T:
            return lax.platform_dependent(*given, cpu=in_turn, default=together)

        outputs = _with_rule(mapped)(*leaves)  # an outer `vmap` finds the rule again
        return outputs, jax.tree.map(lambda _: True, outputs)

    return ruled
