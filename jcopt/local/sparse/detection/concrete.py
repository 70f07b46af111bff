"""Applies one equation of a traced program to known arrays, in NumPy where that is easy, since JAX would compile it."""

import contextlib
from collections.abc import Callable, Sequence
from typing import cast

import jax
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend import core

from jcopt.xla.jaxprs import bind

Sizes = Sequence[int]


def inputs_of(equation: core.JaxprEqn) -> list[ShapedArray]:
    return [cast(ShapedArray, variable.aval) for variable in equation.invars]


def outputs_of(equation: core.JaxprEqn) -> list[ShapedArray]:
    return [cast(ShapedArray, variable.aval) for variable in equation.outvars]


def _broadcast(a: np.ndarray, shape: Sizes, broadcast_dimensions: Sizes, **_: object) -> np.ndarray:
    lengths = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([lengths.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, start_indices: Sizes, limit_indices: Sizes, strides: Sizes | None) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def pad(a: np.ndarray, filling: np.ndarray | int, padding_config: Sequence[Sizes]) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        a, places = np.moveaxis(a, axis, 0), low + np.arange(a.shape[axis]) * (between + 1)
        padded = np.full((low + high + len(a) + max(len(a) - 1, 0) * between, *a.shape[1:]), filling, a.dtype)
        inside = (places >= 0) & (places < len(padded))
        padded[places[inside]] = a[inside]
        a = np.moveaxis(padded, 0, axis)
    return a


def _window(a: np.ndarray, starts: Sequence[np.ndarray], sizes: Sizes) -> tuple[slice, ...]:
    firsts = [min(max(int(s), 0), length - size) for s, length, size in zip(starts, a.shape, sizes, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update(a: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    a = a.astype(np.result_type(a, update))
    a[_window(a, starts, update.shape)] = update
    return a


def _iota(dtype: np.dtype, shape: Sizes, dimension: int, **_: object) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension], dtype=dtype), shape, [dimension])


IN_NUMPY: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": pad,
    "iota": _iota,
    "dynamic_update_slice": _update,
    "dynamic_slice": lambda a, *starts, slice_sizes: a[_window(a, starts, slice_sizes)],
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(dimensions or range(a.ndim)).reshape(new_sizes),
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "rev": lambda a, dimensions: np.flip(a, tuple(dimensions)),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "tile": lambda a, reps: np.tile(a, reps),
    "select_n": lambda which, *cases: np.select([which == i for i in range(len(cases))], cases, cases[0]),
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    "stop_gradient": lambda a: a,
    "add": np.add,
    "sub": np.subtract,
    "mul": lambda a, b, **_: a * b,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


def apply(equation: core.JaxprEqn, operands: Sequence[np.ndarray], **changes: object) -> list[np.ndarray]:
    name, parameters = equation.primitive.name, equation.params
    # NumPy and XLA disagree on a real number that no integer can hold.
    truncates = (
        name == "convert_element_type" and operands[0].dtype.kind == "f" and parameters["new_dtype"].kind in "iu"
    )
    if name in IN_NUMPY and not truncates:
        with np.errstate(over="ignore"), contextlib.suppress(TypeError):  # a later JAX may have other parameters
            outputs = IN_NUMPY[name](*operands, **parameters)
            return [np.asarray(output) for output in (outputs if equation.primitive.multiple_results else [outputs])]
    with jax.core.eval_context():
        return [np.asarray(output) for output in bind(equation, operands, **changes)]


def scatter_targets(equation: core.JaxprEqn, indices: np.ndarray) -> np.ndarray:
    """The flat place in the operand on which each update of a scatter lands, or -1 if it is dropped."""
    operand, _, updates = inputs_of(equation)
    numbers = equation.params["dimension_numbers"]
    lengths = (updates.shape[axis] for axis in numbers.update_window_dims)
    single = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    mirror = lax.GatherDimensionNumbers(
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        numbers.operand_batching_dims,
        numbers.scatter_indices_batching_dims,
    )
    sizes = [1 if axis in single else next(lengths) for axis in range(operand.ndim)]
    mode = "clip" if equation.params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    places = np.arange(operand.size, dtype=np.int32).reshape(operand.shape)
    with jax.core.eval_context():
        return np.asarray(_gather(places, indices, mirror, tuple(sizes), mode))


@jax.jit(static_argnums=(2, 3, 4))
def _gather(
    places: jax.Array, indices: jax.Array, numbers: lax.GatherDimensionNumbers, sizes: tuple[int, ...], mode: str
) -> jax.Array:
    return lax.gather(places, indices, numbers, sizes, mode=mode, fill_value=-1)
