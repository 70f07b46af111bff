"""From a grid of settings to an algorithm for each, and back to as few calls as can run them."""

import itertools
import numbers
from collections.abc import Mapping, Sequence
from operator import attrgetter

import numpy as np

from jcopt import Algorithm
from jcopt.modelling.identity.description import describe
from jcopt.primitives.options import Kind, option_kinds, rebuilt_with, with_options
from jcopt.run.grid import read_grid

SHORT_DIGITS, ALL_DIGITS = 6, 17


def rows_of(algorithm: Algorithm) -> tuple[list[Algorithm], list[str]]:
    """An algorithm for each row of its grid, if it has one, and the paths of the options that vary."""
    if (grid := read_grid(algorithm)) is None:
        return [algorithm], []
    rows = zip(*(column.tolist() for column in grid.columns.values()), strict=True)
    return [with_options(algorithm, dict(zip(grid.columns, row, strict=True))) for row in rows], list(grid.columns)


def combinations(algorithm: Algorithm, axes: Mapping[str, Sequence[object]]) -> list[Algorithm]:
    """With every combination of these values, by the option's path."""
    return [rebuilt_with(algorithm, dict(zip(axes, row, strict=True))) for row in itertools.product(*axes.values())]


def by_setting(algorithms: Sequence[Algorithm], paths: Sequence[str]) -> dict[str, Algorithm]:
    """By labels such as "scale=0.5, crossover=0.9". Of equal settings, one is kept."""

    def labelled(digits: int) -> dict[str, Algorithm]:
        return {", ".join(_assignment(each, path, digits) for path in paths): each for each in algorithms}

    return max(labelled(SHORT_DIGITS), labelled(ALL_DIGITS), key=len)


def as_grids(algorithms: Mapping[str, Algorithm], paths: Sequence[str]) -> dict[tuple[str, ...], Algorithm]:
    """Those that differ only in float options at these `paths` become one grid, with a row for each of its labels."""
    groups: dict[str, list[str]] = {}
    for label, algorithm in algorithms.items():
        floats = _float_paths(algorithm, paths)
        rest = describe(rest=with_options(algorithm, dict.fromkeys(floats, 0.0))).digest if floats else label
        groups.setdefault(rest, []).append(label)
    return {tuple(labels): _joined([algorithms[label] for label in labels], paths) for labels in groups.values()}


def _joined(rows: Sequence[Algorithm], paths: Sequence[str]) -> Algorithm:
    if len(rows) == 1:
        return rows[0]
    columns = {path: np.array(list(map(attrgetter(path), rows)), float) for path in _float_paths(rows[0], paths)}
    return with_options(rows[0], columns)


def _float_paths(algorithm: Algorithm, paths: Sequence[str]) -> list[str]:
    kinds = option_kinds(algorithm)
    floats = [path for path in paths if kinds.get(path) is Kind.FLOAT]
    return [path for path in floats if isinstance(attrgetter(path)(algorithm), numbers.Real)]


def _assignment(algorithm: Algorithm, path: str, digits: int) -> str:
    value = attrgetter(path)(algorithm)
    return f"{path}={value:.{digits}g}" if isinstance(value, float) else f"{path}={value}"
