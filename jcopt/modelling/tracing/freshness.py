"""Keeps JAX's memory of earlier traces out of a new problem's, and a problem's out of the user's later calls."""

import functools
import itertools
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from jcopt.modelling.identity.fingerprint import Description, describe
from jcopt.xla.jaxprs import equations, inner_programs

SHARED_AXIS = "jcopt"
JAX_FOLDER = str(Path(jax.__file__).parent)
T = TypeVar("T")
_traces = itertools.count()


def trace_afresh(function: Callable[..., Any], source: Description, *inputs: Any) -> Any:
    """The closed jaxpr of `function`, which calls what `source` describes, as that is today.

    JAX remembers the trace of a jitted function or a loop's body, with whatever it read. The names of mapped axes are
    part of that memory's key, so an unused axis with a new name has everything read again. Each name costs JAX about
    50 KB for good, so a function that can be shown to have no such helper shares one.
    """
    if next(_traces) == 0:
        return under_axis(SHARED_AXIS, function, *inputs)
    if source.certain and not source.wrappers and not source.looks_up_names and "closure_convert" not in source.names:
        closed = under_axis(SHARED_AXIS, function, *inputs)
        if all(map(_holds_only_jaxs_code, equations(closed.jaxpr))):
            return closed
    return under_axis(uuid.uuid4().hex, function, *inputs)


def under_axis(name: str, function: Callable[..., Any], *inputs: Any) -> Any:
    return jax.make_jaxpr(lambda *given: function(*given), axis_env=[(name, 1)])(*inputs)


def call_afresh(name: str, function: Callable[[], T]) -> T:
    """`function()` inside a trace, where only what was traced under the same `name` is remembered; "" remembers all."""
    if not name:
        return function()
    closed, shapes = jax.make_jaxpr(lambda: function(), axis_env=[(name, 1)], return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(closed)())


def is_jaxs_own(closed: Any) -> bool:
    """Whether the function of which this is the trace comes with JAX."""
    return f" at {JAX_FOLDER}{os.sep}" in (closed.jaxpr.debug_info.func_src_info or "")


def _holds_only_jaxs_code(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "jit":
        return is_jaxs_own(equation.params["jaxpr"])
    return "scatter" in name or not any(inner_programs(equation))


def release_wide_arrays(source: Description) -> None:
    """Has the user's jitted functions forget traces that pin a 64-bit form of their NumPy arrays.

    JAX hands that form to every later trace, and one in float32 then fails. No float32 trace is lost, since the array
    would have had that form instead.
    """
    if jax.enable_x64.get_global():  # then the user's own calls want that form
        return
    with jax.enable_x64(False):
        for wrapper in source.wrappers:
            if any(map(_is_pinned_wide, describe(wrapper=wrapper).arrays)):
                for jitted in (wrapper, *getattr(wrapper, "__dict__", {}).values()):  # Equinox keeps its `jit` inside
                    if isinstance(jitted, jax.stages.Wrapped) and hasattr(jitted, "clear_cache"):
                        jitted.clear_cache()


def held_forms(array: np.ndarray) -> list[Any]:
    """The constants that `array` becomes in a trace."""
    return jax.make_jaxpr(functools.partial(jax.lax.neg, array))().consts


def _is_pinned_wide(array: np.ndarray) -> bool:
    wide = array.dtype.kind in "ifc" and array.dtype != jax.dtypes.canonicalize_dtype(array.dtype)
    return wide and any(form.dtype == array.dtype for form in held_forms(array))
