"""A rule for `vmap` under which members that have finished cost a CPU nothing."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from jcopt.xla import loops


def in_turn_on_a_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which `vmap` runs for one member after another on a CPU, and in lock step on any other device.

    It must not be differentiated.
    """
    once = jax.jit(function)  # so that it is traced once for all its uses

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        return _with_rule(lambda *given: once(*jax.tree.unflatten(structure, given)))(*leaves)

    return call


def _with_rule(function: Callable[..., Any]) -> Callable[..., Any]:
    ruled = custom_vmap(function)

    @ruled.def_vmap
    def _(size: int, batched: Sequence[bool], *leaves: Any) -> tuple[Any, Any]:
        def in_turn(*given: Any) -> Any:
            def member(own: list[Any]) -> Any:
                return function(*(leaf if part is None else part for leaf, part in zip(given, own, strict=True)))

            return loops.map(member, [leaf if varies else None for leaf, varies in zip(given, batched, strict=True)])

        together = jax.vmap(function, tuple(0 if varies else None for varies in batched), axis_size=size)

        def mapped(*given: Any) -> Any:
            return lax.platform_dependent(*given, cpu=in_turn, default=together)

        outputs = _with_rule(mapped)(*leaves)  # an outer `vmap` finds the rule again
        return outputs, jax.tree.map(lambda _: True, outputs)

    return ruled
