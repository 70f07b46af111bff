"""The options that choose a part of some tables: how they narrow the studies, list them, and are quoted."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from jcopt.engine.back_ends.choice import DEVICE_HELP, DEVICES
from jcopt.studies.study import Study


def define_selection(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--problems", nargs="+", default=[], metavar="NAME", help="only these, such as g01 g07")
    add("--runs", type=positive, help="runs for each problem (default: the protocol's)")
    add("--quick", action="store_true", help="one small problem, three runs and a tiny budget")
    add("--device", choices=DEVICES, default="auto", help=DEVICE_HELP)
    add("--cores", type=positive, help="CPU cores to use (default all)")
    add("--out", type=Path, default=Path("results"), help="the output folder (default results)")
    add("--plots", action="store_true", help="also draw convergence, box and success plots for each table")
    add("--list", action="store_true", help="list the tables and run nothing")
    parser.set_defaults(after_interruption="finished cells are stored, and the same command goes on from them")


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def narrow(studies: Sequence[Study], options: argparse.Namespace, labels: Sequence[str] = ()) -> list[Study]:
    names = split_names(options.problems)
    studies = [study.narrowed(names, labels, options.runs, options.quick) for study in studies]
    studies = [study for study in studies if study.cases and study.variants]
    for name in names:
        if not any(case.is_named(name) for study in studies for case in study.cases):
            raise ValueError(f"the problem {name!r} is in none of these tables; --list shows their problems")
    return studies


def split_names(words: Sequence[str]) -> list[str]:
    """Names may be separated by commas as well as spaces."""
    return [name.strip() for word in words for name in word.strip(",").split(",")]


def list_studies(studies: Sequence[Study]) -> None:
    for study in studies:
        print(f"{study.name}: {study.title}")
        print(f"    {study.runs} runs of {', '.join(study.variants)}")
        print(f"    on {' '.join(dict.fromkeys(case.name for case in study.cases))}")


def quoted(options: argparse.Namespace, *names: str) -> list[str]:
    """The words of a command that give these options."""
    words = []
    for name in names:
        if value := getattr(options, name):
            values = [] if value is True else value if isinstance(value, list) else [value]
            words += [f"--{name.replace('_', '-')}", *map(str, values)]
    return words
