"""The command `jcopt pareto`."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from jcopt.engine.back_ends.choice import DEVICE_HELP, DEVICES
from jcopt.front import Front
from jcopt.multiobjective.driver import pareto
from jcopt.problem import Problem
from jcopt.run.loading import input_files, load_object
from jcopt.status import Status
from jcopt.storage.files import replacing
from jcopt.storage.outputs import check_outputs
from jcopt.storage.spreadsheets import as_csv

FAILED, INTERRUPTED = 2, 130
OUTPUTS = "save", "csv", "plot", "log", "checkpoint"


def add_parser(commands: Any) -> None:
    parser = commands.add_parser("pareto", help="find the front of a problem with several objectives")
    add = parser.add_argument
    add("problem", help="my_file.py:problem")
    add("--size", type=float, default=100, help="the most points of the front (default: 100)")
    add("--budget", type=float, help="the evaluations for the whole front (default: at least 20,000)")
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--device", choices=DEVICES, default="auto", help=DEVICE_HELP)
    add("--workers", type=int, help="how many processes evaluate a black box")
    add("--known", metavar="FILE", action="append", help="a black box's earlier evaluations: a CSV file or a front")
    add("--log", metavar="FILE", help="write each evaluation of a black box to this CSV file")
    add("--checkpoint", metavar="FILE", help="keep progress in this file, and resume from it")
    add("--csv", metavar="FILE", help="write the front's table")
    add("--plot", metavar="FILE", help="draw the front, in the format of the file's ending, such as .png or .pdf")
    add("--save", metavar="FILE", help="save the front, for jcopt.Front.load")
    add("--traceback", action="store_true", help="show where an error arose")
    parser.set_defaults(command=_find_front)


def _find_front(options: argparse.Namespace) -> int:
    _check_outputs(options)
    problem = load_object(options.problem)
    if not isinstance(problem, Problem):
        raise TypeError(f"{options.problem} is a {type(problem).__name__}, not a jcopt.Problem")
    names = "size", "budget", "seed", "device", "workers", "known", "log", "checkpoint"
    try:
        front = pareto(problem, **{name: getattr(options, name) for name in names})
    except BaseException as error:
        found = (vars(error).get(name) for name in ("jcopt_result", "result"))
        if (so_far := next((each for each in found if isinstance(each, Front)), None)) is not None:
            for path in _write(so_far, options):
                print(f"jcopt: the front so far is saved in {path}", file=sys.stderr)
        raise
    written = _write(front, options)
    print(front)
    if len(written) < sum(bool(getattr(options, name)) for name in WRITERS):
        return FAILED
    return INTERRUPTED if front.status == Status.INTERRUPTED else 0


def _check_outputs(options: argparse.Namespace) -> None:
    """Before the search, so that it is not lost to a mistyped name."""
    check_outputs({f"--{name}": getattr(options, name) for name in OUTPUTS}, input_files(options))
    if options.plot:
        endings = _figure().canvas.get_supported_filetypes()
        if os.path.splitext(options.plot)[1][1:].lower() not in endings:
            raise ValueError(f"--plot: end the name of {options.plot} with one of .{', .'.join(endings)}")


def _write(front: Front, options: argparse.Namespace) -> list[str]:
    """Returns the files that were written. One that cannot be does not cost the others."""
    written = []
    for name, write in WRITERS.items():
        if path := getattr(options, name):
            try:
                write(front, path)
                written.append(path)
            except (OSError, ValueError) as error:
                print(f"jcopt: error: --{name}: {error}", file=sys.stderr)
    return written


def _write_table(front: Front, path: str) -> None:
    with replacing(Path(path)) as file:
        file.write(as_csv(front.table))


def _draw(front: Front, path: str) -> None:
    from jcopt.report import plot_front

    figure = _figure()
    plot_front(front, ax=figure.add_subplot(projection="3d" if front.fun.shape[1] == 3 else None))
    figure.savefig(path, dpi=150)


WRITERS = {"save": Front.save, "csv": _write_table, "plot": _draw}


def _figure() -> Any:
    """One that needs no display."""
    from jcopt.report.extras import require

    return require("matplotlib.figure").Figure(layout="constrained")
