"""The plot of time to solution."""

from pathlib import Path
from typing import Any

from benchmarks.costs import Cost

STYLES = [
    ("#D55E00", "o"),
    ("#0072B2", "s"),
    ("#009E73", "D"),
    ("#56B4E9", "v"),
    ("#CC79A7", "^"),
    ("#E69F00", "P"),
    ("#555555", "X"),
]  # Okabe and Ito's colours, which colour-blind readers can tell apart


def draw(costs: dict[str, dict[str, Cost]], title: str, path: Path) -> None:
    """`costs` is by solver, ours first, then by problem. Runs that solved nothing go in a band along the top."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    names = sorted({name for by_problem in costs.values() for name in by_problem})
    figure = Figure(figsize=(11, 5.6), dpi=130, layout="constrained")
    band, axes = figure.subplots(2, sharex=True, height_ratios=[1, 5])
    legend = []
    for row, ((solver, by_problem), (colour, marker)) in enumerate(zip(costs.items(), STYLES, strict=False)):
        style: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "markersize": 5.5 if row else 9,
            "linestyle": "",
            "zorder": 9 - row,
        }
        legend.append(Line2D([], [], label=solver, **style))
        for name, cost in by_problem.items():
            if cost.solved:
                face = "none" if cost.extrapolated else colour
                axes.plot(names.index(name), 1e3 * cost.seconds, markerfacecolor=face, **style)
            else:
                band.plot(names.index(name), row, markerfacecolor="none", **style | {"markersize": 5})
    hollow = "hollow: extrapolated from fewer runs"
    legend.append(Line2D([], [], label=hollow, color="black", marker="o", markerfacecolor="none", linestyle=""))
    band.set(ylim=(-1, len(costs)), yticks=[], facecolor="#f4f4f4", title=title)
    band.set_ylabel("none solved in\nthe time limit", fontsize=9)
    band.tick_params(bottom=False)
    axes.set(yscale="log", ylabel="milliseconds for each solved run (lower is better)", xlim=(-0.6, len(names) - 0.4))
    axes.set_xticks(range(len(names)), names)
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.grid(color="#e4e4e4")
    for panel in (band, axes):
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(handles=legend, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path)
