"""Reads the numbers that users hand over: what their functions return, their `args`, and what they `tell`.

A masked or missing entry is NaN. Labelled entries are matched by label or refused, and never paired by accident.
pandas is recognised by its attributes, and is not imported.
"""

import contextlib
import re
import sys
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence, Set
from types import ModuleType
from typing import Any, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jcopt.modelling.input.names import Group
from jcopt.xla.arrays import PyTree, is_traced

Pandas: TypeAlias = Any  # a Series or a DataFrame


class MisalignedError(ValueError):
    """Labels say that values belong in another order than the one in which they stand."""


def is_pandas(value: object) -> TypeGuard[Pandas]:
    """Whether it is a Series or a DataFrame."""
    return hasattr(type(value), "iloc")


def read_array(name: str, value: object) -> np.ndarray:
    """`value` in the order in which it stands. It names only NumPy, so that a worker can run it without JAX."""
    if isinstance(value, Set | Mapping):
        raise TypeError(f"{name} is a {type(value).__name__}, whose entries have no positions: give a list or an array")
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else value.data
    if isinstance(value, list | tuple) and not all(isinstance(entry, int | float) for entry in value):
        return np.array([read_array(name, entry) for entry in value])
    array = np.asarray(value)
    if array.dtype != object:
        return array
    not_available = getattr(sys.modules.get("pandas"), "NA", None)
    entries = [
        np.nan if any(e is missing for missing in (None, not_available, np.ma.masked)) else e for e in array.flat
    ]
    return np.array(entries).reshape(array.shape) if all(map(np.isscalar, entries)) else array


def as_numbers(name: str, value: object) -> Any:
    """An argument as a float64 NumPy array, or as a JAX array where it is traced."""
    if not isinstance(value, np.ndarray) and is_traced(value):
        return jnp.asarray(value, float)
    try:
        if value is None or isinstance(value, str | bytes) or np.iscomplexobj(array := read_array(name, value)):
            raise TypeError
        return np.array(array, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a real number or a sequence of them, not {value!r:.80}") from None


def in_point_order(name: str, rows: Any) -> Any:
    """`rows`, which has one for each point. Those of a dict or a table that carry positions are put in that order."""
    if isinstance(rows, Mapping):
        if not _are_positions(rows):
            raise ValueError(f"{name} is a dict, so its keys must be the points' positions, 0 to {len(rows) - 1}")
        return [rows[position] for position in range(len(rows))]
    if isinstance(rows, Set):
        raise ValueError(f"{name} is a {type(rows).__name__}, which has no order: give a list with one row a point")
    if not is_pandas(rows):
        return rows
    if _are_positions(rows.index):
        return rows.sort_index()
    if not _is_rising(rows.index):
        raise ValueError(
            f"the index of {name} is out of order, so its rows may not be in the order of the points: "
            "put them in that order, and give .to_numpy()"
        )
    return rows


def check_aligned(name: str, values: Iterable[object]) -> None:
    """Refuses pandas objects that list the same labels in different orders, since arrays are paired by position."""
    indexes = [value.index for value in values if is_pandas(value)]
    for place, index in enumerate(indexes):
        for other in indexes[:place]:
            if len(index) == len(other) and not index.equals(other) and set(index) == set(other):
                raise MisalignedError(
                    f"{name} have the same index in different orders: align them with .reindex, or give .to_numpy()"
                )


class Reader:
    """Reads what one problem's functions return. Labelled values keep the order in which they first came.

    `orders` holds those labels, by their place in the output. With `sorts_keys`, a dict's keys are sorted instead.
    `groups` holds the names that dicts gave to the values of each output.
    """

    def __init__(self, sorts_keys: bool = False) -> None:
        self.orders: dict[str, list[str]] = {}
        self.groups: dict[str, list[Group]] = {}
        self._sorts_keys = sorts_keys

    def flatten(self, xp: ModuleType, name: str, output: object, x: Any, place: str = "") -> Any:
        """The `output` for one point `x`, or a stack, joined along the last axis by the array module `xp`."""
        stack = x.shape[:-1]
        if xp is np and not stack and isinstance(output, float):  # by far the commonest, at every evaluation
            return np.array([output], x.dtype)
        parts = [xp.zeros((*stack, 0), x.dtype)]
        groups: list[Group] = []
        for title, leaf in self._leaves(name, output, place or name, bool(stack), None):
            owner = name if title is None else f"{name} {title!r}"
            if isinstance(leaf, str) or (leaf is None and xp is not np):
                raise TypeError(f"{owner} returned {leaf!r}: return numbers")
            part = leaf if xp is not np and isinstance(leaf, jax.Array) else read_array(f"what {owner} returned", leaf)
            if part.dtype.kind in "bc":
                kind = "a comparison: return a - b in place of a <= b" if part.dtype.kind == "b" else "complex numbers"
                raise TypeError(f"{owner} must return real numbers, but returned {kind}")
            if part.shape[: len(stack)] != stack:
                raise ValueError(f"{owner} returned shape {part.shape} for {stack[0]} points: return one row a point")
            parts.append(xp.asarray(part).astype(x.dtype).reshape(*stack, -1))
            before = groups.pop()[1] if groups and groups[-1][0] == title else 0
            groups.append((title, before + parts[-1].shape[-1]))
        values = xp.concatenate(parts, axis=-1)
        # One NaN may stand for several values, so the fullest output counts.
        if any(title is not None for title, _ in groups) and values.shape[-1] > self._named_size(place or name):
            self.groups[place or name] = groups
        return values

    def groups_at(self, place: str, size: int) -> list[Group]:
        """The names of an output of `size` values."""
        return self.groups[place] if size and self._named_size(place) == size else [(None, size)]

    def _named_size(self, place: str) -> int:
        return sum(size for _, size in self.groups.get(place, ()))

    def table(self, name: str, given: PyTree, points: int, size: int) -> np.ndarray:
        """What was told, with a row of `size` values for each of the `points`. One NaN stands for a whole row."""
        if given is None and size:
            raise ValueError(f"{name} is missing: give {size} value{'s' * (size > 1)} for each of the {points} points")
        if given is None:
            return np.zeros((points, 0))
        if points == 1 and name != "f" and _is_labelled(given) and len(given) == size:
            given = [given]  # the one point's values, by name
        given = in_point_order(name, given)
        if is_pandas(given):
            given = [row for _, row in given.iterrows()] if given.ndim == 2 else given.tolist()
        rows = [self._row(name, row) for row in (given if np.iterable(given) else [given])]
        if points == 1 and len(rows) == size > 1 and not any(row.ndim for row in rows):
            rows = [np.array(rows)]
        rows = [np.full(size, np.nan) if row.ndim == 0 and np.isnan(row) else row for row in rows]
        if (size or rows) and (len(rows) != points or any(row.size != size for row in rows)):
            even = len({row.shape for row in rows}) == 1
            shape = (len(rows), *(rows[0].shape if even else ("uneven",) * bool(rows)))
            expected = (points,) if name == "f" else (points, size)
            raise ValueError(f"{name} has shape {shape}, but must have shape {expected}: one row for each point asked")
        return np.array([row.ravel() for row in rows]).reshape(points, size)

    def _row(self, name: str, row: object) -> np.ndarray:
        entries = row
        if _is_labelled(row):
            pairs = self._by_label(name, row, name)
            entries = [value for _, value in pairs]
            if all(isinstance(label, str) for label, _ in pairs):
                self.groups.setdefault(name, [(label, np.size(value)) for label, value in pairs])
        with contextlib.suppress(TypeError, ValueError):
            if (values := read_array(name, entries)).dtype.kind in "iufO":
                return values.astype(float)
        raise ValueError(f"{name} must hold real numbers, or None for a failure, not {row!r:.60}")

    def _by_label(self, name: str, labelled: Any, place: str) -> list[tuple[Any, Any]]:
        """The items of a dict or a Series, or the columns of a DataFrame, in the order that holds for `place`."""
        pairs = list(labelled.items())
        if self._sorts_keys:
            return sorted(pairs, key=lambda pair: pair[0]) if type(labelled) is dict else pairs
        entries = {_text(label): (label, value) for label, value in pairs}
        if len(entries) < len(pairs) or all(_is_missing(value) for _, value in pairs):
            return [(None, value) for _, value in pairs]
        labels = [label for label, _ in pairs]
        order = self.orders.setdefault(place, list(map(_text, sorted(labels) if _are_positions(labels) else labels)))
        if set(order) == set(entries):
            return [entries[label] for label in order]
        if isinstance(labelled, Mapping):
            raise ValueError(f"{name} has the keys {list(entries)!r:.80}, but {order!r:.80} before: keep them fixed")
        return list(entries.values())  # such as the three largest of a column, whichever they are

    def _leaves(
        self, name: str, output: object, place: str, stacked: bool, title: str | None
    ) -> Iterator[tuple[Any, Any]]:
        """Each with its title: the keys of the dicts that hold it, if there are any."""
        if isinstance(output, float | np.ndarray | jax.Array) or output is None:
            yield title, output
            return
        if stacked and is_pandas(output):
            output = in_point_order(f"what {name} returned", output)
        children: Sequence[tuple[Any, Any]]
        if isinstance(output, Mapping) or (is_pandas(output) and output.ndim == 1 + stacked):
            children = self._by_label(f"what {name} returned", output, place)
        elif isinstance(output, list | tuple):
            children = [(None, child) for child in output]
        else:  # any other pytree is opened by one level
            children = [(None, child) for child in jax.tree.leaves(output, is_leaf=lambda node: node is not output)]
        for number, (key, child) in enumerate(children):
            own = title
            if isinstance(key, str) and (stacked or isinstance(output, Mapping)):
                own = key if title is None else f"{title}.{key}"
            yield from (
                [(own, child)] if child is output else self._leaves(name, child, f"{place}.{number}", stacked, own)
            )


def _is_labelled(value: object) -> bool:
    return isinstance(value, Mapping) or (is_pandas(value) and value.ndim == 1)


def _text(label: Hashable) -> str:
    return str(label.item() if isinstance(label, np.generic) else label)


def _is_missing(value: object) -> bool:
    return value is None or value is np.ma.masked or (isinstance(value, float) and not np.isfinite(value))


def _are_positions(labels: Collection[Hashable]) -> bool:
    return all(isinstance(label, int | np.integer) for label in labels) and set(labels) == set(range(len(labels)))


def _is_rising(index: Pandas) -> bool:
    """As labels compare, or as people count them: "job9" comes before "job10"."""
    if index.is_monotonic_increasing:
        return True
    keys = [[int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(label))] for label in index]
    return all(isinstance(label, str) for label in index) and keys == sorted(keys)
