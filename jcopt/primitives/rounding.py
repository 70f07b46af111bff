"""Evaluates a traced function so that it rounds the same way wherever it is compiled.

XLA fuses multiplications into additions and reorders sums, differently in each context. A search that converges onto
a constraint would then return a point that is feasible inside the run and 1e-16 outside when the user checks it.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jcopt.primitives.jaxprs import bind, interpret

LONGEST_ORDERED_REDUCTION = 32  # XLA splits longer ones into blocks


def evaluate_in_order(jaxpr: core.Jaxpr, inputs: Sequence[Any], x: Array) -> list[Any]:
    """The outputs of `jaxpr`, each operation rounded on its own. `inputs` starts with its constants."""
    # Adding -0.0 changes no value, but it takes the place of the addition that a product would be fused with.
    # Deriving it from x keeps the compiler from seeing that it is zero.
    zero = lax.stop_gradient(-jnp.abs(0 * jnp.sign(x[0])))
    return interpret(jaxpr, inputs, functools.partial(_apply, zero))


def _apply(zero: Array, equation: core.JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    primitive, parameters = equation.primitive, equation.params
    if primitive.name == "jit":
        inner = parameters["jaxpr"]
        return interpret(inner.jaxpr, [*inner.consts, *operands], functools.partial(_apply, zero))
    floating = bool(operands) and all(v.aval.dtype == zero.dtype for v in equation.invars if hasattr(v.aval, "dtype"))
    if floating and primitive.name in ("mul", "square", "integer_pow"):
        return [primitive.bind(*operands, **parameters) + zero]
    if floating and primitive.name == "div":
        # A divisor that all points share would be replaced by its rounded reciprocal.
        return [lax.div(operands[0], operands[1] + zero) + zero]
    if floating and primitive.name in ("reduce_sum", "reduce_prod"):
        axes = tuple(parameters["axes"])
        if 2 < math.prod(np.shape(operands[0])[axis] for axis in axes) <= LONGEST_ORDERED_REDUCTION:
            return [_ordered_reduction(operands[0], axes, primitive.name == "reduce_sum") + zero]
    return bind(equation, operands)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _ordered_reduction(terms: Array, axes: tuple[int, ...], is_sum: bool) -> Array:
    def combine(total: Array, term: Array) -> Array:
        # The selection changes nothing, and stops the compiler from treating the loop as a sum that it may reorder.
        return lax.select(lax.ne(total, total), total, total + term if is_sum else total * term)

    return lax.reduce(terms, np.asarray(0 if is_sum else 1, terms.dtype), combine, axes)


@_ordered_reduction.defjvp
def _ordered_reduction_jvp(axes: tuple[int, ...], is_sum: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    plain = functools.partial(jnp.sum if is_sum else jnp.prod, axis=axes)
    return _ordered_reduction(primals[0], axes, is_sum), jax.jvp(plain, primals, tangents)[1]
