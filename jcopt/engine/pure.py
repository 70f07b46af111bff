"""A whole run as one pure JAX function, for `jit`, `vmap` and `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import Rules
from jcopt.engine import loop
from jcopt.engine.kernel import chosen_devices, compile_settings, lower_for, own_settings, shape_on
from jcopt.local.sensitivity import with_derivatives
from jcopt.modelling.model import Model
from jcopt.modelling.partition import Skeleton, partition
from jcopt.primitives.arrays import is_traced
from jcopt.result import Result


def is_transformed(*inputs: Any) -> bool:
    """Whether the caller is inside `jit` or the like, where even an operation on constants gives a tracer."""
    with jax.disable_jit(False):
        return is_traced(inputs, lax.iota(np.int32, 1))


def run_whole(algorithm: Any, model: Model, rules: Rules, key: Any, x0: Any) -> Result:
    hyperparameters, skeleton = partition(algorithm, rules.target.dtype)
    inputs, device = (hyperparameters, model, rules, key, x0), chosen_devices()[0]
    with own_settings(jax.enable_x64.value):
        if is_transformed(inputs) or device.platform != "cpu":
            return _run(skeleton, *inputs)
        leaves, structure = jax.tree.flatten(inputs)
        shapes = tuple(shape_on(device, leaf) for leaf in leaves)
        return _compile(skeleton, structure, shapes, device, compile_settings())(*jax.device_put(inputs, device))


@functools.lru_cache(maxsize=64)
def _compile(skeleton: Skeleton, structure: Any, shapes: Any, device: Any, settings: Any) -> Callable[..., Result]:
    inputs = structure.unflatten(shapes)
    return lower_for(device, functools.partial(_run, skeleton), *inputs, calls_python=inputs[1].function.calls_python)()


@functools.partial(jax.jit, static_argnums=0)
def _run(skeleton: Skeleton, hyperparameters: Any, model: Model, rules: Rules, key: Array, x0: Any) -> Result:
    hyperparameters, frozen, rules, x0 = lax.stop_gradient((hyperparameters, model, rules, x0))
    algorithm = skeleton.fill(hyperparameters)
    run = loop.advance(algorithm, frozen, rules, key, x0, loop.start(algorithm, frozen, rules, key, x0))
    ledger = run.ledger._replace(best=with_derivatives(model, run.ledger.best))
    return loop.to_result(jnp, ledger, rules, model.function.n_ineq, loop.information(algorithm, run))
