"""A whole run as one pure JAX function, for `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.tree_util import PyTreeDef

from jcopt.core.algorithm import Algorithm, extras_of
from jcopt.core.budget import Ledger, Rules
from jcopt.engine import loop
from jcopt.engine.back_ends import choice
from jcopt.engine.back_ends.xla import InTurn
from jcopt.engine.code_cache import CodeCache
from jcopt.engine.ending import history_fields, result_fields
from jcopt.local.interior.solver import InteriorPoint
from jcopt.local.refinement import Refinement
from jcopt.local.sensitivity.rule import has_derivatives, regularity_of, with_derivatives
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.partition import Skeleton, partition
from jcopt.result import Deferred, History, Result
from jcopt.xla.arrays import PyTree
from jcopt.xla.batching.sequential import in_turn_on_a_cpu
from jcopt.xla.compiling.callbacks import raise_callbacks_own, with_wide_callbacks
from jcopt.xla.compiling.kernel import Lowering, shape_on
from jcopt.xla.meshes import is_spread, sealed
from jcopt.xla.settings import compile_settings, is_transformed, own_settings, tracing_settings

T = TypeVar("T")


def run_whole(algorithm: Algorithm, model: Model, rules: Rules, key: Array | np.ndarray, x0: Array | None) -> Result:
    hyperparameters, skeleton = partition(algorithm, rules.target.dtype)
    inputs, wide = (hyperparameters, model, rules, key, x0), jax.enable_x64.value
    transformed, request = is_transformed(inputs), choice.read_request()
    with tracing_settings(wide):
        if is_spread(inputs) or (transformed and jax.sharding.get_abstract_mesh().explicit_axes):
            return sealed(functools.partial(_run, skeleton, True, True, None), *inputs)
        if transformed:
            return _run(skeleton, True, True, choice.kernel_in_jit(request, model.function), *inputs)
        if not choice.keeps_to_the_cpu(request, model.function):
            result = _run(skeleton, True, False, choice.kernel_in_jit(request, model.function), *inputs)
            return _checked_later(result, model, request)
    device = choice.on_the_cpu(request, "").workers[0].device
    with own_settings(wide):
        program = _compile(skeleton, *_form(inputs, device), device, compile_settings())
        try:
            result = program(*jax.device_put(inputs, device))
            if device != request.devices[0]:  # the user's other arrays are there
                result = jax.device_put(jax.device_get(result))
            elif model.function.calls_python:
                jax.block_until_ready(result)
        except Exception as error:
            raise_callbacks_own(error)
            raise
    return _checked_later(result, model, request)


def _checked_later(result: Result, model: Model, request: choice.Request) -> Result:
    """Outside a transformation few ask for the regularity, so it is compiled only for those who do."""
    if not has_derivatives(model.function):
        return result
    wide = jax.enable_x64.value

    def check() -> np.ndarray:
        guess = np.zeros(model.floor.shape, result.x.dtype) if result.multipliers is None else result.multipliers
        inputs = jax.device_get((model, result.x, result.feasible, guess))
        device = choice.on_the_cpu(request, "").workers[0].device
        with own_settings(wide):
            return np.asarray(_compile(None, *_form(inputs, device), device, compile_settings())(*inputs))

    return dataclasses.replace(result, _regularity=Deferred(check))


def _form(inputs: PyTree, device: jax.Device) -> tuple[PyTreeDef, tuple[jax.ShapeDtypeStruct, ...]]:
    leaves, structure = jax.tree.flatten(inputs)
    return structure, tuple(shape_on(device, leaf) for leaf in leaves)


@functools.lru_cache(maxsize=64)
def _compile(
    skeleton: Skeleton | None,
    structure: PyTreeDef,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
    device: jax.Device,
    settings: Hashable,
) -> Callable[..., PyTree]:
    """The run of an algorithm's `skeleton`, or without one the check of a point's regularity."""
    inputs = structure.unflatten(shapes)
    if skeleton is None:
        return Lowering(device, functools.partial(regularity_of, lambda examine: examine), *inputs).compile()
    kept = CodeCache(skeleton, inputs[1].function, inputs, InTurn(device))
    return kept.program("whole run", functools.partial(_run, skeleton, False, False, None), inputs)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _run(
    skeleton: Skeleton,
    in_users_code: bool,
    transformed: bool,
    kernel: str | None,
    hyperparameters: PyTree,
    model: Model,
    rules: Rules,
    key: Array,
    x0: Array | None,
) -> Result:
    """`in_users_code` says that the user compiles it, and may map it, so that callbacks have to be seen to here.

    Only a run that is `transformed` has derivatives. `kernel` names the machine that may take it as one.
    """

    @skeleton.for_tracing
    def search(
        hyperparameters: PyTree, model: Model, rules: Rules, key: Array, x0: Array | None
    ) -> tuple[Ledger, loop.Report]:
        algorithm = skeleton.fill(hyperparameters)
        given = algorithm, model, rules, key, x0
        run = loop.advance(*given, loop.start(*given))
        return run.ledger, loop.report(algorithm, run)

    function = model.function

    def placed(work: Callable[..., T], in_turn: bool = True) -> Callable[..., T]:
        guarded = with_wide_callbacks(work) if in_users_code and function.calls_python else work
        if in_users_code and not function.vectorises:  # a check that fails in one run must not fail the others
            guarded = sequential_vmap(guarded)
        elif in_users_code and in_turn:
            guarded = in_turn_on_a_cpu(guarded)
        if not kernel:
            return guarded
        from jcopt.engine.kernel_in_jit import in_a_kernel  # only a GPU needs the translator

        return in_a_kernel(work, guarded, emulated=kernel == "emulator")

    in_turn = _goes_in_turn(skeleton.fill(hyperparameters), model)
    hyperparameters, frozen, rules, x0 = lax.stop_gradient((hyperparameters, model, rules, x0))
    ledger, report = placed(search, in_turn)(hyperparameters, frozen, rules, key, x0)
    regularity = None
    if transformed:
        guess = jnp.zeros_like(frozen.floor) if report.verdict.multipliers is None else report.verdict.multipliers
        best, regularity = with_derivatives(placed, model, ledger.best, guess)
        ledger = ledger._replace(best=best)
    fields = result_fields(jnp, ledger, rules, frozen.box, model.function.n_ineq, report)
    history = history_fields(jnp, ledger, rules, model.function.n_ineq)
    return Result(**fields, history=History(**history), _regularity=regularity)


def _goes_in_turn(algorithm: Algorithm, model: Model) -> bool:
    """Refinements differ widely in length. And a batch of the interior point's calls to LAPACK can hang a CPU."""
    if isinstance(algorithm, Refinement):
        return True
    refiner = extras_of(algorithm).refiner_for(model.function, len(model.box.lower), model.box.steps is not None)
    return isinstance(refiner, InteriorPoint)
