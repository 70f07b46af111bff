"""Questions about a traced formula that its operations and shapes answer."""

import math

import jax.numpy as jnp
from jax.extend import core

from jcopt.xla import catalogue
from jcopt.xla.arrays import total_bytes
from jcopt.xla.jaxprs import equations, operations, type_of


def largest_array_bytes(jaxpr: core.Jaxpr) -> int:
    """At least 1."""
    outputs = (variable.aval for equation in equations(jaxpr) for variable in equation.outvars)
    return max((total_bytes(aval) for aval in outputs if hasattr(aval, "dtype")), default=0) or 1


def lapack_flops(jaxpr: core.Jaxpr) -> int:
    """Of its largest factorisation, roughly; 0 if it has none."""
    matrices = [e.invars[:2] for e in equations(jaxpr) if e.primitive.name in catalogue.FACTORISATIONS]
    shapes = [type_of(variable).shape for pair in matrices for variable in pair]
    return max((10 * math.prod(shape) * max(shape[-2:], default=1) for shape in shapes), default=0)


def mixes_precisions(jaxpr: core.Jaxpr) -> bool:
    dtype = type_of(jaxpr.outvars[0]).dtype
    types = {getattr(v.aval, "dtype", dtype) for equation in equations(jaxpr) for v in equation.outvars}
    return any(other != dtype and jnp.issubdtype(other, jnp.floating) for other in types)


def calls_back_in_a_branch(jaxpr: core.Jaxpr) -> bool:
    branches = (b for e in equations(jaxpr) if e.primitive.name == "cond" for b in e.params["branches"])
    return any(operations(branch.jaxpr) & catalogue.CALLBACKS for branch in branches)


def check_indices(jaxpr: core.Jaxpr) -> None:
    """JAX reads x[n] as x[n - 1] without a word, which would hide bounds that are too short."""
    # A constant index that is out of range is wrapped by a selection, and then taken by a dynamic slice.
    wrapped = {e.outvars[0]: e.invars[1] for e in jaxpr.eqns if e.primitive.name == "select_n"}
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice" and len(equation.invars) == 2:
            array, start = equation.invars
            index = wrapped.get(start) if isinstance(start, core.Var) else None
            size = getattr(array.aval, "size", 0)
            if isinstance(index, core.Literal) and not -size <= index.val < size:
                raise ValueError(
                    f"index {int(index.val)} is out of range for {size} values: count from 0, and check the bounds"
                )
