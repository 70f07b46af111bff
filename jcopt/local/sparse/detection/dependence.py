"""For each element of an array, the set of variables on which it may depend."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

MOST_WORK = 30_000_000  # set members handled in one operation; past it, every element gets the union of them all


class Dependence(NamedTuple):
    """Elements share their sets, so that moving or broadcasting them costs nothing for each member."""

    sets: sparse.csr_array  # one set a row; the first is empty
    which: np.ndarray  # each element's row


def ones_at(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def itself(n: int) -> Dependence:
    return Dependence(ones_at(np.arange(1, n + 1), np.arange(n), (n + 1, n)), np.arange(1, n + 1))


def on_one_table(parts: Sequence[Dependence]) -> tuple[sparse.csr_array, list[np.ndarray]]:
    """The sets of all `parts` together, and each part's rows among them."""
    tables = list({id(part.sets): part.sets for part in parts}.values())
    if len(tables) == 1:
        return tables[0], [part.which for part in parts]
    starts = dict(zip(map(id, tables), np.cumsum([0] + [table.shape[0] for table in tables]), strict=False))
    rows = [np.where(part.which > 0, part.which + starts[id(part.sets)], 0) for part in parts]
    return sparse.vstack(tables, format="csr"), rows


def everything(parts: Sequence[Dependence], shape: tuple[int, ...]) -> Dependence:
    """Each element depends on all that any element of `parts` does."""
    members = np.zeros((2, parts[0].sets.shape[1]), bool)
    for part in parts:
        members[1, part.sets[np.unique(part.which)].indices] = True
    return Dependence(sparse.csr_array(members), np.broadcast_to(1, shape))


def collect(sets: sparse.csr_array, rows: np.ndarray, targets: np.ndarray, shape: tuple[int, ...]) -> Dependence:
    """Each element of the result takes the union of the `rows` that have its flat index as their target."""
    size, used = math.prod(shape), rows > 0
    incidence = ones_at(targets[used] + 1, rows[used], (size + 1, sets.shape[0]))
    reached = np.diff(incidence.indptr)[1:].reshape(shape) > 0
    if np.diff(sets.indptr)[incidence.indices].sum(dtype=np.int64) > MOST_WORK:
        return Dependence(everything([Dependence(sets, rows)], ()).sets, reached.astype(int))
    return Dependence(incidence @ sets, np.arange(1, size + 1).reshape(shape) * reached)


def union(parts: Sequence[Dependence], shape: tuple[int, ...]) -> Dependence:
    """Element by element."""
    total = Dependence(parts[0].sets, np.broadcast_to(parts[0].which, shape))
    for part in parts[1:]:
        if part.sets is total.sets and np.array_equal(part.which, total.which):
            continue
        sets, (left, right) = on_one_table([total, part])
        pairs, which = np.unique((left.astype(np.int64) * sets.shape[0] + right).ravel(), return_inverse=True)
        rows = np.concatenate(np.divmod(pairs, sets.shape[0]))
        merged = collect(sets, rows, np.tile(np.arange(len(pairs)), 2), pairs.shape)
        total = Dependence(merged.sets, merged.which[which].reshape(shape))
    return total


def reduced(part: Dependence, axes: Sequence[int]) -> Dependence:
    """The union along `axes`, which are kept with length 1."""
    shape = tuple(1 if axis in axes else length for axis, length in enumerate(part.which.shape))
    targets = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), part.which.shape)
    return collect(part.sets, part.which.ravel(), targets.ravel(), shape)


def as_pattern(part: Dependence) -> sparse.csr_array | None:
    """One row an element, or None if that is too large to write out."""
    if np.diff(part.sets.indptr)[part.which].sum(dtype=np.int64) > MOST_WORK:
        return None
    return part.sets[part.which.ravel()].sorted_indices()
