"""A problem's values at many points, worked out on the CPU."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jcopt.engine.back_ends.choice import is_large
from jcopt.engine.back_ends.protocol import Program
from jcopt.engine.back_ends.xla import InTurn
from jcopt.engine.code_cache import CodeCache
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.formula import Formula
from jcopt.xla.compiling.kernel import shape_on
from jcopt.xla.settings import compile_settings, host_device

ROWS = 256  # in one call, however many there are, so that it is compiled once


def values_on_host(model: Model, x: np.ndarray, args: tuple[np.ndarray, ...] | None = None) -> np.ndarray:
    """(f, g, h) for each row of `x`, with that row of the `args` if they are given."""
    assert isinstance(model.function, Formula)
    back_end = InTurn(host_device(), as_kernel=not is_large(model.function))
    chunks = np.minimum(np.arange(-(-len(x) // ROWS) * ROWS), len(x) - 1).reshape(-1, ROWS)
    model = back_end.place(model)
    calls = [(model, x[rows], args and tuple(arg[rows] for arg in args)) for rows in chunks]
    leaves, structure = jax.tree.flatten(calls[0])
    program = _compiled(back_end, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), compile_settings())
    return np.concatenate([program(*arguments) for arguments in calls])[: len(x)]


@functools.lru_cache(maxsize=64)
def _compiled(
    back_end: InTurn, structure: PyTreeDef, shapes: tuple[tuple[tuple[int, ...], np.dtype], ...], settings: Any
) -> Program:
    arguments = structure.unflatten([shape_on(back_end.device, jax.ShapeDtypeStruct(*shape)) for shape in shapes])
    return CodeCache(None, arguments[0].function, arguments, back_end).program("values", _values, arguments)


def _values(model: Model, x: Array, args: tuple[Array, ...] | None) -> Array:
    def at(x: Array, args: tuple[Array, ...] | None) -> Array:
        return (model if args is None else dataclasses.replace(model, args=args)).values(x, jnp.array(True), None)

    assert isinstance(model.function, Formula)
    return model.function.over_rows(at)(x, args)
