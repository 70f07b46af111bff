"""Lays out a study's figure: a panel for each problem, and room for the labels."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jcopt.report.plots import LEVEL_LETTERS, as_text
from jcopt.studies.study import Study

PANEL_INCHES, TITLE_INCHES = (3.8, 2.8), 0.5
MARGIN_INCHES = 1.0, 0.1, 0.55, 0.3  # of each panel: left, right, bottom and top
LETTER_INCHES, SLANTED_INCHES, LEGEND_ROW_INCHES = 0.075, 0.05, 0.2
HANDLE_LETTERS = 8  # the room that a legend's line takes
MOST_COLUMNS = 4


def panel_figure(study: Study, kind: str) -> tuple[Figure, list[Axes]]:
    """Those with curves have fixed margins, since measuring their labels takes longer than drawing them."""
    columns, rows = _columns(study), math.ceil(len(study.cases) / _columns(study))
    is_box = kind == "box"
    slanted = SLANTED_INCHES * _longest_label(study) if is_box and _is_crowded(study) else 0
    height = max(4, PANEL_INCHES[1] * rows + TITLE_INCHES) + slanted * rows
    if is_box or kind.startswith("settings"):
        figure = Figure((_width(study), height), layout="constrained")
        figure.suptitle(as_text(study.title), wrap=True)
    else:
        figure = _with_fixed_margins(study, height)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(len(study.cases))]


def _with_fixed_margins(study: Study, height: float) -> Figure:
    legend = LEGEND_ROW_INCHES * (1 + len(study.variants) / _legend_columns(study)) if _is_crowded(study) else 0
    width, height = _width(study), height + legend
    figure = Figure((width, height))
    figure.suptitle(as_text(study.title), wrap=True, y=1 - 0.1 / height)
    left, right, bottom, top = MARGIN_INCHES
    figure.subplots_adjust(
        left=left / width,
        right=1 - right / width,
        bottom=(bottom + legend) / height,
        top=1 - (top + TITLE_INCHES) / height,
        wspace=(left + right) / (PANEL_INCHES[0] - left - right),
        hspace=(bottom + top) / (PANEL_INCHES[1] - bottom - top),
    )
    return figure


def _columns(study: Study) -> int:
    return min(MOST_COLUMNS, len(study.cases))


def _width(study: Study) -> float:
    return max(6.4, PANEL_INCHES[0] * _columns(study))


def _longest_label(study: Study) -> int:
    return max(map(len, study.variants))


def _is_crowded(study: Study) -> bool:
    """Whether the labels need room outside a panel."""
    return len(study.variants) * _longest_label(study) > LEVEL_LETTERS


def _legend_columns(study: Study) -> int:
    return max(1, int(_width(study) / (LETTER_INCHES * (_longest_label(study) + HANDLE_LETTERS))))


def keep_one_legend(study: Study, figure: Figure, axes: Sequence[Axes]) -> None:
    """In the first panel or, if it would hide that, below them all."""
    legends = [legend for ax in axes if (legend := ax.get_legend())]
    if legends and _is_crowded(study):
        lines, labels = legends[0].get_lines(), [text.get_text() for text in legends[0].get_texts()]
        figure.legend(lines, labels, loc="lower center", ncols=_legend_columns(study), fontsize="small")
    for legend in legends if _is_crowded(study) else legends[1:]:
        legend.remove()


def finish_panel(ax: Axes, title: str) -> None:
    if remark := ax.get_title("right"):  # a panel has no room for two titles
        ax.set_title("", loc="right")
        ax.set_xlabel(f"{ax.get_xlabel()}\n({remark})")
    # Only a linear scale may write its offset where the title goes.
    ax.set_title(title, y=None if ax.get_yscale() == "linear" else 1)
    ax.xaxis.minorticks_off()
