"""The options of a `Choice`: reading them, and going between an option and its position in the list."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jcopt.primitives.limits import MAX_VARIABLES, whole_number
from jcopt.xla.arrays import SharedArray, is_traced

OFF_THE_LINE = 1e-6  # of the options' spread: how far a row may lie from all blends of two neighbours


def read_options(name: str, given: Sequence[object], black_box: bool) -> list[Any]:
    if isinstance(given, str | set | frozenset | Mapping) or not hasattr(given, "__len__") or not len(given):
        raise ValueError(f"variable {name!r} needs a list of one or more options, not {given!r:.60}")
    whole_number(f"the number of options of {name!r}", len(given), 1, MAX_VARIABLES)
    options = [str.__str__(option) if isinstance(option, str) else np.asarray(option).tolist() for option in given]
    if as_table(options).dtype != object:
        return options
    if not black_box or not all(isinstance(option, str | int | float | None) for option in options):
        raise TypeError(
            f"the options of {name!r} must be numbers, or rows of numbers of one length; "
            "only a black box may also choose among strings and None"
        )
    return options


def in_rising_order(name: str, options: list[Any]) -> list[Any]:
    """For a relaxable choice, whose functions get blends of neighbouring options."""
    if not _are_quantities(as_table(options)):
        raise ValueError(
            f"variable {name!r} is relaxable, so its options must be finite numbers, or rows of them, "
            f"to have values between them; not {options!r:.80}"
        )
    return [options[place] for place in np.argsort(sizes_of(options), kind="stable")]


def as_table(options: list[object]) -> np.ndarray:
    """The options as numbers if they all are, and else as objects."""
    try:
        if (table := np.array(options)).dtype.kind in "biuf":
            return table
    except ValueError:
        pass
    return np.fromiter(options, object)


def sizes_of(options: list[object]) -> np.ndarray:
    """One number for each option: itself; the geometric mean of a row's positive columns; or else its position."""
    table, positions = as_table(options), np.arange(len(options), dtype=float)
    if not _are_quantities(table):
        return positions
    columns = table.reshape(len(table), -1).T.astype(float)
    varying = columns[np.ptp(columns, axis=1) > 0]
    if len(varying) == 1:
        return varying[0]
    positive = varying[(varying > 0).all(axis=1)]
    return np.exp(np.log(positive).mean(axis=0)) if len(positive) else positions


def choose(options: list[object], position: Any, whole: bool) -> Any:
    """The option at each `position`. A table of integers stays one if `whole`."""
    table = as_table(options)
    if table.dtype == object or isinstance(position, np.ndarray):
        position = np.asarray(position)
        chosen = table[np.nan_to_num(position).astype(int)]
        if isinstance(chosen, np.generic):  # in the table, 1 has become 1.0 if another option is 0.5
            chosen = np.asarray(options[int(np.nan_to_num(position))])
        missing = _beside_rows(np.isnan(position), table)
        return np.where(missing, None if table.dtype == object else np.nan, chosen) if missing.any() else chosen
    index = jnp.round(position).astype(int)
    if table.dtype.kind == "b" or len(table) == 1 or (whole and table.dtype.kind != "f"):
        return jnp.asarray(table)[index]
    # The second term is zero on the grid. It gives a refiner the slope towards the neighbouring options.
    slopes = np.nan_to_num(np.gradient(table.astype(float), axis=0), posinf=0, neginf=0)
    offset = _beside_rows(position - index.astype(position.dtype), table)
    return jnp.asarray(table, position.dtype)[index] + offset * jnp.asarray(slopes, position.dtype)[index]


def blend(options: list[object], position: SharedArray) -> SharedArray:
    """The point at each `position` on the broken line through the options."""
    xp = np if isinstance(position, np.ndarray) else jnp
    table = xp.asarray(as_table(options), position.dtype if xp is jnp else float)
    below = xp.clip(xp.floor(xp.nan_to_num(position)), 0, len(table) - 2).astype(int)
    share = _beside_rows(position - below.astype(position.dtype), table)
    return (1 - share) * table[below] + share * table[below + 1]


def positions_of(name: str, options: list[object], value: Any, relaxable: bool) -> Any:
    """That of each option in `value`. `name` is the argument's."""
    table = as_table(options)
    rows = tuple(range(1 - table.ndim, 0))
    if is_traced(value):
        return jnp.abs(jnp.expand_dims(value, -table.ndim) - table).sum(axis=rows).argmin(axis=-1).astype(float)
    if exact := [place for place, option in enumerate(options) if type(option) is type(value) and option == value]:
        return np.asarray(exact[0], float)  # 1, 1.0 and True may all be options
    given = np.asarray(value, object if table.dtype == object else None)
    if given.ndim >= len(rows) and given.shape[given.ndim - len(rows) :] == table.shape[1:]:
        compared = table.astype(given.dtype) if given.dtype.kind == "f" else table
        matches = np.all(np.expand_dims(given, -table.ndim) == compared, axis=rows)
        found = np.where(matches.any(axis=-1), matches.argmax(axis=-1), np.nan)
        if relaxable and given.dtype.kind in "iuf":
            blends = positions_between(options, given.reshape(found.size, -1)).reshape(found.shape)
            found = np.where(np.isnan(found), blends, found)
        if not np.isnan(found).any():
            return found
    place = "between" if relaxable else "among"
    raise ValueError(f"{name} is {value!r:.60}, which is not {place} the options {options!r:.200}")


def positions_between(options: list[object], rows: np.ndarray) -> np.ndarray:
    """Undoes `blend` for a stack of flat `rows`. One that is no blend gets NaN."""
    table = as_table(options).reshape(len(options), -1).astype(float)
    spreads = np.where(np.ptp(table, axis=0) > 0, np.ptp(table, axis=0), 1)
    found, least = np.full(len(rows), np.nan), np.full(len(rows), OFF_THE_LINE)
    for place, segment in enumerate(np.diff(table, axis=0) / spreads):
        offsets = (rows - table[place]) / spreads
        shares = np.clip(offsets @ segment / (segment @ segment or 1), 0, 1)
        distances = np.abs(offsets - shares[:, None] * segment).max(axis=1)
        found, least = np.where(distances < least, place + shares, found), np.fmin(distances, least)
    return found


def _are_quantities(table: np.ndarray) -> bool:
    return table.dtype.kind in "iuf" and bool(np.isfinite(table).all())


def _beside_rows(each: SharedArray, table: SharedArray) -> SharedArray:
    return each.reshape(each.shape + (1,) * (table.ndim - 1))
