"""What `fit` returns."""

import dataclasses
import functools
import math
import numbers
import os
import textwrap
from typing import NamedTuple

import jax
import numpy as np

from jcopt.analysis.covariance import covariances
from jcopt.analysis.explanation import WIDTH, listed, number, table
from jcopt.fits.bands import curve_and_errors
from jcopt.fits.batch import Batch
from jcopt.fits.data import Data
from jcopt.fits.parameters import Form, Shape
from jcopt.fits.profiles import Centre, profile_limits
from jcopt.fits.reading import Reading, read_new_x
from jcopt.status import Status
from jcopt.storage.archive import Header, damaged, read_archive, write_archive
from jcopt.xla.arrays import PyTree

FIT_VERSION = 1


class Estimates(NamedTuple):
    """A row for each fit."""

    values: np.ndarray
    errors: np.ndarray
    undetermined: np.ndarray
    on_bounds: np.ndarray
    root: np.ndarray  # as in `Spread`, with `unseen`
    unseen: np.ndarray
    variance: np.ndarray  # as in `Scatter`, with `rise`
    rise: np.ndarray
    chi_square: np.ndarray
    degrees_of_freedom: np.ndarray
    status: np.ndarray


class Source(NamedTuple):
    """What intervals and bands need beside the answers."""

    batch: Batch
    data: Data


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The answers of `fit`, as NumPy arrays after y's leading axes. Printing it gives a table.

    Attributes:
        shape: those leading axes. `fit[index]` chooses among them.
        metadata: the "loss", whether the errors are "scaled" by the residuals, and the "device" and "back_end".
    """

    shape: Shape
    metadata: Header
    _form: Form
    _estimates: Estimates
    _source: Source | None = None

    @property
    def parameters(self) -> PyTree:
        """Like the start. Those of a hopeless fit are NaN."""
        return self._tree(self._estimates.values)

    @property
    def standard_errors(self) -> PyTree:
        """Like the parameters: NaN for one that is fixed or on a bound, and inf for one that the data do not see."""
        return self._tree(self._estimates.errors)

    @property
    def undetermined(self) -> PyTree:
        """Like the parameters: whether the error is inf, or more than the width of the bounds."""
        return self._tree(self._estimates.undetermined)

    @property
    def on_bounds(self) -> PyTree:
        """Like the parameters: whether it lies on a bound, where it is held for the others' errors."""
        return self._tree(self._estimates.on_bounds)

    @property
    def names(self) -> list[str]:
        """Of the parameters, in the order of the covariance, which is that of `jax.flatten_util.ravel_pytree`."""
        return self._form.names

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """The row and the column of a parameter with no finite error are NaN, but for its variance."""
        estimates = self._estimates
        return self._shaped(covariances(estimates.root, estimates.unseen, estimates.variance, estimates.errors))

    @property
    def chi_square(self) -> np.ndarray:
        """What was minimised: the sum of the weighted squares, or of the robust loss, or the Poisson deviance."""
        return self._shaped(self._estimates.chi_square)

    @property
    def degrees_of_freedom(self) -> np.ndarray:
        """The data that were not left out, less the parameters that they determine."""
        return self._shaped(self._estimates.degrees_of_freedom)

    @property
    def status(self) -> np.ndarray:
        """A `Status` code."""
        return self._shaped(self._estimates.status)

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    def intervals(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and upper limits of each parameter, by profiling: the others are fitted again as it moves.

        An interval may be lopsided, stops at a bound, and is infinite where the data set no limit. Those of a fit that
        has not converged are NaN.
        """
        estimates, quantile, source = self._estimates, self._quantile(level), self._needed_source()
        centre = Centre(
            x=estimates.values,
            f=estimates.chi_square,
            rise=estimates.rise * quantile**2,
            reach=estimates.errors * quantile[:, None],
            covariance=self.covariance.reshape(estimates.root.shape),
        )
        lower, upper = profile_limits(*source, centre, estimates.status == Status.CONVERGED)
        return self._tree(lower), self._tree(upper)

    def curve(self, x: PyTree) -> np.ndarray:
        """The fitted model at `x`, which may be shared or differ for each fit."""
        reading = self._reading(x)
        values, _ = self._curve_and_errors(reading, self._estimates.root[:, :, :0])
        return self._like_data(values, reading)

    def band(self, x: PyTree, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits of the fitted curve at each `x`, from the covariance."""
        quantile, reading, estimates = self._quantile(level), self._reading(x), self._estimates
        values, errors = self._curve_and_errors(reading, estimates.root)
        with np.errstate(invalid="ignore"):
            reach = errors * (quantile * np.sqrt(estimates.variance))[:, None]
        return self._like_data(values - reach, reading), self._like_data(values + reach, reading)

    def __getitem__(self, index: PyTree) -> "Fit":
        if not self.shape:
            raise IndexError("this is a single fit: read its parameters, such as fit.parameters[0]")
        chosen = np.arange(math.prod(self.shape)).reshape(self.shape)[index]
        rows, source = np.ravel(chosen), self._source
        source = source and source._replace(data=source.data.take(rows))
        estimates = Estimates._make(column[rows] for column in self._estimates)
        return dataclasses.replace(self, shape=np.shape(chosen), _estimates=estimates, _source=source)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the answers, but not the model or the data, as a versioned file with no pickle, atomically."""
        header = {"metadata": self.metadata, "shape": self.shape, "parameters": self._form.dump()}
        write_archive(path, "fit", FIT_VERSION, header, self._estimates._asdict())

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Fit":
        """Reads a file written by `save`."""
        header, arrays = read_archive(path, "fit", FIT_VERSION)
        try:
            return Fit(tuple(header["shape"]), header["metadata"], Form.load(header["parameters"]), Estimates(**arrays))
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(path, "fit", error) from error

    def __repr__(self) -> str:
        parts = _describe_many(self, self._estimates) if self.shape else _describe_one(self, self._estimates)
        return "\n\n".join(filter(None, parts))

    def _shaped(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(self.shape + rows.shape[1:])[()]

    def _tree(self, rows: np.ndarray) -> PyTree:
        return self._form.tree(self._shaped(rows))

    def _like_data(self, rows: np.ndarray, reading: Reading) -> np.ndarray:
        rows = rows.view(np.complex128) if reading.curve.is_complex else rows
        return rows.reshape(self.shape + reading.curve.shape)[()]

    def _needed_source(self) -> Source:
        if self._source is None:
            raise ValueError("a loaded fit has no model or data: call jcopt.fit again, from its parameters")
        return self._source

    def _curve_and_errors(self, reading: Reading, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        batch, data = self._needed_source()
        return curve_and_errors(reading, data, root, batch.mode)

    def _reading(self, x: PyTree) -> Reading:
        batch, data = self._needed_source()
        curve, own = batch.recipe.curve, iter(data.x)
        dimensions = [next(own).ndim - 1 if array is None else array.ndim for array in curve.shared]
        return read_new_x(curve, dimensions, self.shape, x, self._estimates.values)

    def _quantile(self, level: float) -> np.ndarray:
        """Student's, if the errors were scaled by the residuals."""
        from scipy import special  # a plain fit does not wait for SciPy

        if not isinstance(level, numbers.Real) or not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        freedom, share = self._estimates.degrees_of_freedom, (1 + level) / 2
        if self.metadata["scaled"]:
            return special.stdtrit(np.maximum(freedom, 1), share)
        return np.full(len(freedom), special.ndtri(share))


def observations_of(fit: Fit) -> tuple[PyTree, np.ndarray, np.ndarray | None]:
    """The x and y of a single fit, and each datum's sigma if there is one. Data that were left out are NaN."""
    batch, data = fit._needed_source()  # noqa: SLF001
    curve = batch.recipe.curve
    y = data.y[0].view(np.complex128) if curve.is_complex else data.y[0]
    weights = None if data.weights is None else data.weights[0, :: 1 + curve.is_complex]
    sigma = None if weights is None else 1 / np.where(weights > 0, weights, np.nan)
    return curve.x_with([rows[0] for rows in data.x]), y.reshape(curve.shape), sigma


def _describe_one(fit: Fit, estimates: Estimates) -> list[str]:
    one: Estimates = jax.tree.map(lambda column: column[0], estimates)
    heading = f"chi-square {number(one.chi_square, 6)}, with {one.degrees_of_freedom:,} degrees of freedom"
    columns = zip(fit.names, one.values, one.errors, strict=True)
    rows = [(name, number(value, 8), number(error, 4)) for name, value, error in columns]
    notes = [] if fit.converged else [f"The fit has not converged: it {_reason(int(one.status))}."]
    for text, flags in [("The data cannot determine", one.undetermined), ("On a bound:", one.on_bounds)]:
        if flags.any():
            notes.append(textwrap.fill(f"{text} {listed(np.array(fit.names)[flags].tolist())}.", WIDTH))
    return [heading, table(("parameter", "value", "standard error"), rows, 1), "\n".join(notes)]


def _describe_many(fit: Fit, estimates: Estimates) -> list[str]:
    good = estimates.status == Status.CONVERGED
    heading = f"{len(good):,} fits, of which {good.sum():,} converged"
    codes, counts = np.unique(estimates.status[~good], return_counts=True)
    notes = [f"{count:,} {_reason(code)}." for code, count in zip(codes, counts, strict=True)]
    for text, flags in [("is undetermined", estimates.undetermined), ("lies on a bound", estimates.on_bounds)]:
        if count := flags.any(axis=1).sum():
            notes.append(f"In {count:,}, a parameter {text}.")
    rows = []
    for name, values, errors in zip(fit.names, estimates.values[good].T, estimates.errors[good].T, strict=True):
        if len(values):
            errors = errors[~np.isnan(errors)]
            spread = (number(value, 5) for value in np.quantile(values, [0.5, 0.05, 0.95]))
            rows.append((name, *spread, number(np.median(errors), 4) if len(errors) else "-"))
    return [heading, table(("parameter", "median", "5%", "95%", "median error"), rows, 1), "\n".join(notes)]


def _reason(status: int) -> str:
    return "had too few data, or no finite value" if status == Status.NO_FINITE_VALUE else Status(status).message
