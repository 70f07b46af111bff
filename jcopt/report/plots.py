"""Plots of results by label. Each draws on a Matplotlib `Axes`, a new one unless given, and returns it."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jcopt.front import Front
from jcopt.report.protocol import check_runs, evaluations_spent
from jcopt.result import History, Result

LEAST_SHOWN = 1e-12  # errors and violations below this, zero and negative ones included, are drawn at it
LEVEL_LETTERS = 40  # that fit side by side under a small plot


def plot_convergence(
    results: Mapping[str, Result], *, optimum: float | None = None, quantity: str = "fun", ax: Axes | None = None
) -> Axes:
    """The median over seeds against evaluations, with a band between the quartiles. It needs a `history`.

    `quantity` is "fun", drawn as f - `optimum` on a log scale if that is given, or "violation". A run with no feasible
    point yet has the worst f, so the curve starts once half the runs are feasible.
    """
    _check(results, quantity, ("fun", "violation"))
    if any(result.history.fun.shape[-1] == 0 for result in results.values()):
        raise ValueError("a convergence plot needs a history: pass history=50, for example, to minimize")
    ax, lines = _axes(ax), []
    for result in results.values():
        history = result.history
        values = (
            _objective(history, optimum, result) if quantity == "fun" else np.maximum(history.violation, LEAST_SHOWN)
        )
        quartiles = np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="inverted_cdf")
        # While over a quarter of the runs are infeasible, the band reaches the worst value that there is to draw.
        quartiles[2] = np.minimum(quartiles[2], np.max(values, where=np.isfinite(values), initial=-np.inf))
        shown = np.isfinite(quartiles) & (history.evaluations[:1] <= _end(result))
        low, median, high = np.where(shown, quartiles, np.nan)
        lines += ax.plot(history.evaluations[0], median)
        ax.fill_between(history.evaluations[0], low, high, color=lines[-1].get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="evaluations", ylabel=_objective_name(optimum) if quantity == "fun" else "violation")
    first = min(result.history.evaluations.min() for result in results.values())
    ax.set(xlim=(first / 1.2, 1.2 * max(map(_end, results.values()))), xscale="log")
    if any(np.isfinite(np.asarray(line.get_ydata())).any() for line in lines):
        ax.set(yscale="linear" if quantity == "fun" and optimum is None else "log")
    else:
        _say_empty(ax, "most runs are infeasible")
    return _with_legend(ax, lines, results)


def plot_box(
    results: Mapping[str, Result], *, optimum: float | None = None, quantity: str = "fun", ax: Axes | None = None
) -> Axes:
    """A box for each result: of the feasible runs' "fun" (less `optimum`), or of the "evaluations" that runs spent."""
    _check(results, quantity, ("fun", "evaluations"))
    ax, samples, labels = _axes(ax), [], []
    for label, result in results.items():
        values = _objective(result, optimum, result) if quantity == "fun" else evaluations_spent(result)
        samples.append(values[np.isfinite(values)])
        infeasible = len(values) - len(samples[-1])
        labels.append(as_text(label) + (f"\n{infeasible} infeasible" if infeasible else ""))
    if len(labels) * max(len(line) for label in labels for line in label.splitlines() or [""]) > LEVEL_LETTERS:
        ax.boxplot(samples, tick_labels=[label.replace("\n", ", ") for label in labels])
        pyplot.setp(ax.get_xticklabels(), rotation=45, rotation_mode="anchor", ha="right", fontsize="x-small")
    else:
        ax.boxplot(samples, tick_labels=labels)
    ax.set(ylabel=_objective_name(optimum) if quantity == "fun" else "evaluations")
    drawn = np.concatenate(samples)
    if drawn.size == 0:
        _say_empty(ax, "no run is feasible")
    elif (quantity == "fun" and optimum is not None) or 0 < 10 * drawn.min() < drawn.max():
        ax.set(ylim=(drawn.min() / 4, drawn.max() * 4), yscale="log")
    return ax


def plot_success(results: Mapping[str, Result], *, ax: Axes | None = None) -> Axes:
    """The share of runs that have reached their target, against evaluations."""
    _check(results)
    ax, lines = _axes(ax), []
    needed = [np.sort(r.evaluations_to_target[r.evaluations_to_target >= 0]) for r in results.values()]
    end = max(result.evaluations.max() for result in results.values())
    start = min(end / 20, np.concatenate([*needed, [end]]).min() / 2)
    for result, counts in zip(results.values(), needed, strict=True):
        shares = 100 * np.arange(len(counts) + 1) / len(result.fun)
        lines += ax.step([start, *counts, end], [*shares, shares[-1]], where="post")
    ax.set(xlabel="evaluations", ylabel="successful runs (%)", xscale="log", ylim=(-3, 103))
    return _with_legend(ax, lines, results)


def plot_front(
    fronts: Front | Mapping[str, Front], *, labels: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """One front, or several by label: as points for two or three objectives, and in parallel coordinates for more.

    `labels` name the objectives. An `ax` for three must have `projection="3d"`.
    """
    named = {"": fronts} if isinstance(fronts, Front) else fronts
    if not isinstance(named, Mapping) or not named or not all(isinstance(front, Front) for front in named.values()):
        raise TypeError(f"plot_front takes a Front from jcopt.pareto, or a dict of them by label, not {fronts!r:.60}")
    count, *others = {front.fun.shape[1] for front in named.values()}
    if others:
        raise ValueError("these fronts have different numbers of objectives: plot them apart")
    if labels is not None and (isinstance(labels, str) or len(labels) != count):
        raise ValueError(f"labels must be {count} names, one for each objective, not {labels!r:.60}")
    names = [f"f[{i}]" for i in range(count)] if labels is None else [as_text(label) for label in labels]
    ax = _axes(ax, "3d" if count == 3 else None)
    if (ax.name == "3d") != (count == 3):
        raise ValueError('ax must have projection="3d" for three objectives, and only then')
    values = [front.fun[: len(front) * front.feasible] for front in named.values()]
    if count > 3:
        lines = _parallel_coordinates(ax, values, names)
    else:
        lines = [ax.plot(*fun.T, "o", markersize=3)[0] for fun in values]
        ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    if not any(map(len, values)):
        ax.set_title("no feasible point was found", color="grey")
    return ax if isinstance(fronts, Front) else _with_legend(ax, lines, named)


def _parallel_coordinates(ax: Axes, values: list[np.ndarray], names: list[str]) -> list[Line2D]:
    """A line for each point, across axes that each span an objective's range."""
    pooled = np.concatenate(values)
    low, high = (pooled.min(axis=0), pooled.max(axis=0)) if len(pooled) else np.zeros((2, len(names)))
    lines = []
    for fun in values:
        heights = np.column_stack([(fun - low) / np.where(high > low, high - low, 1), np.full(len(fun), np.nan)])
        lines += ax.plot(np.tile(np.arange(len(names) + 1), len(fun)), heights.ravel(), linewidth=0.6, alpha=0.6)
    ticks = [f"{name}\n{least:.3g} to {most:.3g}" for name, least, most in zip(names, low, high, strict=True)]
    ax.set_xticks(range(len(names)), ticks)
    ax.set_yticks([0, 1], ["least", "greatest"])
    ax.grid(axis="x")
    return lines


def as_text(label: str) -> str:
    """Matplotlib would read what lies between two dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


def _check(results: Mapping[str, Result], quantity: str = "", quantities: tuple[str, ...] = ("",)) -> None:
    if not isinstance(results, Mapping) or not results:
        raise TypeError('results must be a dict of one or more results by label, such as {"ICDE": result}')
    if quantity not in quantities:
        raise ValueError(f"quantity must be {' or '.join(map(repr, quantities))}, not {quantity!r}")
    for result in results.values():
        check_runs(result)


def _axes(ax: Axes | None, projection: str | None = None) -> Axes:
    return pyplot.figure(layout="constrained").add_subplot(projection=projection) if ax is None else ax


def _end(result: Result) -> int:
    """The first record that no run outlasted."""
    counts = result.history.evaluations[0]
    return counts[min(np.searchsorted(counts, result.evaluations.max()), len(counts) - 1)]


def _objective(points: Result | History, optimum: float | None, result: Result) -> np.ndarray:
    """f, or how far it is from `optimum`; an infeasible point gets the worst."""
    sign = -1 if result.metadata.get("maximize") else 1
    values = np.where(points.feasible, points.fun, sign * np.inf)
    return values if optimum is None else np.maximum(sign * (values - optimum), LEAST_SHOWN)


def _objective_name(optimum: float | None) -> str:
    return "f" if optimum is None else f"max(f - f*, {LEAST_SHOWN:g})"


def _say_empty(ax: Axes, reason: str) -> None:
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", color="grey")
    ax.set(yticks=[])


def _with_legend(ax: Axes, lines: list[Line2D], results: Mapping[str, object]) -> Axes:
    ax.tick_params(axis="x", which="minor", labelbottom=False)  # they overlap
    # The space keeps a label that starts with an underscore, which Matplotlib would hide.
    ax.legend(lines, [f" {as_text(label)}" for label in results], fontsize="small")
    return ax
