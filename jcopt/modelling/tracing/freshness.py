"""Keeps JAX's memory of earlier traces out of a new problem's, and a problem's out of the user's later calls."""

import itertools
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax
from jax.extend import core

from jcopt.modelling.identity.description import Description
from jcopt.xla.arrays import PyTree
from jcopt.xla.jaxprs import equations, inner_programs

SHARED_AXIS = "jcopt"
JAX_FOLDER = str(Path(jax.__file__).parent)
T = TypeVar("T")
_traces = itertools.count()


def trace_afresh(function: Callable[..., PyTree], source: Description, *inputs: PyTree) -> core.ClosedJaxpr:
    """The closed jaxpr of `function`, which calls what `source` describes, as that is today.

    JAX remembers the trace of a jitted function or a loop's body, with whatever it read. The names of mapped axes are
    part of that memory's key, so an unused axis with a new name has everything read again. Each name costs JAX about
    50 KB for good, so a function that can be shown to have no such helper shares one.
    """
    if next(_traces) == 0:
        return _under_axis(SHARED_AXIS, function, *inputs)
    if source.certain and not source.wrappers and not source.looks_up_names and "closure_convert" not in source.names:
        closed = _under_axis(SHARED_AXIS, function, *inputs)
        if all(map(_holds_only_jaxs_code, equations(closed.jaxpr))):
            return closed
    return _under_axis(uuid.uuid4().hex, function, *inputs)


def _under_axis(name: str, function: Callable[..., PyTree], *inputs: PyTree) -> core.ClosedJaxpr:
    return jax.make_jaxpr(lambda *given: function(*given), axis_env=[(name, 1)])(*inputs)


def call_afresh(name: str, function: Callable[[], T]) -> T:
    """`function()` inside a trace, where only what was traced under the same `name` is remembered; "" remembers all."""
    if not name:
        return function()
    closed, shapes = jax.make_jaxpr(lambda: function(), axis_env=[(name, 1)], return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(closed)())


def is_jaxs_own(closed: core.ClosedJaxpr) -> bool:
    """Whether the function of which this is the trace comes with JAX."""
    return f" at {JAX_FOLDER}{os.sep}" in (closed.jaxpr.debug_info.func_src_info or "")


def _holds_only_jaxs_code(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "jit":
        return is_jaxs_own(equation.params["jaxpr"])
    return "scatter" in name or not any(inner_programs(equation))
