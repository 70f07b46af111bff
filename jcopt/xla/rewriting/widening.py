"""Replays a program that was traced in single precision in double precision."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jcopt.xla.jaxprs import bind, inner_programs, interpret, replay_control, type_of

Original = Callable[[Array], Array | np.ndarray]  # gives a constant as it was before it was rounded
WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(np.complex128)}
TYPE_PARAMETERS = ("dtype", "new_dtype", "preferred_element_type")
BOUND_TO_THEIR_TYPES = ("bitcast_convert_type", "pure_callback", "io_callback", "ffi_call", "nextafter")


def widened(original: Original, closed: core.ClosedJaxpr, *inputs: Array) -> list[Array]:
    """The outputs of a closed jaxpr."""
    values = [_widen(value) for value in (*map(original, closed.consts), *inputs)]
    return [_widen(output) for output in interpret(closed.jaxpr, values, functools.partial(_apply, original))]


def _widen(value: Any) -> Any:
    dtype = getattr(value, "dtype", None)
    if dtype not in WIDER:
        return value
    return value.astype(WIDER[dtype]) if isinstance(value, jax.Array) else np.array(value, WIDER[dtype])


def _apply(original: Original, equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    name = equation.primitive.name
    parameters = equation.params
    operands = [_widen(value) for value in operands]
    call = functools.partial(widened, original)
    if (outputs := replay_control(equation, operands, call)) is not None:
        return outputs
    if name == "custom_jvp_call":
        return _with_own_rule(functools.partial(call, parameters["call_jaxpr"]), equation, operands)
    holds_code = any(callable(p) and not isinstance(p, type) for p in parameters.values())
    if name in BOUND_TO_THEIR_TYPES or holds_code or (any(inner_programs(equation)) and "scatter" not in name):
        return _as_traced(equation, *operands)
    types = {key: WIDER.get(parameters[key], parameters[key]) for key in TYPE_PARAMETERS if key in parameters}
    return bind(equation, operands, **types)


def _as_traced(equation: core.JaxprEqn, *operands: Array) -> list[Array]:
    """An operation that cannot change its types is given the ones that it was traced with."""
    types = [type_of(variable).dtype for variable in equation.invars]
    narrowed = [jnp.asarray(a, dtype) if dtype in WIDER else a for a, dtype in zip(operands, types, strict=True)]
    return [_widen(output) for output in bind(equation, narrowed)]


def _with_own_rule(call: Callable[..., list[Array]], equation: core.JaxprEqn, operands: list[Array]) -> list[Array]:
    """The value in double precision, and the derivative by the function's own rule."""
    function = jax.custom_jvp(lambda *inputs: call(*inputs))
    constants = equation.params["num_consts"]

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[list[Array], list[Array]]:
        narrow = functools.partial(_as_traced, equation, *primals[:constants])
        return function(*primals), jax.jvp(narrow, primals[constants:], tangents[constants:])[1]

    function.defjvp(rule)
    return function(*operands)
