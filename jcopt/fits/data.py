"""The data of a batch of fits, with a row for each. A datum that is left out is NaN in `y`."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from jcopt.fits.curve import Curve
from jcopt.fits.parameters import Shape
from jcopt.fits.reading import Reading
from jcopt.modelling.input.values import as_numbers, read_array
from jcopt.xla.arrays import PyTree

Index = np.ndarray | slice


class Data(NamedTuple):
    """Any array but `y` may have one row, which stands for all."""

    y: np.ndarray  # (fits, values)
    weights: np.ndarray | None  # 1 / sigma
    x: tuple[np.ndarray, ...]
    lower: np.ndarray  # (fits, parameters)
    upper: np.ndarray

    def take(self, index: Index) -> "Data":
        rest = jax.tree.map(lambda rows: rows if len(rows) == 1 else rows[index], self[1:])
        return Data(self.y[index], *rest)


def read_y(y: object) -> np.ndarray:
    array = read_array("y", y)
    if array.dtype.kind not in "biufc" or not array.ndim or not array.size:
        raise ValueError(f"y must be an array of numbers, with each fit's data along its last axis, not {y!r:.80}")
    return np.array(array, np.complex128 if array.dtype.kind == "c" else np.float64, order="C")


def read_data(reading: Reading, y: np.ndarray, sigma: object, lower: PyTree, upper: PyTree) -> tuple[Curve, Data]:
    """`y` is written to."""
    curve, batch = reading.curve, reading.batch
    y = y.reshape(math.prod(batch), *curve.shape)
    weights = None if sigma is None else _read_weights(sigma, y, batch)
    shared = tuple(None if array is None else _without_gaps(array[None], y)[0] for array in curve.shared)
    own = tuple(_without_gaps(rows, y) for rows in reading.own)
    y = y.reshape(len(y), -1)
    if curve.is_complex:
        y[np.isnan(y)] = complex(np.nan, np.nan)
        y, weights = y.view(np.float64), None if weights is None else weights.repeat(2, axis=1)
    bounds = _read_bounds(curve, batch, lower, upper)
    return dataclasses.replace(curve, shared=shared), Data(y, weights, own, *bounds)


def _read_weights(given: object, y: np.ndarray, batch: Shape) -> np.ndarray:
    sigma, shape = as_numbers("sigma", given), y.shape[1:]
    if sigma.shape == batch != (batch + shape)[-len(batch) :]:  # one for each fit
        sigma = sigma.reshape(batch + (1,) * len(shape))
    try:
        sigma = np.broadcast_to(sigma, shape if sigma.ndim <= len(shape) else batch + shape).reshape(-1, *shape)
    except ValueError:
        raise ValueError(f"sigma has shape {sigma.shape}, which does not fit y's {batch + shape}") from None
    y[np.broadcast_to(np.isnan(sigma) | (sigma == np.inf), y.shape)] = np.nan
    if (sigma <= 0).any() and (wrong := (sigma <= 0) & ~np.isnan(y)).any():
        place = np.argwhere(wrong.reshape(batch + shape))[0].tolist()
        raise ValueError(f"sigma must be positive, but is not for y{place}: use inf to leave a datum out")
    return 1 / np.where(sigma > 0, sigma, np.inf).reshape(len(sigma), -1)


def _without_gaps(rows: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Leaves out the data at which an array of x is NaN, and gives it a harmless value there."""
    if rows.dtype.kind not in "fc" or not (gaps := np.isnan(rows)).any():
        return rows
    shape, spare = y.shape[1:], rows.ndim - y.ndim
    if spare >= 0 and rows.shape[-len(shape) :] == shape:
        missing = gaps.any(axis=tuple(range(1, 1 + spare)))
    elif rows.shape[1 : y.ndim] == shape:
        missing = gaps.any(axis=tuple(range(y.ndim, rows.ndim)))
    else:
        return rows
    y[np.broadcast_to(missing, y.shape)] = np.nan
    return np.where(gaps, rows.flat[gaps.argmin()], rows)


def _read_bounds(curve: Curve, batch: Shape, lower: PyTree, upper: PyTree) -> tuple[np.ndarray, np.ndarray]:
    form = curve.form
    low = form.rows("lower", form.bound("lower", lower, -np.inf), batch)
    high = form.rows("upper", form.bound("upper", upper, np.inf), batch)
    low, high = np.broadcast_arrays(low, high)
    # Bounds that were worked out from missing data flag only their own fit.
    wrong = (low > high) | (np.isinf(low) & (low == high)) | np.isnan([low, high]).any(axis=0).all(axis=0)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise ValueError(
            f"{form.names[column]} has the lower bound {low[row, column]:g} and the upper bound "
            f"{high[row, column]:g}: give a range of numbers"
        )
    return low, high
