"""Reads the points, values and rows that a user hands to a session."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from jcopt.modelling.black_box import Columns
from jcopt.modelling.definition import Definition
from jcopt.modelling.input.functions import Functions
from jcopt.modelling.input.values import as_numbers, in_point_order, is_pandas
from jcopt.primitives.limits import whole_number


def read_rows(given: object, asked: int, waiting: list[int]) -> list[int]:
    rows = [whole_number("each of rows", row, 0, asked - 1) for row in (given if np.iterable(given) else [given])]
    left = set(waiting)
    for row in rows:
        if row not in left:
            raise ValueError(f"row {row} is told twice, so none of these is taken: the rows {waiting!r:.200} wait")
        left.remove(row)
    return rows


def read_values(
    functions: Functions, columns: Columns, points: int, f: object, ineq: object, eq: object
) -> tuple[np.ndarray, np.ndarray]:
    """(f, g, h) and the components of f, with a row for each point."""
    count = columns.n_components or 0
    if points == 1 and (f is None or (isinstance(f, list) and len(f) == 1 and f[0] is None)):  # with no constraints
        return np.full((1, columns.width), np.nan), np.full((1, count), np.nan)
    given = zip(
        ("objective" if count else "f", "ineq", "eq"), (f, ineq, eq), [count or 1, *columns.sizes[1:]], strict=True
    )
    reader = copy.deepcopy(columns.reader)  # a call that is refused must leave no labels behind
    returned, *constraints = (reader.table(name, values, points, size or 0) for name, values, size in given)
    columns.reader = reader
    if not count:
        return np.hstack([functions.sign * returned, *constraints]), returned[:, :0]
    with np.errstate(all="ignore"):
        totals, components = zip(*(functions.combine(np, row) for row in returned), strict=True)
    return np.hstack([np.array(totals), *constraints]), np.array(components)


def read_points(definition: Definition, x: object) -> np.ndarray:
    n = len(definition.bounds[2])
    if isinstance(x, Sequence) and len(x) and (isinstance(x[0], Mapping) or is_pandas(x[0])):
        points = as_numbers("x", [definition.flat("x", each) for each in x])
    else:
        points = as_numbers("x", definition.flat("x", in_point_order("x", x) if is_pandas(x) and x.ndim == 2 else x))
    points = points.reshape(-1, 1) if n == 1 and points.ndim < 2 else np.atleast_2d(points)
    if points.ndim != 2 or points.shape[1] != n:
        raise ValueError(f"x has shape {points.shape}, but the problem has {n} variables: give one row a point")
    if not np.isfinite(points).all():
        raise ValueError(f"x must be finite, but its row {np.argwhere(~np.isfinite(points))[0, 0]} is not")
    return points
