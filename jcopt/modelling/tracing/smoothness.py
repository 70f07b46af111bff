"""Tells from a traced formula whether it is smooth everywhere, in which case a refiner needs no guard against jumps."""

import itertools

import jax.numpy as jnp
from jax.extend import core

from jcopt.xla.jaxprs import type_of

ARITHMETIC = {"add", "sub", "mul", "neg", "square", "dot_general", "reduce_sum", "reduce_prod", "cumsum"}
FUNCTIONS = {"sin", "cos", "exp", "tanh"}
MOVES = {"slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack", "unstack", "split", "transpose"}
MOVES |= {"rev", "copy", "pad", "dynamic_slice", "gather"}  # an index that follows x needs an operation not listed


def is_smooth(jaxpr: core.Jaxpr, moving: set[core.Var]) -> bool:
    """Whether every operation on the inputs that are `moving` is known to be defined and smooth for all reals."""
    follows = set(moving)
    for equation in jaxpr.eqns:
        operands = [isinstance(variable, core.Var) and variable in follows for variable in equation.invars]
        if any(operands):
            if not _keeps_smooth(equation, operands):
                return False
            follows.update(equation.outvars)
    return True


def _keeps_smooth(equation: core.JaxprEqn, moving: list[bool]) -> bool:
    parameters = equation.params
    match equation.primitive.name:
        case "jit":
            called = parameters["jaxpr"].jaxpr
            return is_smooth(called, set(itertools.compress(called.invars, moving)))
        case "div":
            return not moving[1]
        case "integer_pow":
            return parameters["y"] >= 0
        case "convert_element_type":  # a narrower type would make f a staircase
            source = type_of(equation.invars[0]).dtype
            return jnp.promote_types(source, parameters["new_dtype"]) == parameters["new_dtype"]
        case name:
            return name in ARITHMETIC | FUNCTIONS | MOVES
