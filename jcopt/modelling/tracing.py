"""Traces a problem's functions as they are today, whatever JAX remembers of them."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jcopt.modelling.formula import Formula
from jcopt.modelling.functions import Functions
from jcopt.modelling.identity import Description, describe
from jcopt.modelling.partition import Skeleton, partition
from jcopt.primitives.arrays import is_numeric, shape_of
from jcopt.primitives.jaxprs import equations, operations
from jcopt.primitives.widening import widened

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def _is_data(leaf: Any) -> bool:
    return is_numeric(leaf) and not isinstance(leaf, bool)


def _is_not_a_size(leaf: Any) -> bool:
    return is_numeric(leaf) and not isinstance(leaf, int | np.integer | np.bool_)


def is_array(leaf: Any) -> bool:
    return is_numeric(leaf) and hasattr(leaf, "shape")


def leaf_rules(swept: bool) -> list[Callable[[Any], bool]]:
    """Which leaves of args to trace. A function that needs a value, as a shape or in an `if`, gets the next rule."""
    return [is_array] if swept else [_is_data, _is_not_a_size, lambda _: False]


class Trace(NamedTuple):
    formula: Formula
    constants: tuple[Any, ...]
    traced_leaves: Callable[[Any], bool]


def trace(functions: Functions, x: Any, args: tuple[Any, ...], swept: bool) -> Trace:
    """The functions at points shaped like `x`. In a sweep, every array in `args` has to be traced."""
    failures: list[Exception] = []
    tried = set()
    for rule in leaf_rules(swept):
        arrays, skeleton = partition(args, x.dtype, rule)
        if (pattern := tuple(leaf is None for leaf in skeleton.static_leaves)) in tried:
            continue
        tried.add(pattern)
        for narrow, whole in _manners(functions, x.dtype):
            try:
                return Trace(*_trace(functions, x, skeleton, arrays, narrow, whole), rule)
            except Exception as error:
                failures.append(error)
                if not isinstance(error, TypeError | ValueError | LookupError | AttributeError | AssertionError):
                    raise
    # With every leaf of args as the user gave it, what still fails is the function's own doing.
    failure = failures[-len(_manners(functions, x.dtype))]
    if not _is_untraceable(failure):
        raise failure
    raise TypeError(
        "JAX cannot trace the objective or a constraint. Write it with jax.numpy (jnp.where in place of `if`), "
        "or pass black_box=True to run plain Python and NumPy as it is. "
        f"{'A swept value cannot be a shape or a condition. ' if swept else ''}"
        f"JAX said: {str(failure).splitlines()[0]}"
    ) from failure


def _manners(functions: Functions, dtype: np.dtype) -> list[tuple[bool, bool]]:
    """Whether to trace in float32, for code that mixes in float32 arrays, and with named integers fit to index."""
    precisions = [False, True] if dtype == np.float64 else [False]
    return [(narrow, whole) for narrow in precisions for whole in ([False, True] if functions.layout else [False])]


def _trace(
    functions: Functions, x: Any, skeleton: Skeleton, arrays: tuple[Any, ...], narrow: bool, whole: bool
) -> tuple[Formula, tuple[Any, ...]]:
    sizes: list[int] = []

    def stacked(x: Array, key: Array | None, arrays: tuple[Any, ...]) -> Array:
        parts = functions.traced(x, skeleton.fill(arrays), whole, **({} if key is None else {"key": key}))
        sizes[:] = [part.size for part in parts]
        return jnp.concatenate([part for part in parts if part.size])  # an empty part can crash XLA

    def inputs() -> Any:
        key = jax.eval_shape(functools.partial(jax.random.key, 0, impl="threefry2x32")) if functions.noisy else None
        return shape_of(x), key, tuple(map(shape_of, arrays))

    source = describe(functions=functions, args=skeleton.fill([None] * len(arrays)))
    # JAX remembers the trace of a jitted function or a loop's body, with the globals that it read. The names of mapped
    # axes are part of that memory's key, so an unused axis named after today's values has them read again.
    helpers = (
        source.wrapped or len(source.functions) > 1 + len(functions.ineq) + len(functions.eq) or not source.certain
    )
    # A GPU would otherwise round the factors of a float32 product to TF32's three digits.
    precision = jax.default_matmul_precision.value or ("highest" if x.dtype == np.float32 else None)
    with jax.enable_x64(x.dtype == np.float64 and not narrow), jax.default_matmul_precision(precision):
        closed = jax.make_jaxpr(stacked, axis_env=[(source.digest, 1)] if helpers else None)(*inputs())
        originals = _originals(closed, source, narrow)
    if originals and not narrow and "custom_vjp_call" in operations(closed.jaxpr) and x.dtype == np.float64:
        raise TypeError("a reverse-mode rule holds float32 data")  # so it is traced again, in float32 throughout
    if narrow or originals:
        closed = _restored(closed, originals, inputs())
    _check_indices(closed.jaxpr)
    _let_go(closed)
    constants = tuple(np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts)
    # With its constants as leading inputs, the jaxpr keeps none of JAX's copies of them alive.
    jaxpr = closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])
    return Formula.of(jaxpr, constants, sizes, functions, source), constants


def _originals(closed: Any, source: Description, narrow: bool) -> dict[int, np.ndarray]:
    """The user's NumPy arrays, by the id of each constant that is a rounded or outdated copy of one.

    JAX 0.10 keeps its 32-bit copy of an array while any trace holds it, and hands it to later traces in any precision.
    """
    suspects = [c for c in _constants(closed) if isinstance(c, np.ndarray) and c.dtype.itemsize == 4 and c.ndim]
    shapes, found = {constant.shape for constant in suspects}, {}
    for array in source.arrays:
        if array.shape in shapes and array.dtype.itemsize == 8 and array.dtype.kind in "iuf":
            for copy in jax.make_jaxpr(functools.partial(jax.lax.neg, array))().consts:
                rounded = array.dtype.kind == "f" if narrow else jax.enable_x64.value
                if any(copy is c for c in suspects) and (
                    rounded or not np.array_equal(copy, array.astype(copy.dtype), True)
                ):
                    found[id(copy)] = array if rounded else array.astype(copy.dtype)
    lost = [
        c for c in suspects if id(c) not in found and c.dtype.kind == "f" and c.base is not None and not _is_view(c)
    ]
    if lost and jax.enable_x64.value:
        warnings.warn(
            "JAX has kept a float32 copy of an array that the functions use: pass it in args to keep all its digits",
            RuntimeWarning,
            stacklevel=2,
        )
    return found


def _is_view(constant: Any) -> bool:
    """Whether JAX made `constant` from a float32 array of the user's."""
    return any(c is constant for c in jax.make_jaxpr(functools.partial(jax.lax.neg, constant.base))().consts)


def _restored(closed: Any, originals: dict[int, np.ndarray], inputs: Any) -> Any:
    """`closed` in the working precision, with the user's own data in place of JAX's copies."""

    def original(constant: Any) -> Any:
        return originals[id(constant)].copy() if id(constant) in originals else constant

    def replay(*given: Any) -> Any:
        typed = [
            leaf.astype(aval.dtype) if jnp.issubdtype(aval.dtype, jnp.integer) else leaf
            for leaf, aval in zip(jax.tree.leaves(given), closed.in_avals, strict=True)
        ]
        return widened(closed, original, *typed)[0]

    return jax.make_jaxpr(replay)(*inputs)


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


def _let_go(closed: Any) -> None:
    """Gives the traces of jitted functions that were made for this one their own copies of the user's arrays.

    JAX keeps those traces, and would hand their float64 constants to the user's later float32 calls, which then fail.
    """
    for equation in equations(closed.jaxpr):
        if equation.primitive.name == "jit" and (constants := equation.params["jaxpr"].consts):
            constants[:] = [c.copy() if isinstance(c, np.ndarray) else c for c in constants]
