"""Writes out the short sorts, scatters and small linear algebra that would cost a CPU its single kernel.

The forms are those of the CUDA kernel. Sorts and scatters give the bits that XLA's own give. Linear algebra does not,
so that of a function's values is written out wherever they are evaluated, and what is left here is in derivatives.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jcopt.cuda.expansions import EXPANSIONS, scatters, sorting
from jcopt.xla.catalogue import RUNTIME_OPERATIONS, SCATTERS
from jcopt.xla.jaxprs import Program, bind, equations, inner_programs, operations, replay, replay_final, type_of
from jcopt.xla.rewriting.factorisations import is_small

SORTED_AXIS = {"sort": "dimension", "top_k": "axis"}


def can_write_out(program: Program) -> bool:
    return all(_has_a_form(each) for each in equations(program) if each.primitive.name in RUNTIME_OPERATIONS)


def written_out(program: Program, *inputs: Array) -> list[Array]:
    return replay(_apply, program, *inputs)


def _has_a_form(equation: core.JaxprEqn) -> bool:
    name, operand = equation.primitive.name, type_of(equation.invars[0])
    dtypes = [type_of(variable).dtype for variable in equation.invars]  # that of a random key is not NumPy's
    if not operand.size or not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return False
    if name in SORTED_AXIS:
        return operand.shape[equation.params[SORTED_AXIS[name]]] <= sorting.LONGEST_COUNTED
    return name in SCATTERS or is_small(equation)


def _apply(equation: core.JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    name = equation.primitive.name
    if name in RUNTIME_OPERATIONS:
        form = functools.partial(scatters.scatter, None, in_order=True) if name in SCATTERS else EXPANSIONS[name]
        with jax.numpy_rank_promotion("allow"):
            return jax.tree.leaves(form(*map(jax.numpy.asarray, operands), **equation.params))
    if not any(operations(inner) & RUNTIME_OPERATIONS for inner in inner_programs(equation)):
        return bind(equation, operands)
    return replay_final(equation, operands, written_out)
