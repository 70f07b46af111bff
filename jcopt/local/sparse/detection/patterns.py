"""Which entries of a formula's Jacobian and Hessian may be other than zero, for any x and any `args`."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from scipy import sparse

from jcopt.local.sparse.detection.dependence import as_pattern, itself
from jcopt.local.sparse.detection.propagation import Value, has_hidden_state, propagate
from jcopt.modelling.tracing.formula import Formula
from jcopt.xla.jaxprs import operations

Function = Callable[[Array], Array]
Pattern: TypeAlias = sparse.csr_array | None  # None where it is too dense to write out, or cannot be told


def jacobian_pattern(formula: Formula, automatic: bool) -> Pattern:
    """One row for f and one for each constraint. A derivative's own program is read, so custom rules are heeded."""
    x, values = formula.jaxpr.invars[formula.position].aval, formula.jaxpr.outvars[0].aval
    if not automatic:
        return _pattern(formula, formula.transformed(lambda function, _, x: function(x), x))
    if formula.supports("forward"):
        return _pattern(formula, formula.transformed(lambda function, x, dx: jax.jvp(function, (x,), (dx,))[1], x))
    transposed = _pattern(formula, formula.transformed(lambda function, x, dy: jax.vjp(function, x)[1](dy)[0], values))
    return None if transposed is None else transposed.T.tocsr()


def hessian_product(function: Function, x: Array, weights: Array, direction: Array) -> Array:
    """The second derivative of the weighted sum of the functions, along `direction`."""
    return jax.jvp(lambda x: jax.vjp(function, x)[1](weights)[0], (x,), (direction,))[1]


def hessian_program(formula: Formula) -> ClosedJaxpr | None:
    """The traced `hessian_product`, or None if JAX has no second derivative."""
    x, values = formula.jaxpr.invars[formula.position].aval, formula.jaxpr.outvars[0].aval
    try:
        program = formula.transformed(hessian_product, values, x)
    except Exception:  # JAX and the libraries built on it refuse in many ways
        return None
    return None if "custom_lin" in operations(program.jaxpr) else program


def hessian_pattern(formula: Formula, program: ClosedJaxpr | None) -> Pattern:
    pattern = None if program is None else _pattern(formula, program)
    return None if pattern is None else (pattern + pattern.T).tocsr().sorted_indices()


def _pattern(formula: Formula, program: ClosedJaxpr) -> Pattern:
    """How the output follows the last input."""
    if has_hidden_state(program.jaxpr):
        return None
    known, last = formula.outline.parts if formula.outline else (), program.in_avals[-1]
    others = [Value()] * (len(program.in_avals) - len(known) - 1)
    with jax.enable_x64(last.dtype == np.float64):
        found = propagate(program, [*map(Value, known), *others, Value(None, itself(last.size))])[0].dependence
    return sparse.csr_array((program.out_avals[0].size, last.size), dtype=bool) if found is None else as_pattern(found)
