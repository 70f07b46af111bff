"""The options of the commands that make tables. It imports nothing heavy, so that any command may import it."""

import argparse
from pathlib import Path

from jcopt.engine.back_ends.choice import DEVICE_HELP, DEVICES
from jcopt.problems.cec2017 import DIMS as CEC2017_DIMS

RESUMING = "interrupted: finished cells are stored, and the same command goes on from them"
SUITE_DIMS = {"cec2010": (10, 30), "cec2017": CEC2017_DIMS}
SUITE_OPTIONS = {
    "cec2006": (),
    "cec2010": ("dim",),
    "cec2017": ("dim", "data", "automatic_derivatives", "complexity"),
    "cec2020": ("entrants", "automatic_derivatives", "complexity"),
}


def add_shared_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--problems", nargs="+", default=[], metavar="NAME", help="only these, such as g01 g07")
    add("--runs", type=_positive, help="runs for each problem (default: the protocol's)")
    add("--quick", action="store_true", help="one small problem, three runs and a tiny budget")
    add("--device", choices=DEVICES, default="auto", help=DEVICE_HELP)
    add("--cores", type=_positive, help="CPU cores to use (default all)")
    add("--out", type=Path, default=Path("results"), help="the output folder (default results)")
    add("--plots", action="store_true", help="also draw convergence, box and success plots for each table")
    add("--list", action="store_true", help="list the tables and run nothing")


def add_suite_options(parser: argparse.ArgumentParser) -> None:
    """The shared options, and those of the competitions."""
    add_shared_options(parser)
    add = parser.add_argument
    add("--dim", type=int, choices=CEC2017_DIMS, help="CEC 2010 and 2017: only this size (default all)")
    add("--data", type=Path, metavar="PATH", help="CEC 2017's inputData folder or zip (default JCOPT_CEC2017_DATA)")
    add("--entrants", type=Path, action="append", default=[], metavar="FILE", help="CEC 2020: score against these runs")
    add("--pages", type=Path, metavar="FOLDER", help="where the pages of results go (default OUT/pages)")
    add("--complexity", action="store_true", help="CEC 2017 and 2020: also time T1 and T2, as the others always do")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--finite-differences", action="store_true", help="for CEC 2006; the later competitions require them")
    add("--automatic-derivatives", action="store_true", help="CEC 2017 and 2020: runs outside the rules, kept apart")


def check_suite_options(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    for name in ("dim", "data", "entrants", "automatic_derivatives"):
        takers = [suite for suite, names in SUITE_OPTIONS.items() if name in names]
        if getattr(options, name) and options.suite not in (None, *takers):
            parser.error(f"--{name.replace('_', '-')} is for {' and '.join(takers)}, not {options.suite}")
    if options.suite == "cec2010" and options.dim not in (None, *SUITE_DIMS["cec2010"]):
        parser.error("--dim must be 10 or 30 for cec2010")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)
