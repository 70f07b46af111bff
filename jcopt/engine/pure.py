"""A whole run as one pure JAX function, for `jit`, `vmap` and `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.tree_util import PyTreeDef

from jcopt.core.algorithm import Algorithm
from jcopt.core.budget import Ledger, Rules
from jcopt.engine import loop
from jcopt.engine.back_ends import choice
from jcopt.engine.back_ends.xla import InTurn
from jcopt.engine.code_cache import CodeCache
from jcopt.engine.ending import result_fields
from jcopt.local.refinement import Refinement
from jcopt.local.sensitivity import with_derivatives
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.partition import Skeleton, partition
from jcopt.result import History, Result
from jcopt.xla.arrays import PyTree
from jcopt.xla.batching.sequential import in_turn_on_a_cpu
from jcopt.xla.compiling.callbacks import raise_callbacks_own, with_wide_callbacks
from jcopt.xla.compiling.kernel import shape_on
from jcopt.xla.meshes import is_spread, sealed
from jcopt.xla.settings import compile_settings, is_transformed, own_settings, tracing_settings


def run_whole(algorithm: Algorithm, model: Model, rules: Rules, key: Any, x0: Array | None) -> Result:
    hyperparameters, skeleton = partition(algorithm, rules.target.dtype)
    inputs, wide = (hyperparameters, model, rules, key, x0), jax.enable_x64.value
    transformed, request = is_transformed(inputs), choice.read_request()
    with tracing_settings(wide):
        if is_spread(inputs) or (transformed and jax.sharding.get_abstract_mesh().explicit_axes):
            return sealed(functools.partial(_run, skeleton, True, None), *inputs)
        if transformed or not choice.keeps_to_the_cpu(request, model.function):
            return _run(skeleton, True, choice.kernel_in_jit(request, model.function), *inputs)
    device = choice.on_the_cpu(request, "").workers[0].device
    with own_settings(wide):
        leaves, structure = jax.tree.flatten(inputs)
        shapes = tuple(shape_on(device, leaf) for leaf in leaves)
        program = _compile(skeleton, structure, shapes, device, compile_settings())
        try:
            result = program(*jax.device_put(inputs, device))
            if device != request.devices[0]:  # the user's other arrays are there
                return jax.device_put(jax.device_get(result))
            return jax.block_until_ready(result) if model.function.calls_python else result
        except Exception as error:
            raise_callbacks_own(error)
            raise


@functools.lru_cache(maxsize=64)
def _compile(
    skeleton: Skeleton,
    structure: PyTreeDef,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
    device: jax.Device,
    settings: Any,
) -> Callable[..., Result]:
    inputs = structure.unflatten(shapes)
    kept = CodeCache(skeleton, inputs[1].function, inputs, InTurn(device))
    return kept.program("whole run", functools.partial(_run, skeleton, False, None), inputs)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run(
    skeleton: Skeleton,
    in_users_code: bool,
    kernel: str | None,
    hyperparameters: PyTree,
    model: Model,
    rules: Rules,
    key: Array,
    x0: Array | None,
) -> Result:
    """`in_users_code` says that the user compiles it, and may map it, so that callbacks have to be seen to here.

    `kernel` names the machine that may take it as one.
    """

    @skeleton.for_tracing
    def search(
        hyperparameters: PyTree, model: Model, rules: Rules, key: Array, x0: Array | None
    ) -> tuple[Ledger, loop.Report]:
        algorithm = skeleton.fill(hyperparameters)
        given = algorithm, model, rules, key, x0
        run = loop.advance(*given, loop.start(*given))
        return run.ledger, loop.report(algorithm, run)

    guarded = with_wide_callbacks(search) if in_users_code and model.function.calls_python else search
    if in_users_code and not model.function.vectorises:  # a check that fails in one run must not fail the others
        guarded = sequential_vmap(guarded)
    elif in_users_code and isinstance(skeleton.fill(hyperparameters), Refinement):  # their lengths differ widely
        guarded = in_turn_on_a_cpu(guarded)
    if kernel:
        from jcopt.engine.kernel_in_jit import in_a_kernel  # only a GPU needs the translator

        guarded = in_a_kernel(search, guarded, emulated=kernel == "emulator")
    hyperparameters, frozen, rules, x0 = lax.stop_gradient((hyperparameters, model, rules, x0))
    ledger, info = guarded(hyperparameters, frozen, rules, key, x0)
    ledger = ledger._replace(best=with_derivatives(model, ledger.best))
    fields, history = result_fields(jnp, ledger, rules, frozen.box, model.function.n_ineq, info)
    return Result(**fields, history=History(**history))
