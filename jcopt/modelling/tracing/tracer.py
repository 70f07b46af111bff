"""Traces a problem's functions as they are today, whatever JAX remembers of them."""

import contextlib
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jcopt.modelling.identity.fingerprint import Description, describe
from jcopt.modelling.identity.watch import Watch
from jcopt.modelling.input.functions import Functions
from jcopt.modelling.input.names import Names
from jcopt.modelling.input.values import MisalignedError
from jcopt.modelling.tracing.formula import Formula, Written
from jcopt.modelling.tracing.freshness import held_forms, release_wide_arrays, trace_afresh
from jcopt.modelling.tracing.lifting import lift_numbers
from jcopt.modelling.tracing.pandas_arguments import is_array_like, with_labelled_arrays
from jcopt.modelling.tracing.partition import Skeleton, partition
from jcopt.xla.arrays import is_numeric, shape_of
from jcopt.xla.jaxprs import constants_of, operations, with_own_constants
from jcopt.xla.meshes import is_on_a_mesh, is_spread, off_the_mesh, with_plain_types
from jcopt.xla.rewriting.widening import widened
from jcopt.xla.settings import full_precision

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
    watch: Watch  # set afterwards, since the functions may count their calls


class Manner(NamedTuple):
    """A way to trace functions that fail in the plain one."""

    narrow: bool  # in float32, for code that mixes in float32 arrays
    whole: bool  # with named integers that are fit to index
    arrays: bool  # with pandas objects as arrays
    on_mesh: bool  # with the types of the caller's mesh, for a function that closes over sharded values


def trace(functions: Functions, x: Any, args: tuple[Any, ...], swept: bool) -> Trace:
    """The functions at points shaped like `x`. In a sweep, every array in `args` has to be traced."""
    failures: list[Exception] = []
    tried = set()
    for rule in leaf_rules(swept):
        arrays, skeleton = partition(args, x.dtype, rule)
        if (pattern := tuple(leaf is None for leaf in skeleton.static_leaves)) in tried:
            continue
        tried.add(pattern)
        source = describe(functions=functions, args=skeleton.fill([None] * len(arrays)))
        failures = []
        for manner in _manners(functions, x.dtype, skeleton):
            try:
                formula, constants = _trace(functions, x, skeleton, arrays, manner, source)
            except (TypeError, ValueError, LookupError, AttributeError, AssertionError) as error:
                failures.append(error)
            else:
                release_wide_arrays(source)
                return Trace(formula, constants, rule, Watch(source))
    # With every leaf of args as the user gave it, what still fails is the function's own doing.
    failure = next((each for each in failures if isinstance(each, MisalignedError)), failures[0])
    if not _is_untraceable(failure):
        raise failure
    raise TypeError(
        "JAX cannot trace the objective or a constraint. Write it with jax.numpy (jnp.where in place of `if`), "
        "or pass black_box=True to run plain Python and NumPy as it is. "
        f"{'A swept value cannot be a shape or a condition. ' if swept else ''}"
        f"JAX said: {str(failure).splitlines()[0]}"
    ) from failure


def _manners(functions: Functions, dtype: np.dtype, skeleton: Skeleton) -> list[Manner]:
    possible = Manner(
        narrow=dtype == np.float64,
        whole=functions.layout is not None,
        arrays=any(map(is_array_like, skeleton.static_leaves)),
        on_mesh=is_on_a_mesh(),
    )
    return list(map(Manner._make, itertools.product(*([False, True] if each else [False] for each in possible))))


def _trace(
    functions: Functions, x: Any, skeleton: Skeleton, arrays: tuple[Any, ...], manner: Manner, source: Description
) -> tuple[Formula, tuple[Any, ...]]:
    names: list[Names] = []
    if manner.arrays:
        skeleton = dataclasses.replace(skeleton, static_leaves=with_labelled_arrays(skeleton.static_leaves))

    def stacked(x: Array, key: Array | None, arrays: tuple[Any, ...]) -> list[Array]:
        outputs = functions.traced(x, skeleton.fill(arrays), manner.whole, **({} if key is None else {"key": key}))
        names[:] = [outputs.names]
        parts = [part for part in (outputs.f, outputs.ineq, outputs.eq) if part.size]  # an empty part can crash XLA
        return jax.tree.leaves((jnp.concatenate(parts), outputs.components))

    def inputs() -> Any:
        key = jax.eval_shape(functools.partial(jax.random.key, 0, impl="threefry2x32")) if functions.noisy else None
        return shape_of(x), key, tuple(map(shape_of, arrays))

    wide = x.dtype == np.float64
    mesh = contextlib.nullcontext() if manner.on_mesh else off_the_mesh()
    with jax.enable_x64(wide and not manner.narrow), full_precision(x.dtype), mesh:
        closed = trace_afresh(stacked, source, *inputs())
        originals = _originals(closed, source, manner.narrow)
    if originals and wide and not manner.narrow and "custom_vjp_call" in operations(closed.jaxpr):
        raise TypeError("a reverse-mode rule holds float32 data")  # so it is traced again, in float32 throughout
    if manner.narrow or originals:
        with off_the_mesh():
            closed = _restored(closed, originals, inputs())
    _check_indices(closed.jaxpr)
    closed = with_own_constants(closed)
    constants = tuple(np.asarray(c) if isinstance(c, np.ndarray) else c for c in closed.consts)
    if manner.on_mesh or is_spread(constants):
        closed = with_plain_types(closed)
        constants = *closed.consts, *constants
    # With its constants as leading inputs, the jaxpr keeps none of JAX's copies of them alive.
    jaxpr = closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])
    with off_the_mesh():
        lifted = lift_numbers(jaxpr, len(constants))
    written, constants = Written(jaxpr, len(constants)), (*constants, *lifted.arrays)
    return Formula.of(lifted.jaxpr, constants, names[0], functions, source, written), constants


def _originals(closed: Any, source: Description, narrow: bool) -> dict[int, np.ndarray]:
    """The user's NumPy arrays, by the id of each constant that is a rounded or outdated copy of one.

    JAX 0.10 keeps its 32-bit copy of an array while any trace holds it, and hands it to later traces in any precision.
    """
    suspects = [c for c in constants_of(closed) if isinstance(c, np.ndarray) and c.dtype.itemsize == 4 and c.ndim]
    shapes, found = {constant.shape for constant in suspects}, {}
    for array in source.arrays:
        if array.shape in shapes and array.dtype.itemsize == 8 and array.dtype.kind in "iuf":
            for copy in held_forms(array):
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
    return any(c is constant for c in held_forms(constant.base))


def _restored(closed: Any, originals: dict[int, np.ndarray], inputs: Any) -> Any:
    """`closed` in the working precision, with the user's own data in place of JAX's copies."""

    def original(constant: Any) -> Any:
        return originals[id(constant)].copy() if id(constant) in originals else constant

    def replay(*given: Any) -> Any:
        typed = [
            leaf.astype(aval.dtype) if jnp.issubdtype(aval.dtype, jnp.integer) else leaf
            for leaf, aval in zip(jax.tree.leaves(given), closed.in_avals, strict=True)
        ]
        return widened(closed, original, *typed)

    return jax.make_jaxpr(replay)(*inputs)


def _check_indices(jaxpr: core.Jaxpr) -> None:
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


def _is_untraceable(error: Exception) -> bool:
    # NumPy rewords JAX's error when a traced value is stored into an array.
    return isinstance(error, UNTRACEABLE) or isinstance(error.__cause__, UNTRACEABLE) or "immutable" in str(error)
