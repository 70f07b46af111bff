"""A plot of one fit."""

from collections.abc import Sequence

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from jcopt.fits.result import Fit, observations_of

CURVE_POINTS = 400


def plot_fit(fit: Fit, *, level: float = 0.95, axes: Sequence[Axes] | None = None) -> tuple[Axes, Axes]:
    """The data, the curve and its band; and under those the residuals, in units of `sigma` if there is one.

    Unless `x` is one number for each datum, the data are drawn by their position. Complex data give two curves.
    It draws on two `axes`, new ones unless given, and returns them.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"plot_fit takes a Fit from jcopt.fit, not {fit!r:.60}")
    if fit.shape:
        raise ValueError(
            f"these are fits of shape {fit.shape}: choose one, such as fit[{', '.join('0' * len(fit.shape))}]"
        )
    x, y, sigma = observations_of(fit)
    is_line = isinstance(x, np.ndarray) and x.dtype.kind in "iuf" and x.ndim == 1 and x.shape == y.shape
    places = x if is_line else np.arange(y.size)
    fine = _finer(fit, x) if is_line else x
    along, curve, band = fine if is_line else places, fit.curve(fine).ravel(), fit.band(fine, level)
    residuals = (y - fit.curve(x)).ravel() / (1 if sigma is None else sigma)
    if axes is None:
        axes = pyplot.figure(layout="constrained").subplots(2, sharex=True, height_ratios=[3, 1])
    above, below = axes
    parts = {" (real)": np.real, " (imaginary)": np.imag} if np.iscomplexobj(y) else {"": np.real}
    for name, part in parts.items():
        colour = above.plot(along, part(curve), label=f"fit{name}")[0].get_color()
        low, high = (part(limit).ravel() for limit in band)
        above.fill_between(along, low, high, color=colour, alpha=0.25, linewidth=0, label=f"{100 * level:g}% band")
        above.errorbar(places, part(y).ravel(), sigma, fmt=".", color=colour, elinewidth=0.5, label=f"data{name}")
        below.plot(places, part(residuals), ".", color=colour)
    below.axhline(0, color="grey", linewidth=0.5)
    above.set(ylabel="y")
    below.set(xlabel="x" if is_line else "datum", ylabel="residual" if sigma is None else "residual / sigma")
    above.legend(fontsize="small")
    return above, below


def _finer(fit: Fit, x: np.ndarray) -> np.ndarray:
    """Points for a smooth curve, unless the model works only at its own, as one that indexes by them does."""
    fine = np.union1d(x, np.linspace(x.min(), x.max(), CURVE_POINTS))
    try:
        return fine if fit.curve(fine).shape == fine.shape else x
    except (TypeError, ValueError, IndexError):
        return x
