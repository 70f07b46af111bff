"""Turns what a user gave into the `Model` that solvers receive."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jcopt.black_box import BlackBox, HeldArgs
from jcopt.box import Box, is_traced
from jcopt.functions import Functions
from jcopt.model import Model
from jcopt.partition import Skeleton, partition
from jcopt.tracing import Traced, trace

Prepared = tuple[Traced | BlackBox, tuple[Any, ...]]  # the function, and the constants that it closes over


class Preparer:
    """Prepares one set of functions once for each precision and each shape of `args`."""

    def __init__(self, functions: Functions) -> None:
        self._functions = functions
        self._prepared: dict[Any, Prepared] = {}

    def model(
        self, box: Box, held: HeldArgs, tolerances: dict[str, Any], first_point: np.ndarray | None, swept: bool
    ) -> Model:
        """A black box is asked for its number of constraints at `first_point`."""
        dtype, skeleton = box.lower.dtype, None
        if self._functions.black_box and not swept and not is_traced(held.args):
            # A black box gets the user's own objects. Other shapes of data may mean another number of constraints.
            args: tuple[Any, ...] = (held.handle,)
            shapes = tuple(leaf.shape for leaf in jax.tree.leaves(held.args) if isinstance(leaf, np.ndarray))
        else:
            args, skeleton = partition(held.args, dtype)
            shapes = tuple(jax.ShapeDtypeStruct(a.shape, jax.dtypes.canonicalize_dtype(a.dtype)) for a in args)
        signature = jax.ShapeDtypeStruct(box.lower.shape, dtype), skeleton, shapes
        if signature in self._prepared:
            function, constants = self._prepared[signature]
        elif self._functions.black_box:
            function, constants = self._black_box(box, skeleton, args, first_point), ()
        else:
            # Functions that take their data through args are traced once, as under jit. Others may read variables
            # that have changed since, so each new Problem looks again.
            tracer: Callable[..., Prepared] = _trace_once if args else trace
            function, constants = tracer(self._functions, *signature)
        if not is_traced(constants):
            self._prepared[signature] = function, constants
        ineq_tol = _spread("ineq_tol", tolerances["ineq_tol"], function.n_ineq, dtype)
        eq_tol = _spread("eq_tol", tolerances["eq_tol"], function.n_eq, dtype)
        xp = jnp if is_traced(eq_tol, ineq_tol) else np
        floor = xp.concatenate([np.full(function.n_ineq, -np.inf, dtype), -eq_tol])
        return Model(box, floor, xp.concatenate([ineq_tol, eq_tol]), constants, args, function)

    def _black_box(
        self, box: Box, skeleton: Skeleton | None, args: tuple[Any, ...], first_point: np.ndarray | None
    ) -> BlackBox:
        black_box = BlackBox(self._functions, skeleton)
        if self._functions.ineq or self._functions.eq:
            if is_traced(args, box):
                raise ValueError(
                    "a black box with constraints cannot have traced args or bounds, since it must be called once to "
                    "learn their number: use minimize(..., sweep=...) for many values of args"
                )
            with jax.ensure_compile_time_eval():
                x = box.snap(np.zeros_like(box.lower) if first_point is None else first_point)
            black_box.probe(np.asarray(x), args)
        return black_box


def _spread(name: str, tolerance: Any, count: int, dtype: np.dtype) -> Any:
    if np.shape(tolerance) not in ((), (count,)):
        raise ValueError(f"{name} has {np.size(tolerance)} values for {count} constraints: give one, or one each")
    return (jnp if is_traced(tolerance) else np).broadcast_to(tolerance, (count,)).astype(dtype)


_cached_trace = functools.lru_cache(maxsize=64)(trace)


def _trace_once(functions: Functions, *signature: Any) -> Prepared:
    function, constants = _cached_trace(functions, *signature)
    if is_traced(constants):
        _cached_trace.cache_clear()  # a tracer must not outlive its transformation
    return function, constants
