"""The front door for fits."""

import math
import numbers

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jcopt.analysis.covariance import is_vague
from jcopt.engine.back_ends.choice import Devices
from jcopt.fits import losses
from jcopt.fits.batch import Answers, Batch, Options, blank_like, with_rows
from jcopt.fits.curve import Model
from jcopt.fits.data import Data, read_data, read_y
from jcopt.fits.parameters import Form, Template, read_parameters
from jcopt.fits.problems import Recipe
from jcopt.fits.reading import read_model
from jcopt.fits.result import Estimates, Fit, Source
from jcopt.local.marquardt.spread import Spread
from jcopt.modelling.input.values import check_aligned
from jcopt.modelling.tracing.partition import is_array
from jcopt.primitives.configuration import match_name
from jcopt.primitives.limits import whole_number
from jcopt.problem import Constraints
from jcopt.run.arguments import read_dtype
from jcopt.status import Status
from jcopt.xla.arrays import PyTree, is_traced


def fit(
    model: Model,
    x: PyTree,
    y: ArrayLike,
    start: PyTree = None,
    lower: PyTree = -math.inf,
    upper: PyTree = math.inf,
    sigma: ArrayLike | None = None,
    loss: str = "squares",
    scale: float = 1.0,
    *,
    ineq: Constraints | None = None,
    eq: Constraints | None = None,
    data_axes: int | None = None,
    dtype: DTypeLike = "float64",
    device: Devices = "auto",
    cores: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fits `model(x, p)` to `y`, with standard errors. Each leading axis of `y` is a batch of separate fits.

    `x`, `start`, the bounds and `sigma` may have those axes too. NaN and masked data are left out.

    Args:
        model: written with `jax.numpy`, or with plain NumPy, which is far slower. It may return complex values.
        start: the first guess at `p`: a vector or any pytree. Without it, the whole box is searched.
        lower, upper: like `start`, or a number for a whole branch of it. A dict may leave keys out.
        sigma: the data's absolute standard deviations. Without it, the errors are scaled by the residuals.
        loss: "squares", "huber", "soft_l1", "cauchy", "absolute" or "poisson".
        scale: the size of residual, in units of `sigma`, from which a robust loss weighs less: SciPy's `f_scale`.
        ineq, eq: JAX functions of `p`, as for `Problem`.
        data_axes: how many of the last axes of `y` belong to one fit. The default is the fewest that suit the model.
        dtype, device, cores, progress: as for `minimize`.
    """
    if not callable(model):
        raise TypeError(f"model must be a function of x and the parameters, not {model!r:.80}")
    if is_traced(x, y, start, lower, upper, sigma):
        raise TypeError("fit runs on the host and cannot be traced: use Problem.from_residuals and jcopt.refine")
    loss = match_name("loss", loss, losses.LOSSES)
    if not isinstance(scale, numbers.Real) or not 0 < scale < math.inf:
        raise ValueError(f"scale must be a positive number, not {scale!r:.60}")
    check_aligned(
        "x, y and sigma", [*(x.values() if isinstance(x, dict) else x if type(x) is tuple else [x]), y, sigma]
    )
    y = read_y(y)
    if loss == "poisson" and (sigma is not None or np.iscomplexobj(y) or (y < 0).any()):
        raise ValueError('loss="poisson" is for counts, which are real, not negative, and need no sigma')
    data_axes = None if data_axes is None else whole_number("data_axes", data_axes, 1, y.ndim)
    guess = _middle(lower, upper) if start is None else read_parameters("start", start)
    reading = read_model(model, x, y, *guess, data_axes)
    if not np.isfinite(reading.start).all(axis=1).any():
        raise ValueError("start must be finite" if start is not None else "give a start, or finite bounds to search")
    curve, data = read_data(reading, y, sigma, lower, upper)

    options = Options(dtype=read_dtype(dtype), device=device, cores=cores, progress=progress)
    varies = ((data.lower != data.lower[0]) | (data.upper != data.upper[0])).any(axis=0)
    batch = Batch(Recipe(curve, loss, float(scale), ineq, eq), options, varies).suited(data)
    counts = data.y.shape[1] - np.isnan(data.y).sum(axis=1)
    guesses = np.broadcast_to(reading.start, (len(counts), len(varies)))
    answers = _answers(batch, data, None if start is None else guesses, _is_hopeful(batch, data, reading.start, counts))
    scaled = loss != "poisson" and (sigma is None or loss != "squares")
    estimates = _estimates(batch.recipe, data, answers, counts, scaled)
    return Fit(
        reading.batch, {"loss": loss, "scaled": scaled} | batch.ran_on, curve.form, estimates, Source(batch, data)
    )


def _middle(lower: PyTree, upper: PyTree) -> tuple[list[np.ndarray], Template]:
    """Of the box, in the form of the fuller bound."""
    bounds = [read_parameters(name, bound) for name, bound in [("lower", lower), ("upper", upper)]]
    leaves, template = max(bounds, key=lambda bound: (not is_array(bound[1].blank), len(bound[0])))
    form = Form(template, ((),) * len(leaves))
    pairs = zip(form.bound("lower", lower, -np.inf), form.bound("upper", upper, np.inf), strict=True)
    with np.errstate(invalid="ignore"):
        return [np.asarray(low / 2 + high / 2) for low, high in pairs], template


def _is_hopeful(batch: Batch, data: Data, start: np.ndarray, counts: np.ndarray) -> np.ndarray:
    needed = 1 if batch.recipe.is_constrained else np.maximum((data.lower < data.upper).sum(axis=1), 1)
    hopeful = (counts >= needed) & np.isfinite(start).all(axis=1) & (data.lower <= data.upper).all(axis=1)
    return hopeful & ~infinite.any(axis=1) if (infinite := np.isinf(data.y)).any() else hopeful


def _answers(batch: Batch, data: Data, start: np.ndarray | None, hopeful: np.ndarray) -> Answers:
    """Only the `hopeful` fits are run."""
    if hopeful.all():
        return batch.fit(data, start)
    if hopeful.any():
        found = batch.fit(data.take(hopeful), None if start is None else start[hopeful])
    else:
        n = len(batch.varies)
        numbers, flags, codes = np.zeros((0, n)), np.zeros((0, n), bool), np.zeros(0, np.int32)
        spread = Spread(root=np.zeros((0, n, n)), unseen=flags, errors=numbers, on_bounds=flags, rank=codes)
        found = Answers(x=numbers, f=np.zeros(0), status=codes, spread=spread, residuals=data.y[:0])
    answers = with_rows(blank_like(found, len(hopeful)), hopeful, found)
    answers.status[~hopeful] = Status.NO_FINITE_VALUE
    return answers


def _estimates(recipe: Recipe, data: Data, answers: Answers, counts: np.ndarray, scaled: bool) -> Estimates:
    spread, lost = answers.spread, ~np.isfinite(answers.f)
    assert spread is not None
    answers.x[lost & (answers.status != Status.INFEASIBLE)] = np.nan
    answers.f[lost], spread.errors[lost], spread.root[lost] = np.nan, np.nan, np.nan
    spread.on_bounds[lost], spread.rank[lost] = False, 0
    freedom = np.where(lost, 0, np.maximum(counts - spread.rank, 0))
    with np.errstate(all="ignore"):
        scatter = _scatter(recipe, data, answers, freedom) if scaled else losses.Scatter(*np.ones((2, len(counts))))
        unseen = spread.errors == np.inf
        errors = spread.errors * np.sqrt(scatter.variance, dtype=spread.errors.dtype)[:, None]
    errors[unseen] = np.inf
    return Estimates(
        values=answers.x,
        errors=errors,
        undetermined=unseen | is_vague(errors, data.upper - data.lower, scatter.variance),
        on_bounds=spread.on_bounds,
        root=spread.root,
        unseen=spread.unseen,
        variance=scatter.variance,
        rise=scatter.rise,
        chi_square=answers.f,
        degrees_of_freedom=freedom,
        status=answers.status,
    )


def _scatter(recipe: Recipe, data: Data, answers: Answers, freedom: np.ndarray) -> losses.Scatter:
    """As the residuals show it. It is inf if there are none to spare."""
    if recipe.loss == "squares":
        scatter = losses.Scatter(answers.f / freedom, answers.f / freedom)
    else:
        assert answers.residuals is not None and answers.spread is not None
        residuals, rank = np.where(np.isnan(data.y), np.nan, answers.residuals), answers.spread.rank
        if recipe.loss == "absolute":
            scatter = losses.median_scatter(residuals, rank)
        else:
            scatter = losses.robust_scatter(recipe.loss, residuals, recipe.scale, rank)
    return losses.Scatter._make(np.where(freedom > 0, part, np.inf) for part in scatter)
