"""A study's plots as image files, with a panel for each problem."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jcopt.report.grid import plot_grid
from jcopt.report.plots import as_text, plot_box, plot_convergence, plot_success
from jcopt.result import Result
from jcopt.storage.files import replacing
from jcopt.studies.case import Case
from jcopt.studies.settings import can_be_plotted, grid_result
from jcopt.studies.study import Results, Study

Panel = Callable[[Case, Axes], Axes]
PANEL_INCHES, TITLE_INCHES = (3.8, 2.8), 0.5
MARGIN_INCHES = 1.0, 0.1, 0.55, 0.3  # of each panel: left, right, bottom and top
MOST_COLUMNS = 4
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
        has_long_labels = kind == "box" or kind.startswith("settings")
        figure, axes = _panel_figure(study.title, len(study.cases), has_long_labels)
        for case, ax in zip(study.cases, axes, strict=True):
            draw(case, ax)
            _finish_panel(ax, case.label, keeps_legend=ax is axes[0])
        files[kind] = save_figure(figure, folder / f"{study.file_name}-{kind}", for_print and kind not in MINOR)
    return files


def _panel_figure(title: str, panels: int, has_long_labels: bool) -> tuple[Figure, list[Axes]]:
    """Margins are fixed unless the labels need room, since measuring those takes longer than drawing them."""
    columns = min(MOST_COLUMNS, panels)
    rows = math.ceil(panels / columns)
    width, height = max(6.4, PANEL_INCHES[0] * columns), max(4, PANEL_INCHES[1] * rows + TITLE_INCHES)
    figure = Figure((width, height), layout="constrained" if has_long_labels else None)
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


def save_figure(figure: Figure, stem: Path, for_print: bool) -> Path:
    """As a PNG file and, `for_print`, as a PDF too."""
    for form in ("png", "pdf") if for_print else ("png",):
        with replacing(stem.with_name(f"{stem.name}.{form}")) as file:
            figure.savefig(file, format=form, dpi=100)
    return stem.with_name(f"{stem.name}.png")


def _finish_panel(ax: Axes, title: str, keeps_legend: bool) -> None:
    if remark := ax.get_title("right"):  # a panel has no room for two titles
        ax.set_title("", loc="right")
        ax.set_xlabel(f"{ax.get_xlabel()}\n({remark})")
    # Only a linear scale may write its offset where the title goes.
    ax.set_title(title, y=None if ax.get_yscale() == "linear" else 1)
    ax.xaxis.minorticks_off()
    if not keeps_legend and (legend := ax.get_legend()):
        legend.remove()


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
