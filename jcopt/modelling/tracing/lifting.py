"""Turns the numbers in a traced formula into inputs, so that formulas of one structure share their compiled code."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jcopt.xla import catalogue
from jcopt.xla.arrays import is_traced
from jcopt.xla.jaxprs import Atom, bind, equations, interpret, replay_control, type_of

MOST_LIFTED = 2000  # literals; each costs the compiler a little, so a long unrolled formula keeps the rest
TAKES_DATA = catalogue.ELEMENTWISE | catalogue.MOVES | {"cond", "scan", "while", "dynamic_update_slice"}
TAKES_DATA |= catalogue.SCATTERS | {"dot_general", "custom_jvp_call", "custom_vjp_call"}


class Lifted(NamedTuple):
    jaxpr: core.Jaxpr
    arrays: tuple[Array | np.ndarray, ...]  # the new inputs, which follow the first `position` of the old ones


def lift_numbers(jaxpr: core.Jaxpr, position: int) -> Lifted:
    """`jaxpr` with its float literals, and the arrays that its jitted helpers close over, as inputs.

    Zero stays, since it gives sparsity. So do an exponent, an array of ones, and the numbers inside custom rules.
    """
    dtype = type_of(jaxpr.invars[position]).dtype
    numbers: list[float] = []

    def replayed(vector: Array, *inputs: Array) -> list[Array]:
        def as_data(value: Array) -> Array:
            if isinstance(value, jax.core.Tracer) or np.ndim(value) or len(numbers) >= MOST_LIFTED:
                return value
            if jax.typeof(value).dtype != dtype or value == 0 or not np.isfinite(np.asarray(value)):
                return value
            numbers.append(float(value))
            return lax.index_in_dim(vector, min(len(numbers), len(vector)) - 1, keepdims=False)

        def call(closed: core.ClosedJaxpr, *operands: Array) -> list[Array]:
            return interpret(closed.jaxpr, [*map(_fixed, closed.consts), *operands], apply)

        def apply(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
            name = equation.primitive.name
            if name == "pow":
                operands = [as_data(operands[0]), operands[1]]
            elif name in TAKES_DATA and not _is_structure(equation, operands, exponents):
                operands = [as_data(operand) for operand in operands]
            outputs = replay_control(equation, operands, call)
            return bind(equation, operands) if outputs is None else outputs

        vector = _fixed(vector)
        return interpret(jaxpr, inputs, apply)

    def trace(count: int) -> core.ClosedJaxpr:
        numbers.clear()
        return jax.make_jaxpr(lambda *given: replayed(*given))(jax.ShapeDtypeStruct((count,), dtype), *avals)

    avals = [variable.aval for variable in jaxpr.invars]
    exponents = _exponents(jaxpr)
    # A literal that a helper uses twice is lifted twice, so the count is only a guess.
    room = min(1 + sum(_is_float_literal(v) for equation in equations(jaxpr) for v in equation.invars), MOST_LIFTED)
    closed = trace(room)
    if len(numbers) > room:
        closed = trace(room := len(numbers))
    vector, *old = closed.jaxpr.invars
    inputs = [*old[:position], *closed.jaxpr.constvars, vector, *old[position:]]
    hoisted = (np.asarray(array) if isinstance(array, np.ndarray) else array for array in closed.consts)
    padded = np.array(numbers + [1] * (room - len(numbers)), dtype)
    return Lifted(closed.jaxpr.replace(constvars=[], invars=inputs), (*hoisted, padded))


def _fixed(array: Array) -> Array:
    """With no tangent at all: one of zero could meet an infinite slope, or a rule that refuses it."""
    return lax.stop_gradient(array) if jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact) else array


def _is_float_literal(variable: Atom) -> bool:
    return isinstance(variable, core.Literal) and np.asarray(variable.val).dtype.kind == "f"


def _exponents(jaxpr: core.Jaxpr) -> set[core.Var]:
    """The variables that are raised to, since a literal may be cast or broadcast on its way there."""
    return {
        equation.invars[1]
        for equation in equations(jaxpr)
        if equation.primitive.name == "pow" and isinstance(equation.invars[1], core.Var)
    }


def _is_structure(equation: core.JaxprEqn, operands: list[Array], exponents: set[core.Var]) -> bool:
    """Whether it makes an exponent, or ones, from which masks and indices such as `triu_indices` are worked out."""
    name = equation.primitive.name
    if name == "broadcast_in_dim" and not is_traced(operands) and np.array_equal(operands[0], 1):
        return True
    return name in ("convert_element_type", "broadcast_in_dim") and equation.outvars[0] in exponents
