"""A study's plots as image files, with a panel for each problem."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jcopt.report.plots import as_text, plot_box, plot_convergence, plot_success
from jcopt.result import Result
from jcopt.storage.files import replacing
from jcopt.studies.case import Case
from jcopt.studies.study import Results, Study

Panel = Callable[[Case, dict[str, Result], Axes], Axes]
PANEL_INCHES, TITLE_INCHES = (3.8, 2.8), 0.5
MARGIN_INCHES = 1.0, 0.1, 0.55, 0.3  # of each panel: left, right, bottom and top
MOST_COLUMNS = 4
WIDE_RANGE, NEAR_ZERO = 100, 1e-8


def save_figures(study: Study, results: Results, folder: Path, for_print: bool = False) -> None:
    """Writes PNG files. With `for_print`, the convergence plot is also written as a PDF."""
    folder.mkdir(exist_ok=True)
    for kind, draw in _panels(study, results):
        figure, axes = panel_figure(study.title, len(study.cases), has_long_labels=kind == "box")
        for case, ax in zip(study.cases, axes, strict=True):
            draw(case, {label: results[case.label, label] for label in study.variants}, ax)
            _finish_panel(ax, case.label, keeps_legend=ax is axes[0])
        save_figure(figure, folder / f"{study.file_name}-{kind}", for_print and kind == "convergence")


def panel_figure(title: str, panels: int, has_long_labels: bool) -> tuple[Figure, list[Axes]]:
    """Margins are fixed unless the labels need room, since measuring those takes longer than drawing them."""
    columns = min(MOST_COLUMNS, panels)
    rows = math.ceil(panels / columns)
    width, height = max(6.4, PANEL_INCHES[0] * columns), max(4, PANEL_INCHES[1] * rows + TITLE_INCHES)
    figure = Figure((width, height), layout="constrained" if has_long_labels else "none")
    if has_long_labels:
        figure.suptitle(as_text(title), wrap=True)
    else:
        figure.suptitle(as_text(title), wrap=True, y=1 - 0.1 / height)
        left, right, bottom, top = MARGIN_INCHES
        figure.subplots_adjust(
            left=left / width,
            right=1 - right / width,
            bottom=bottom / height,
            top=1 - (top + TITLE_INCHES) / height,
            wspace=(left + right) / (PANEL_INCHES[0] - left - right),
            hspace=(bottom + top) / (PANEL_INCHES[1] - bottom - top),
        )
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(panels)]


def save_figure(figure: Figure, stem: Path, for_print: bool) -> None:
    """As a PNG file and, `for_print`, as a PDF too."""
    for form in ("png", "pdf") if for_print else ("png",):
        with replacing(stem.with_name(f"{stem.name}.{form}")) as file:
            figure.savefig(file, format=form, dpi=100)


def _finish_panel(ax: Axes, title: str, keeps_legend: bool) -> None:
    # Only a linear scale may write its offset where the title goes.
    ax.set_title(title, y=None if ax.get_yscale() == "linear" else 1)
    ax.xaxis.minorticks_off()
    if not keeps_legend and (legend := ax.get_legend()):
        legend.remove()


def leading_plot(study: Study) -> str:
    """Runs that stop at a target end with much the same error, so it is their cost that tells them apart."""
    return "success" if all(case.stop_at_target and case.target is not None for case in study.cases) else "convergence"


def _legible(ax: Axes) -> Axes:
    """With no optimum to subtract, f may fall through many powers of ten, and past 0."""
    sizes = [abs(value) for line in ax.lines for value in np.ravel(line.get_ydata()) if math.isfinite(value)]
    if ax.get_yscale() == "linear" and sizes and max(sizes) > WIDE_RANGE * (last := max(sizes[-1], NEAR_ZERO)):
        ax.set_yscale("symlog", linthresh=10.0 ** math.floor(math.log10(last)))
        ax.locator_params(axis="y", numticks=7)
        ax.autoscale(axis="y")  # the margins were those of the linear scale
    return ax


def _panels(study: Study, results: Results) -> Iterator[tuple[str, Panel]]:
    boxed = "evaluations" if leading_plot(study) == "success" else "fun"
    yield "convergence", lambda case, runs, ax: _legible(plot_convergence(runs, optimum=case.problem.optimum, ax=ax))
    yield "box", lambda case, runs, ax: plot_box(runs, optimum=case.problem.optimum, quantity=boxed, ax=ax)
    if any(result.ineq.size + result.eq.size for result in results.values()):
        yield "violation", lambda _, runs, ax: plot_convergence(runs, quantity="violation", ax=ax)
    if all(case.target is not None for case in study.cases):
        yield "success", lambda _, runs, ax: plot_success(runs, ax=ax)
