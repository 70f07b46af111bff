"""Works out which axes of the arguments are separate fits, by asking the model what it returns for one."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jcopt.fits.curve import Curve, Model
from jcopt.fits.parameters import Form, Shape, Template, taken_apart, with_arrays
from jcopt.modelling.input.values import is_pandas
from jcopt.modelling.tracing.partition import is_array
from jcopt.xla.arrays import PyTree

MOST_READINGS = 32


class Reading(NamedTuple):
    curve: Curve
    batch: Shape
    own: tuple[np.ndarray, ...]  # the arrays of x that the curve is handed: a row for each fit, or one for all
    start: np.ndarray  # the same


def read_model(
    model: Model, x: PyTree, y: np.ndarray, start: Sequence[np.ndarray], template: Template, data_axes: int | None
) -> Reading:
    """The reading with the most fits, in which the model returns the shape of one fit's data."""
    errors: list[Exception] = []
    tried: list[tuple[Reading, Shape]] = []
    for reading in _readings(model, x, y, start, template, data_axes):
        try:
            reading, returned = _asked(reading)
        except Exception as error:  # the model may refuse a wrong reading in any way
            errors.append(error)
            continue
        if returned.dtype.kind == "c" and not reading.curve.is_complex:
            raise ValueError("the model returns complex values, but y is real: return a real part, or give complex y")
        if returned.shape == reading.curve.shape:
            return reading
        tried.append((reading, returned.shape))
    if constant := [reading for reading, shape in tried if not shape and _shares_x(reading)]:
        return constant[0]
    if not tried:
        raise errors[-1]
    raise ValueError(
        f"the model returns shape {tried[-1][1]}, but y has shape {y.shape}: "
        "it must return one value for each datum of one fit, and those are y's last axes"
    )


def read_new_x(curve: Curve, dimensions: Sequence[int], batch: Shape, x: PyTree, start: np.ndarray) -> Reading:
    """The same model at other places. `dimensions` are those that each array of x had for one fit."""
    for tree in _trees(x):
        arrays, template = taken_apart(tree)
        if len(arrays) == len(dimensions):
            pairs = zip(arrays, dimensions, strict=True)
            varies = [_leads(array, batch) and array.ndim == len(batch) + own for array, own in pairs]
            reading = _with_x(dataclasses.replace(curve, x=template), batch, arrays, varies, start)
            reading, returned = _asked(reading)
            return reading._replace(curve=dataclasses.replace(reading.curve, shape=returned.shape))
    raise ValueError(f"x must have the form of the x that was fitted, which has {len(dimensions)} arrays")


def _readings(
    model: Model, x: PyTree, y: np.ndarray, start: Sequence[np.ndarray], template: Template, data_axes: int | None
) -> Iterator[Reading]:
    trees = [taken_apart(tree) for tree in _trees(x)]
    for axes, (arrays, x_template) in itertools.product([data_axes] if data_axes else range(1, y.ndim + 1), trees):
        batch = y.shape[:-axes]
        options = [(True, False) if _leads(leaf, batch) else (False,) for leaf in (*start, *arrays)]
        if is_array(template.blank) and start[0].ndim == len(batch):
            options[0] = options[0][::-1]  # a bare vector is the parameters, even if it is as long as the batch
        choices = itertools.islice(itertools.product(*options), MOST_READINGS)
        for varies in dict.fromkeys([*choices, tuple(option[-1] for option in options)]):
            form = Form(template, tuple(a.shape[len(batch) * own :] for a, own in zip(start, varies, strict=False)))
            curve = Curve(model, form, x_template, (), y.shape[-axes:], np.iscomplexobj(y), on_host=False)
            yield _with_x(curve, batch, arrays, varies[len(start) :], form.rows("start", start, batch))


def _trees(x: PyTree) -> list[PyTree]:
    """A table is its columns by name, or else a matrix. A list of columns is itself, or else a matrix."""
    if is_pandas(x) and x.ndim == 2:
        return [with_arrays("x", dict(x.items())), with_arrays("x", x)]
    tree = with_arrays("x", x)
    stacks = type(tree) is list and all(map(is_array, tree)) and len({leaf.shape for leaf in tree}) == 1
    return [tree, np.stack(tree)] if stacks else [tree]


def _leads(array: PyTree, batch: Shape) -> bool:
    return 0 < len(batch) <= array.ndim and all(own in (1, all_) for own, all_ in zip(array.shape, batch, strict=False))


def _with_x(curve: Curve, batch: Shape, arrays: PyTree, varies: Sequence[bool], start: np.ndarray) -> Reading:
    def rows(array: np.ndarray) -> np.ndarray:
        shape = array.shape[len(batch) :]
        return np.broadcast_to(array, batch + shape).reshape(math.prod(batch), *shape)

    pairs = list(zip(arrays, varies, strict=True))
    shared = tuple(None if own else array for array, own in pairs)
    own = tuple(rows(array) for array, own in pairs if own)
    return Reading(dataclasses.replace(curve, shared=shared), batch, own, start)


def _shares_x(reading: Reading) -> bool:
    return all(rows.ndim > 1 for rows in reading.own)


def _asked(reading: Reading) -> tuple[Reading, jax.ShapeDtypeStruct | np.ndarray]:
    """What the model returns for the first fit. One that JAX cannot trace is called on the host."""
    curve, first = reading.curve, (reading.start[0], [rows[0] for rows in reading.own])
    try:
        return reading, jax.eval_shape(lambda *inputs: jnp.asarray(curve.returned(*inputs)), *first)
    except Exception:  # JAX and NumPy refuse each other's arrays in many ways
        pass
    with np.errstate(all="ignore"):
        returned = np.asarray(curve.returned(*jax.tree.map(np.copy, first)))
    # With x as an input, compiled code serves any other x of its shape.
    remaining = iter(reading.own)
    own = tuple(next(remaining) if array is None else array[None] for array in curve.shared)
    curve = dataclasses.replace(curve, shared=(None,) * len(own), on_host=True)
    return reading._replace(curve=curve, own=own), returned
