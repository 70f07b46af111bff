"""Traces a problem's functions as they are today, whatever JAX remembers of them."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jcopt.modelling.identity.description import Description, describe
from jcopt.modelling.identity.programs import digest_of
from jcopt.modelling.identity.watch import Watch
from jcopt.modelling.input.functions import Functions
from jcopt.modelling.input.names import Names
from jcopt.modelling.input.values import MisalignedError
from jcopt.modelling.tracing.array_copies import originals_of_copies, release_wide_arrays, with_originals
from jcopt.modelling.tracing.formula import Formula, Written
from jcopt.modelling.tracing.freshness import trace_afresh
from jcopt.modelling.tracing.inspection import check_indices
from jcopt.modelling.tracing.lifting import lift_numbers
from jcopt.modelling.tracing.outline import outline
from jcopt.modelling.tracing.pandas_arguments import is_array_like, with_labelled_arrays
from jcopt.modelling.tracing.partition import Skeleton, leaf_rules, partition
from jcopt.modelling.tracing.rules import with_todays_rules
from jcopt.modelling.tracing.smoothness import is_smooth
from jcopt.xla.arrays import Array, PyTree, Shaped, shape_of
from jcopt.xla.jaxprs import operations, with_own_constants
from jcopt.xla.meshes import is_on_a_mesh, is_spread, off_the_mesh, with_plain_types
from jcopt.xla.settings import full_precision

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Trace(NamedTuple):
    formula: Formula
    constants: tuple[Array, ...]
    traced_leaves: Callable[[object], bool]
    watch: Watch  # set afterwards, since the functions may count their calls


class Manner(NamedTuple):
    """A way to trace functions that fail in the plain one."""

    narrow: bool  # in float32, for code that mixes in float32 arrays
    whole: bool  # with named integers that are fit to index
    arrays: bool  # with pandas objects as arrays
    on_mesh: bool  # with the types of the caller's mesh, for a function that closes over sharded values


def trace(functions: Functions, x: Shaped, args: tuple[object, ...], swept: bool) -> Trace:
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
    functions: Functions,
    x: Shaped,
    skeleton: Skeleton,
    arrays: tuple[Array, ...],
    manner: Manner,
    source: Description,
) -> tuple[Formula, tuple[Array, ...]]:
    names: list[Names] = []
    if manner.arrays:
        skeleton = dataclasses.replace(skeleton, static_leaves=with_labelled_arrays(skeleton.static_leaves))

    def stacked(x: jax.Array, key: jax.Array | None, arrays: tuple[jax.Array, ...]) -> list[jax.Array]:
        outputs = functions.traced(x, skeleton.fill(arrays), manner.whole, **({} if key is None else {"key": key}))
        names[:] = [outputs.names]
        parts = [part for part in (outputs.f, outputs.ineq, outputs.eq) if part.size]  # an empty part can crash XLA
        return jax.tree.leaves((jnp.concatenate(parts), outputs.components))

    def inputs() -> PyTree:
        key = jax.eval_shape(functools.partial(jax.random.key, 0, impl="threefry2x32")) if functions.noisy else None
        return shape_of(x), key, tuple(map(shape_of, arrays))

    wide = x.dtype == np.float64
    mesh = contextlib.nullcontext() if manner.on_mesh else off_the_mesh()
    with jax.enable_x64(wide and not manner.narrow), full_precision(x.dtype), mesh:
        closed = trace_afresh(stacked, source, *inputs())
        originals = originals_of_copies(closed, source, manner.narrow)
    if originals and wide and not manner.narrow and "custom_vjp_call" in operations(closed.jaxpr):
        raise TypeError("a reverse-mode rule holds float32 data")  # so it is traced again, in float32 throughout
    if manner.narrow or originals:
        with off_the_mesh():
            closed = with_originals(closed, originals, inputs())
    check_indices(closed.jaxpr)
    closed = cast(core.ClosedJaxpr, with_own_constants(closed))
    constants = tuple(np.asarray(c) if isinstance(c, np.ndarray) else c for c in closed.consts)
    if manner.on_mesh or is_spread(constants):
        closed = with_plain_types(closed)
        constants = *closed.consts, *constants
    # With its constants as leading inputs, the jaxpr keeps none of JAX's copies of them alive.
    jaxpr = closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])
    with off_the_mesh():
        lifted = lift_numbers(jaxpr, len(constants))
    written, constants = Written(jaxpr, len(constants)), (*constants, *lifted.arrays)
    digest, holds_python = digest_of(lifted.jaxpr)
    formula = Formula(
        jaxpr=lifted.jaxpr,
        written=written,
        position=len(constants),
        names=names[0],
        n_ineq=sum(size for _, size in names[0].ineq),
        n_eq=sum(size for _, size in names[0].eq),
        combination=functions.combination,
        noisy=functions.noisy,
        may_differentiate=functions.differentiable,
        smooth=not functions.noisy and is_smooth(lifted.jaxpr, {lifted.jaxpr.invars[len(constants)]}),
        digest=digest,
        outline=outline(lifted.jaxpr, constants),
    )
    return with_todays_rules(formula, source) if holds_python else formula, constants


def _is_untraceable(error: Exception) -> bool:
    # NumPy rewords JAX's error when a traced value is stored into an array.
    return isinstance(error, UNTRACEABLE) or isinstance(error.__cause__, UNTRACEABLE) or "immutable" in str(error)
