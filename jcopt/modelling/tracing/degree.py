"""Tells from a traced formula whether it is a quadratic program, by the degree in x of each array."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax.extend import core

from jcopt.xla import catalogue
from jcopt.xla.jaxprs import Atom, scan_parts, type_of

# An index or a condition that follows x needs an operation that is not listed.
LINEAR = {"add", "add_any", "sub", "neg", "copy", "reduce_sum", "cumsum", "select_n", "scatter", "scatter-add"}
LINEAR |= catalogue.MOVES | catalogue.INDEXED_MOVES.keys()


def is_quadratic_program(jaxpr: core.Jaxpr, position: int) -> bool:
    """Whether f is of degree two in the input at `position`, and every constraint of degree one at most."""
    degrees = _degrees(jaxpr, [place == position for place in range(len(jaxpr.invars))])
    values = jaxpr.outvars[0]
    joins = [e for e in jaxpr.eqns if e.primitive.name == "concatenate" and e.outvars[0] is values]
    f, *constraints = [part for part in joins[0].invars if type_of(part).size] if joins else [values]
    return type_of(f).size == 1 and _of(degrees, [f]) == [2] and max(_of(degrees, constraints), default=0) <= 1


def _of(degrees: dict[core.Var, float], atoms: Sequence[Atom]) -> list[float]:
    return [degrees.get(atom, 0) if isinstance(atom, core.Var) else 0 for atom in atoms]


def _degrees(jaxpr: core.Jaxpr, inputs: Sequence[float]) -> dict[core.Var, float]:
    degrees = dict(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        if any(operands := _of(degrees, equation.invars)):
            degrees.update(zip(equation.outvars, _of_outputs(equation, operands), strict=True))
    return degrees


def _of_outputs(equation: core.JaxprEqn, operands: list[float]) -> list[float]:
    if equation.primitive.name not in ("jit", "scan"):
        return [_of_result(equation, operands)] * len(equation.outvars)
    inner = equation.params["jaxpr"].jaxpr
    start, end = scan_parts(equation) if equation.primitive.name == "scan" else (0, 0)
    while True:
        outputs = _of(_degrees(inner, operands), inner.outvars)
        carry = [max(pair) if max(pair) <= 2 else math.inf for pair in zip(operands[start:end], outputs, strict=False)]
        if carry == operands[start:end]:
            return carry + outputs[len(carry) :]
        operands[start:end] = carry


def _of_result(equation: core.JaxprEqn, operands: list[float]) -> float:
    match equation.primitive.name:
        case "mul" | "dot_general":
            return sum(operands)
        case "square":
            return 2 * operands[0]
        case "integer_pow" if equation.params["y"] > 0:
            return equation.params["y"] * operands[0]
        case "div" if not operands[1]:
            return operands[0]
        case "convert_element_type" if jnp.can_cast(type_of(equation.invars[0]).dtype, equation.params["new_dtype"]):
            return operands[0]
        case name:
            return max(operands) if name in LINEAR else math.inf
