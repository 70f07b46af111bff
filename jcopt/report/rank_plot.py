"""The critical-difference diagram (Demšar, JMLR 7, 2006, section 3.2.4)."""

import math

from matplotlib import pyplot
from matplotlib.axes import Axes

from jcopt.report.comparison import Comparison
from jcopt.report.plots import as_text
from jcopt.report.ranks import undivided_groups

ROW_INCHES, SCALE_INCHES, LETTER_INCHES = 0.22, 4.0, 0.085
BAR_ROWS, BAR_POINTS = 0.45, 3.5  # the distance between two bars, and their thickness
HEAD_ROWS = 3.4  # for the scale's numbers and the critical difference
MOST_NUMBERS = 12


def plot_critical_difference(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """Each algorithm at its mean rank, with the best on the left.

    A bar joins those that Nemenyi's test cannot tell apart, since their ranks are within the critical difference, CD.
    """
    if not isinstance(comparison, Comparison):
        raise TypeError(f"expected what report.compare returns, not {comparison!r:.60}")
    if comparison.critical_difference is None:
        raise ValueError("a critical-difference diagram needs a comparison of two or more algorithms")
    ranked = sorted(comparison.mean_ranks.items(), key=lambda pair: pair[1])
    count, groups = len(ranked), _groups(comparison)
    if ax is None:
        ax = pyplot.figure(figsize=diagram_inches(comparison), layout="constrained").add_subplot()
    _draw_scale(ax, count, comparison.critical_difference)
    for row, (low, high) in enumerate(groups, start=1):
        _line(ax, [low, high], [BAR_ROWS * row] * 2, width=BAR_POINTS, marker="s" if low == high else "")
    for place, (label, rank) in enumerate(ranked):
        is_left = place < count / 2
        edge, row = (1, place) if is_left else (count, count - 1 - place)
        depth = BAR_ROWS * len(groups) + 1 + row
        _line(ax, [rank, rank, edge], [0, depth, depth], width=0.7)
        text, side = f"{as_text(label)} ({rank:.2f})", "right" if is_left else "left"
        ax.annotate(text, (edge, depth), (-4 if is_left else 4, 0), textcoords="offset points", ha=side, va="center")
    ax.set(xlim=(1, max(count, 1 + comparison.critical_difference)), ylim=(_rows(comparison), -HEAD_ROWS))
    ax.set_axis_off()
    return ax


def diagram_inches(comparison: Comparison) -> tuple[float, float]:
    letters = max(map(len, comparison.mean_ranks)) + len(" (1.00)")
    return SCALE_INCHES + 2 * LETTER_INCHES * letters, ROW_INCHES * (HEAD_ROWS + _rows(comparison)) + 0.2


def _groups(comparison: Comparison) -> list[tuple[float, float]]:
    return undivided_groups(list(comparison.mean_ranks.values()), comparison.critical_difference or 0)


def _rows(comparison: Comparison) -> float:
    return BAR_ROWS * len(_groups(comparison)) + math.ceil(len(comparison.mean_ranks) / 2) + 0.6


def _draw_scale(ax: Axes, count: int, difference: float) -> None:
    _line(ax, [1, count], [0, 0])
    for rank in range(1, count + 1, math.ceil(count / MOST_NUMBERS)):
        _line(ax, [rank, rank], [0, -0.3])
        ax.text(rank, -0.4, str(rank), ha="center", va="bottom")
    _line(ax, [1, 1 + difference], [-2, -2], marker="|")
    ax.text(1 + difference / 2, -2.3, f"CD = {difference:.2f}", ha="center", va="bottom")


def _line(ax: Axes, ranks: list[float], depths: list[float], width: float = 1, marker: str = "") -> None:
    ax.plot(
        ranks,
        depths,
        color="black",
        linewidth=width,
        marker=marker,
        markersize=5,
        solid_capstyle="projecting",
        clip_on=False,
    )
