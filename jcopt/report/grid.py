"""The table and the plot of a grid of settings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps, colors, pyplot
from matplotlib.axes import Axes

from jcopt.report.plots import LEAST_SHOWN, as_text
from jcopt.report.protocol import evaluations_spent, infeasible, spread, success_statistics
from jcopt.report.table import Table
from jcopt.result import Result, best_first

QUANTITIES = "fun", "success", "feasible", "evaluations"
MOST_TICKS = 11
WIDE_RATIO = 20  # values that span so many times are drawn on a log scale


class _Figure(NamedTuple):
    """What is drawn of each row."""

    name: str
    values: np.ndarray  # not finite where the median run is infeasible
    band: np.ndarray | None = None  # the quartiles, with the rows last
    less_is_better: bool = True
    is_share: bool = False


def grid_table(result: Result, *, optimum: float | None = None) -> Table:
    """A row for each setting of a grid: the best, median and worst run's f, or its error f - `optimum`.

    The mean and the deviation are of the feasible runs. With a target, it adds the rate of success and its cost.
    The best median and the best rate of success are bold.
    """
    settings, has_target = _settings(result), result.metadata.get("target") is not None
    rows = []
    for row, runs in enumerate(result):
        errors, feasible = np.asarray(runs.fun, float) - (optimum or 0), runs.feasible
        ranked = best_first(runs)[[0, (len(errors) - 1) // 2, -1]]
        shown = [errors[run] if feasible[run] else infeasible(runs.violation[run]) for run in ranked]
        overall = spread(errors[feasible])
        rows.append(
            [*(values[row] for values in settings.values()), *shown, overall.mean, overall.std, feasible.mean()]
        )
        if has_target:
            success = success_statistics(runs)
            rows[-1] += [success.success_rate, success.mean]
    of_f = ["best", "median", "worst", "mean", "std"]
    formats = dict.fromkeys(of_f, ".6g" if optimum is None else ".2e") | {"std": ".2e", "feasible rate": ".0%"}
    if has_target:
        formats |= {"success rate": ".0%", "evaluations to the target": ",.0f"}
    notes = ["An infeasible run shows its violation. The mean and the deviation are of the feasible runs."]
    shown_value = "f" if optimum is None else "The error"
    table = Table(
        title=f"{shown_value} by {' and '.join(settings)}, over {result.fun.shape[1]} runs each",
        columns=[*settings, *formats],
        rows=rows,
        formats=formats,
        notes=() if result.feasible.all() else notes,
        keys=len(settings),
    )
    table = table.with_best("median", highest=bool(result.metadata.get("maximize")))
    return (
        table.with_best("success rate", highest=True)
        if has_target and (result.evaluations_to_target >= 0).any()
        else table
    )


def plot_grid(
    results: Result | Mapping[str, Result],
    *,
    optimum: float | None = None,
    quantity: str = "fun",
    ax: Axes | None = None,
) -> Axes:
    """A curve against the one setting that varies, or a heat map of two. A dict of grids by label gives a curve each.

    `quantity` is the median run's "fun" (less `optimum`) or "evaluations", or the rate of "success" or of "feasible"
    runs. A curve of medians has a band between the quartiles. There is a gap where the median run is infeasible.
    """
    named = results if isinstance(results, Mapping) else {"": results}
    if quantity not in QUANTITIES:
        raise ValueError(f"quantity must be {' or '.join(map(repr, QUANTITIES))}, not {quantity!r}")
    grids = [_varying(result) for result in named.values()]
    if len({tuple(grid) for grid in grids}) != 1 or (len(grids) > 1 and len(grids[0]) > 1):
        raise ValueError("grids that share a plot must each vary one setting, and the same: plot these apart")
    figures = [_figure(result, quantity, optimum) for result in named.values()]
    ax = pyplot.figure(layout="constrained").add_subplot() if ax is None else ax
    if len(grids[0]) == 2:
        _heat_map(ax, grids[0], figures[0])
    else:
        _curves(ax, grids, figures)
        if isinstance(results, Mapping):
            ax.legend(ax.lines[-len(named) :], [f" {as_text(label)}" for label in named], fontsize="small")
    return ax


def _settings(result: Result) -> dict[str, np.ndarray]:
    """Those of each row."""
    if not isinstance(result, Result):
        raise TypeError(f"expected a jcopt.Result, not {result!r:.60}")
    if not result.settings or np.ndim(result.fun) != 2 or not np.size(result.fun):
        raise ValueError(
            "expected the rows and seeds of a grid of settings, as from minimize(problem, DE(scale=[0.5, 0.7, 0.9]))"
        )
    return {name: np.asarray(values)[:, 0] for name, values in result.settings.items()}


def _varying(result: Result) -> dict[str, np.ndarray]:
    settings = {name: values for name, values in _settings(result).items() if (values != values[0]).any()}
    if len(settings) not in (1, 2):
        raise ValueError(
            f"a plot shows one or two settings, but {len(settings)} vary: use grid_table, or choose rows, "
            "as in result[result.best.settings[name] == value]"
        )
    if len(set(zip(*settings.values(), strict=True))) < len(result.fun):
        raise ValueError("some rows have the same settings, as beside a sweep: choose one of each with result[rows]")
    return settings


def _figure(result: Result, quantity: str, optimum: float | None) -> _Figure:
    if quantity in ("success", "feasible"):
        rates = [
            success_statistics(row).success_rate if quantity == "success" else row.feasible.mean() for row in result
        ]
        name = "successful runs (%)" if quantity == "success" else "feasible runs (%)"
        return _Figure(name, 100 * np.array(rates), less_is_better=False, is_share=True)
    sign = -1 if result.metadata.get("maximize") else 1
    if quantity == "evaluations":
        name, costs, sign = "median evaluations", evaluations_spent(result), 1
    elif optimum is None:
        name, costs = "median f", np.where(result.feasible, sign * result.fun, np.inf)
    else:
        errors = np.where(result.feasible, np.maximum(sign * (result.fun - optimum), LEAST_SHOWN), np.inf)
        name, costs, sign = f"median error, at least {LEAST_SHOWN:g}", errors, 1
    quartiles = sign * np.quantile(costs, [0.5, 0.25, 0.75], axis=1, method="inverted_cdf")
    return _Figure(name, quartiles[0], band=quartiles[1:], less_is_better=sign > 0)


def _curves(ax: Axes, grids: list[dict[str, np.ndarray]], figures: list[_Figure]) -> None:
    (name,), first = grids[0], figures[0]
    for grid, figure in zip(grids, figures, strict=True):
        order = np.argsort(grid[name])
        (line,) = ax.plot(grid[name][order], _with_gaps(figure.values[order]), "o-", markersize=4)
        if figure.band is not None:
            ax.fill_between(grid[name][order], *_with_gaps(figure.band[:, order]), color=line.get_color(), alpha=0.2)
    settings = np.concatenate([grid[name] for grid in grids])
    values = np.concatenate([figure.values for figure in figures])
    ax.set(xlabel=as_text(name), ylabel=first.name, xscale="log" if _grows_geometrically(settings) else "linear")
    ax.update_datalim(np.column_stack([settings, settings]), updatey=False)  # a gap at either end shows too
    ax.autoscale_view()
    if first.is_share:
        ax.set(ylim=(-3, 103))
    elif _is_wide(values):
        ax.set(yscale="log")
    if not np.isfinite(values).all():
        ax.set_title("no point where the median run is infeasible", fontsize="small", color="grey", loc="right")


def _heat_map(ax: Axes, grid: dict[str, np.ndarray], figure: _Figure) -> None:
    """Its cells are of one size, however the values are spaced. The better are the brighter."""
    (across, columns), (up, rows) = (np.unique(values, return_inverse=True) for values in grid.values())
    cells = np.full((len(up), len(across)), np.nan)
    cells[rows, columns] = _with_gaps(figure.values)
    scale = colors.Normalize(0, 100) if figure.is_share else colors.LogNorm() if _is_wide(cells) else colors.Normalize()
    palette = colormaps["viridis_r" if figure.less_is_better else "viridis"]
    image = ax.imshow(cells, palette, scale, aspect="auto", origin="lower")
    ax.figure.colorbar(image, ax=ax, label=figure.name)
    if (gaps := ~np.isfinite(figure.values)).any():
        ax.plot(columns[gaps], rows[gaps], "x", color="grey")
        ax.set_title("x: the median run is infeasible", fontsize="small", color="grey", loc="right")
    for axis, name, values in zip((ax.xaxis, ax.yaxis), grid, (across, up), strict=True):
        places = np.arange(0, len(values), -(-len(values) // MOST_TICKS))
        axis.set_ticks(places, [f"{value:.3g}" for value in values[places]])
        axis.set_label_text(as_text(name))


def _with_gaps(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _is_wide(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.size) and 0 < WIDE_RATIO * finite.min() < finite.max()


def _grows_geometrically(settings: np.ndarray) -> bool:
    """Whether they are spread more evenly on a log scale."""
    if not _is_wide(settings):
        return False
    values = np.unique(settings[np.isfinite(settings)])
    linear, logarithmic = (np.diff(each).max() / np.ptp(each) for each in (values, np.log(values)))
    return bool(logarithmic < linear)
