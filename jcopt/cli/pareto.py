"""The command `jcopt pareto`."""

import argparse
import functools
from pathlib import Path

from jcopt import Front, pareto
from jcopt.cli.loading import load_problem
from jcopt.cli.search import define_search, search
from jcopt.storage.files import replacing
from jcopt.storage.spreadsheets import as_csv


def define(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="my_file.py:problem")
    add("--size", type=float, default=100, help="the most points of the front (default: 100)")
    add("--budget", type=float, help="the evaluations for the whole front (default: at least 20,000)")
    add("--seed", type=int, default=0, help="(default: 0)")
    define_search(parser)
    add("--csv", metavar="FILE", help="write the front's table")
    add("--plot", metavar="FILE", help="draw the front, in the format of the file's ending, such as .png or .pdf")
    parser.set_defaults(command=_find_front)


def _find_front(options: argparse.Namespace) -> int:
    if options.plot:
        from matplotlib.backend_bases import FigureCanvasBase  # only a plot waits for it

        endings = FigureCanvasBase.get_supported_filetypes()
        if Path(options.plot).suffix[1:].lower() not in endings:
            raise ValueError(f"--plot: end the name of {options.plot} with one of .{', .'.join(endings)}")
    call = functools.partial(pareto, load_problem(options.problem), size=options.size, seed=options.seed)
    return search(call, options, {"save": Front.save, "csv": _write_table, "plot": _draw}, str)


def _write_table(front: Front, path: str) -> None:
    with replacing(Path(path)) as file:
        file.write(as_csv(front.table))


def _draw(front: Front, path: str) -> None:
    from matplotlib.figure import Figure  # unlike pyplot's, it needs no display

    from jcopt.report import plot_front

    figure = Figure(layout="constrained")
    plot_front(front, ax=figure.add_subplot(projection="3d" if front.fun.shape[1] == 3 else None))
    figure.savefig(path, dpi=150)
