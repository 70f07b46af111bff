"""Gives runs their kernel inside a user's own `jit`, under any number of `vmap`s.

The runs are one primitive until the program is lowered. Only then is it known which device it is for, and whether it is
being exported, which a launch from Python would not survive.
"""

import concurrent.futures
import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jcopt.cuda.kernel import MOST_ELEMENTS, translate
from jcopt.cuda.machines.machine import Launcher, machine_code
from jcopt.cuda.nodes import NoKernelError
from jcopt.cuda.teams import Crowd, team_for
from jcopt.engine.back_ends.choice import machine_of
from jcopt.xla.arrays import PyTree
from jcopt.xla.control import take
from jcopt.xla.execution import Execution, traced_for
from jcopt.xla.settings import devices_of, tracing_settings


class Level(NamedTuple):
    """One `vmap`. The operands that it `maps` have its axis first, before those of the levels inside it."""

    size: int
    maps: tuple[bool, ...]


def in_a_kernel(run: Callable[..., PyTree], otherwise: Callable[..., PyTree], emulated: bool) -> Callable[..., PyTree]:
    """`run`, as a kernel wherever there can be one. `otherwise` does the same. Neither may be differentiated."""

    def call(*arguments: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        closed, results = jax.make_jaxpr(traced_for(Execution.TEAMS, run), return_shape=True)(*arguments)
        if closed.effects:
            return otherwise(*arguments)

        def by_xla(*leaves: Any) -> list[Array]:
            return jax.tree.leaves(otherwise(*jax.tree.unflatten(structure, leaves)))

        options = {"x64": jax.enable_x64.value, "emulated": emulated, "levels": ()}
        return jax.tree.unflatten(
            jax.tree.structure(results), _runs.bind(*leaves, run=closed, by_xla=by_xla, **options)
        )

    return call


def _shapes(*_: object, run: Any, levels: Sequence[Level], **__: object) -> list[Any]:
    return [jax.core.ShapedArray((*(level.size for level in levels), *a.shape), a.dtype) for a in run.out_avals]


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, levels: tuple[Level, ...], **params: Any) -> Any:
    moved = [each if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in zip(operands, axes, strict=True)]
    size = next(len(each) for each, axis in zip(moved, axes, strict=True) if axis is not None)
    outputs = _runs.bind(*moved, levels=(Level(size, tuple(axis is not None for axis in axes)), *levels), **params)
    return outputs, [0] * len(outputs)


def _lower(
    on_gpu: bool, context: Any, *operands: Any, run: Any, by_xla: Any, levels: Any, x64: bool, emulated: bool
) -> Any:
    function, module = by_xla, context.module_context
    for level in reversed(levels):
        function = jax.vmap(function, tuple(0 if maps else None for maps in level.maps), axis_size=level.size)
    is_alone = getattr(module.axis_context, "num_devices", None) == 1
    with tracing_settings(x64):
        if on_gpu != emulated and is_alone and not module.lowering_parameters.for_export:
            with contextlib.suppress(NoKernelError):
                function = _launching(devices_of("cuda" if on_gpu else "cpu"), run, levels, context.avals_in)
        return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _launching(
    devices: list[jax.Device], run: Any, levels: Sequence[Level], avals: Sequence[Any]
) -> Callable[..., PyTree]:
    """A function of the operands that launches the kernel, on whichever of the `devices` the program is given."""
    sizes, (machine, *others) = tuple(level.size for level in levels), dict.fromkeys(map(machine_of, devices))
    if others or not 0 < (count := math.prod(sizes)) < MOST_ELEMENTS:
        raise NoKernelError("there is no one kernel for these runs and devices")
    closed = jax.make_jaxpr(functools.partial(_numbered, run, levels))(np.int32(0), *avals)
    team = functools.partial(team_for, machine.hardware, Crowd.of(count, machine.hardware))
    kernel = translate(closed, [True] + [False] * len(avals), team)
    launcher = Launcher(machine, kernel, machine_code(machine, kernel))
    with concurrent.futures.ThreadPoolExecutor(1) as outside:  # this thread is inside a transformation
        outside.submit(launcher.try_loading, devices[0]).result()
    return lambda *operands: launcher.outputs(sizes, lax.iota(np.int32, count), *operands)


def _numbered(run: Any, levels: Sequence[Level], number: Array, *operands: Any) -> Any:
    """The run of that `number`. It reads its own rows, so that no operand is repeated for the levels that share it."""
    stride = math.prod(level.size for level in levels)
    for level in levels:
        stride //= level.size
        row = lax.rem(lax.div(number, np.int32(stride)), np.int32(level.size))
        operands = tuple(take(each, row) if maps else each for each, maps in zip(operands, level.maps, strict=True))
    return core.jaxpr_as_fun(run)(*operands)


_runs = core.Primitive("runs")
_runs.multiple_results = True
_runs.def_abstract_eval(_shapes)
_runs.def_impl(
    lambda *operands, **params: jax.disable_jit(False)(jax.jit(functools.partial(_runs.bind, **params)))(*operands)
)
batching.primitive_batchers[_runs] = _batch
mlir.register_lowering(_runs, functools.partial(_lower, False))
mlir.register_lowering(_runs, functools.partial(_lower, True), platform="cuda")
