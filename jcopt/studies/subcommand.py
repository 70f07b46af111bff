"""The command line of `jcopt tables`. SciPy's statistics and the studies are imported only when it runs."""

import argparse
import functools
import sys
from typing import Any

from jcopt.studies.options import RESUMING, SUITE_OPTIONS, add_suite_options, check_suite_options

DESCRIPTION = (
    "Run algorithms on a competition's problems, by its protocol. Write each one's tables, and their comparison with "
    "the first: Wilcoxon's test, Friedman ranks and convergence plots. The same command resumes after an interruption."
)


def add_parser(commands: Any) -> None:
    """Adds `tables` to what `ArgumentParser.add_subparsers` returned."""
    parser = commands.add_parser("tables", help="compare algorithms on a CEC suite", description=DESCRIPTION)
    add = parser.add_argument
    add("suite", type=str.lower, choices=list(SUITE_OPTIONS), help="the competition")
    add("algorithms", nargs="+", metavar="ALGORITHM", help="a name such as de, my_file.py:name or my_module:name")
    add_suite_options(parser)
    add("--traceback", action="store_true", help="show where an error arose")
    parser.set_defaults(command=functools.partial(_tables, parser))


def _tables(parser: argparse.ArgumentParser, options: argparse.Namespace) -> int:
    check_suite_options(parser, options)
    from jcopt.studies.suite_tables import make_tables

    try:
        make_tables(["jcopt", "tables"], options.algorithms, options, compare=True)
    except KeyboardInterrupt:
        print(RESUMING, file=sys.stderr)
        raise
    return 0
