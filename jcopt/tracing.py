"""Traces a problem's functions once, into a form that is compared by its content."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jcopt.functions import Functions
from jcopt.partition import Skeleton
from jcopt.rounding import evaluate_in_order
from jcopt.smoothness import is_smooth

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclasses.dataclass(frozen=True)
class Traced:
    """The vector (f, g, h) as a function of x, a noise key and data. Equal formulas share compiled code."""

    jaxpr: core.Jaxpr = dataclasses.field(compare=False, repr=False)
    n_ineq: int
    n_eq: int
    noisy: bool
    differentiable: bool
    smooth: bool
    digest: str
    owner: Functions | None  # set when the jaxpr holds Python callables, which a digest cannot compare

    def values(self, x: Array, key: Array | None, constants: tuple[Any, ...], args: tuple[Any, ...]) -> Array:
        return evaluate_in_order(self.jaxpr, [*constants, *jax.tree.leaves((x, key, args))], x)[0]

    def plain_values(self, x: Array, key: Array | None, constants: tuple[Any, ...], args: tuple[Any, ...]) -> Array:
        """The same, with the compiler free to reorder: for derivatives."""
        return jax.core.eval_jaxpr(self.jaxpr, [], *constants, *jax.tree.leaves((x, key, args)))[0]


def trace(functions: Functions, x: Any, skeleton: Skeleton, args: tuple[Any, ...]) -> tuple[Traced, tuple[Any, ...]]:
    """The traced functions and the constants that they close over; `x` and `args` are shapes."""
    sizes: list[int] = []

    def stacked(x: Array, key: Array | None, arrays: tuple[Any, ...]) -> Array:
        noise = {} if key is None else {"key": key}
        parts = functions.call(jnp, x, skeleton.fill(arrays), **noise)
        sizes.extend(part.size for part in parts)
        return jnp.concatenate([part for part in parts if part.size])  # an empty part can crash XLA

    key = jax.eval_shape(functools.partial(jax.random.key, 0, impl="threefry2x32")) if functions.noisy else None
    try:
        closed = jax.make_jaxpr(stacked)(x, key, args)
        if any(_is_stale(constant, x.dtype) for constant in _constants(closed)):
            del closed
            jax.clear_caches()
            closed = jax.make_jaxpr(stacked)(x, key, args)
    except (TypeError, ValueError, IndexError) as error:
        if not _is_untraceable(error):
            raise
        raise TypeError(
            "JAX cannot trace the objective or a constraint. Write it with jax.numpy (jnp.where in place of `if`), "
            "or pass black_box=True to run plain Python and NumPy as it is. "
            f"JAX said: {str(error).splitlines()[0]}"
        ) from error
    _check_indices(closed.jaxpr)
    description = list(_describe(closed.jaxpr))
    digest = hashlib.sha256("\n".join(text for text, _ in description).encode()).hexdigest()
    owner = functions if any(opaque for _, opaque in description) else None
    constants = tuple(np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts)
    # With its constants as leading inputs, the jaxpr keeps none of JAX's copies of them alive.
    jaxpr = closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])
    smooth = not functions.noisy and is_smooth(jaxpr, [i == len(constants) for i in range(len(jaxpr.invars))])
    traced = Traced(jaxpr, sizes[1], sizes[2], functions.noisy, functions.differentiable, smooth, digest, owner)
    return traced, constants


def _is_stale(constant: Any, dtype: np.dtype) -> bool:
    """Whether JAX has handed back its copy of a NumPy array from an earlier trace in another precision.

    It keeps such a copy for as long as that trace is cached, which would silently round the user's data to float32.
    """
    if not isinstance(constant, np.ndarray) or constant.dtype.kind != "f" or constant.dtype == dtype:
        return False
    source = constant.base
    return source is None or all(c is not constant for c in jax.make_jaxpr(lambda: jnp.negative(source))().consts)


def _constants(closed: Any) -> Iterator[Any]:
    """Those of a jaxpr, and of the jitted functions that it calls."""
    yield from closed.consts
    for equation in closed.jaxpr.eqns:
        for parameter in jax.tree.leaves(list(equation.params.values())):
            if hasattr(parameter, "consts"):
                yield from _constants(parameter)


def _check_indices(jaxpr: core.Jaxpr) -> None:
    """JAX reads x[n] as x[n - 1] without a word, which would hide bounds that are too short."""
    # A constant index that is out of range is wrapped by a selection, and then taken by a dynamic slice.
    wrapped = {e.outvars[0]: e.invars[1] for e in jaxpr.eqns if e.primitive.name == "select_n"}
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice" and len(equation.invars) == 2:
            array, start = equation.invars
            index, size = wrapped.get(start) if isinstance(start, core.Var) else None, getattr(array.aval, "size", 0)
            if isinstance(index, core.Literal) and not -size <= index.val < size:
                raise ValueError(
                    f"index {int(index.val)} is out of range for {size} values: count from 0, and check the bounds"
                )


def _is_untraceable(error: Exception) -> bool:
    # NumPy rewords JAX's error when a traced value is stored into an array.
    return isinstance(error, UNTRACEABLE) or isinstance(error.__cause__, UNTRACEABLE) or "immutable" in str(error)


def _describe(part: Any) -> Iterator[tuple[str, bool]]:
    """Lines that identify a jaxpr across processes, each with whether it stands for an opaque Python object."""
    if hasattr(part, "eqns"):
        yield from _describe(list(getattr(part, "consts", ())))
        jaxpr = getattr(part, "jaxpr", part)
        numbers: dict[Any, int] = {}
        for variables, equation in [
            ([*jaxpr.constvars, *jaxpr.invars], None),
            *(([*equation.invars, *equation.outvars], equation) for equation in jaxpr.eqns),
            (jaxpr.outvars, None),
        ]:
            for variable in variables:
                if isinstance(variable, core.Literal):
                    yield from _describe(np.asarray(variable.val))
                else:
                    yield f"{numbers.setdefault(variable, len(numbers))} {variable.aval}", False
            if equation is not None:
                yield from _describe([equation.primitive.name, *sorted(equation.params.items())])
    elif isinstance(part, list | tuple):
        yield f"({len(part)}", False
        for item in part:
            yield from _describe(item)
    elif isinstance(part, np.ndarray | jax.Array) and not isinstance(part, jax.core.Tracer):
        yield f"{part.dtype}{part.shape}{hashlib.sha256(np.asarray(part).tobytes()).hexdigest()}", False
    else:
        text = repr(part)
        yield re.sub(r"0x[0-9a-f]+", "", text), callable(part) or hasattr(part, "call_wrapped") or "0x" in text
