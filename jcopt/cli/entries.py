"""Reads the algorithms of `jcopt tables`, with their labels and their grids of settings."""

import argparse
import collections
import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path

from jcopt import Algorithm
from jcopt.algorithms.registry import ALGORITHMS
from jcopt.cli.loading import is_reference, load_object
from jcopt.primitives.configuration import match_name
from jcopt.primitives.options import Kind, option_kinds
from jcopt.run.arguments import read_algorithm
from jcopt.studies.cells import slug
from jcopt.studies.competitions.suites import Entry
from jcopt.studies.grids import by_setting, combinations, rows_of

Axes = Mapping[str, Sequence[object]]  # the values of each option
WORDS = {"true": True, "false": False, "none": None}


def define_entries(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    kinds = "a name such as de, my_file.py:name or my_module:name (default hybrid)"
    add("algorithms", nargs="*", default=["hybrid"], metavar="ALGORITHM", help=kinds)
    add("--labels", nargs="+", default=[], metavar="LABEL", help="what tables and plots call each algorithm")
    add(
        "--grid",
        nargs="+",
        action="extend",
        default=[],
        metavar="OPTION=VALUES",
        help="such as scale=0.5,0.7,0.9: every combination, for each algorithm that has these options",
    )


def read_entries(options: argparse.Namespace) -> list[Entry]:
    named, axes = _read_algorithms(options.algorithms), _read_axes(options.grid)
    labels = _read_labels(options.labels, list(named))
    if axes and not any(_paths(algorithm, axes) for algorithm in named.values()):
        known = "; ".join(f"{name} has {', '.join(option_kinds(each)) or 'none'}" for name, each in named.items())
        raise ValueError(
            f"--grid: no algorithm has the {' and '.join(map(repr, axes))} that it varies. Options: {known}"
        )
    return [_entry(name, label, named[name], axes) for name, label in zip(named, labels, strict=True)]


def _entry(name: str, label: str, algorithm: Algorithm, axes: Axes) -> Entry:
    rows, varied = rows_of(algorithm)
    if paths := _paths(algorithm, axes):
        kinds = option_kinds(algorithm)
        typed = {path: [_typed(value, kinds[path]) for value in axes[option]] for option, path in paths.items()}
        rows = [each for row in rows for each in combinations(row, typed)]
        varied = list(dict.fromkeys([*varied, *typed]))
    if not varied:
        return Entry(label, name, {label: algorithm})
    variants = {f"{label} ({setting})": each for setting, each in by_setting(rows, varied).items()}
    return Entry(label, f"{name}-grid", variants, varied)


def _read_algorithms(references: Sequence[str]) -> dict[str, Algorithm]:
    algorithms, stems = {}, dict[str, str]()
    for reference in references:
        if is_reference(reference):
            source, _, name = reference.rpartition(":")
            name, algorithm = f"{Path(source).name.removesuffix('.py')}:{name}", load_object(reference)
        else:
            name = algorithm = match_name("algorithm", reference, ALGORITHMS)
        stem = slug(name).lower()  # some file systems ignore case
        if stem in stems:
            raise ValueError(f"{stems[stem]!r} and {reference!r} would write the same files: drop one, or rename it")
        algorithms[name], stems[stem] = read_algorithm(algorithm), reference
    return algorithms


def _read_labels(given: Sequence[str], names: list[str]) -> list[str]:
    labels = [" ".join(label.split()) for label in given] or names
    if len(labels) != len(names) or not all(labels):
        raise ValueError(
            f"--labels needs a label for each of {', '.join(names)}, but has {', '.join(map(repr, given))}"
        )
    label, count = collections.Counter(labels).most_common(1)[0]
    if count > 1:
        raise ValueError(f"--labels: {label!r} is given twice, so the tables could not tell those algorithms apart")
    return labels


def _read_axes(words: Sequence[str]) -> Axes:
    """Like the names of problems, values may be separated by spaces as well as commas."""
    axes: dict[str, list[object]] = {}
    for word in words:
        option, equals, values = word.rpartition("=")
        if (option := option.strip().replace("-", "_")) in axes:
            raise ValueError(f"--grid: {option} is given twice: list its values once, as in {option}=0.5,0.7")
        if equals:
            axes[option] = []
        if axes:
            axes[next(reversed(axes))] += [_literal(text.strip()) for text in values.split(",") if text.strip()]
    if words and ("=" not in words[0] or not all(option and values for option, values in axes.items())):
        raise ValueError(f"--grid takes options and their values, as in scale=0.5,0.7,0.9, not {' '.join(words)!r}")
    return axes


def _literal(text: str) -> object:
    """A number, True, False or None if it spells one, or else the text."""
    for read in (int, float):
        with contextlib.suppress(ValueError):
            return read(text)
    return WORDS.get(text.lower(), text)


def _typed(value: object, kind: Kind) -> object:
    return float(value) if kind is Kind.FLOAT and type(value) is int else value


def _paths(algorithm: Algorithm, axes: Axes) -> dict[str, str]:
    """By option, if the algorithm has them all. An option of one of its parts may go by its last name."""
    known, paths = option_kinds(algorithm), dict[str, str]()
    for option in axes:
        found = [option] if option in known else [path for path in known if path.endswith(f".{option}")]
        if len(found) > 1:
            raise ValueError(f"--grid: {option} could be {' or '.join(found)}: name one of those")
        paths |= {option: found[0]} if found else {}
    return paths if len(paths) == len(axes) else {}
