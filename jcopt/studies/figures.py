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
PANEL_INCHES = 3.8, 2.8
MOST_COLUMNS = 4
WIDE_RANGE, NEAR_ZERO = 100, 1e-8


def save_figures(study: Study, results: Results, folder: Path, for_print: bool = False) -> None:
    """Writes PNG files. With `for_print`, the convergence plot is also written as a PDF."""
    folder.mkdir(exist_ok=True)
    columns = min(MOST_COLUMNS, len(study.cases))
    rows = math.ceil(len(study.cases) / columns)
    size = max(6.4, PANEL_INCHES[0] * columns), max(4, PANEL_INCHES[1] * rows + 0.4)
    for kind, draw in _panels(study, results):
        figure = Figure(size, layout="constrained")
        figure.suptitle(as_text(study.title), wrap=True)
        for place, case in enumerate(study.cases, start=1):
            ax = figure.add_subplot(rows, columns, place, title=case.label)
            draw(case, {label: results[case.label, label] for label in study.variants}, ax)
            if place > 1 and (legend := ax.get_legend()):
                legend.remove()
        for form in ("png", "pdf") if for_print and kind == "convergence" else ("png",):
            with replacing(folder / f"{study.file_name}-{kind}.{form}") as file:
                figure.savefig(file, format=form, dpi=100)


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
