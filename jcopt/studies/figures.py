"""A study's plots as image files, with a panel for each problem."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jcopt.report.grid import plot_grid
from jcopt.report.plots import plot_box, plot_convergence, plot_success
from jcopt.result import Result
from jcopt.storage.files import replacing
from jcopt.studies.case import Case
from jcopt.studies.panels import finish_panel, keep_one_legend, panel_figure
from jcopt.studies.settings import can_be_plotted, grid_result
from jcopt.studies.study import Results, Study

Panel = Callable[[Case, Axes], Axes]
MOST_CURVES = 10  # as many as there are colours
MINOR = "box", "violation", "success"
WIDE_RANGE, NEAR_ZERO = 100, 1e-8


def save_figures(
    study: Study, results: Results, folder: Path, for_print: bool = False, with_curves: bool = True
) -> dict[str, Path]:
    """Writes PNG files, and returns them by their kind. With `for_print`, the main ones are also written as PDF."""
    folder.mkdir(exist_ok=True)
    panels = dict(_of_settings(study, results)) if can_be_plotted(study) else {}
    if with_curves and len(study.variants) <= MOST_CURVES:
        panels |= _of_variants(study, results)
    files = {}
    for kind, draw in panels.items():
        figure, axes = panel_figure(study, kind)
        for case, ax in zip(study.cases, axes, strict=True):
            draw(case, ax)
            finish_panel(ax, case.label)
        keep_one_legend(study, figure, axes)
        files[kind] = save_figure(figure, folder / f"{study.file_name}-{kind}", for_print and kind not in MINOR)
    return files


def save_figure(figure: Figure, stem: Path, for_print: bool) -> Path:
    """As a PNG file and, `for_print`, as a PDF too."""
    for form in ("png", "pdf") if for_print else ("png",):
        with replacing(stem.with_name(f"{stem.name}.{form}")) as file:
            figure.savefig(file, format=form, dpi=100)
    return stem.with_name(f"{stem.name}.png")


def leading_plot(study: Study, files: Mapping[str, Path]) -> Path | None:
    """Runs that stop at a target end with much the same error, so it is their cost that tells them apart."""
    kinds = ("settings-evaluations", "success") if _stop_at_targets(study) else ("settings", "convergence")
    return next((files[kind] for kind in kinds if kind in files), None)


def _stop_at_targets(study: Study) -> bool:
    return all(case.stop_at_target and case.target is not None for case in study.cases)


def _legible(ax: Axes) -> Axes:
    """With no optimum to subtract, f may fall through many powers of ten, and past 0."""
    sizes = [abs(value) for line in ax.lines for value in np.ravel(line.get_ydata()) if math.isfinite(value)]
    if ax.get_yscale() == "linear" and sizes and max(sizes) > WIDE_RANGE * (last := max(sizes[-1], NEAR_ZERO)):
        ax.set_yscale("symlog", linthresh=10.0 ** math.floor(math.log10(last)))
        ax.locator_params(axis="y", numticks=7)
        ax.autoscale(axis="y")  # the margins were those of the linear scale
    return ax


def _of_variants(study: Study, results: Results) -> Iterator[tuple[str, Panel]]:
    def runs(case: Case) -> dict[str, Result]:
        return {label: results[case.label, label] for label in study.variants}

    boxed = "evaluations" if _stop_at_targets(study) else "fun"
    yield "convergence", lambda case, ax: _legible(plot_convergence(runs(case), optimum=case.problem.optimum, ax=ax))
    yield "box", lambda case, ax: plot_box(runs(case), optimum=case.problem.optimum, quantity=boxed, ax=ax)
    if any(result.ineq.size + result.eq.size for result in results.values()):
        yield "violation", lambda case, ax: plot_convergence(runs(case), quantity="violation", ax=ax)
    if all(case.target is not None for case in study.cases):
        yield "success", lambda case, ax: plot_success(runs(case), ax=ax)


def _of_settings(study: Study, results: Results) -> Iterator[tuple[str, Panel]]:
    def draw(quantity: str, case: Case, ax: Axes) -> Axes:
        return plot_grid(grid_result(study, results, case), optimum=case.problem.optimum, quantity=quantity, ax=ax)

    yield "settings", functools.partial(draw, "fun")
    if all(case.target is not None for case in study.cases):
        for quantity in ("evaluations", "success"):
            yield f"settings-{quantity}", functools.partial(draw, quantity)
