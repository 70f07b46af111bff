"""Groups of columns that share no row, so that one pass of differentiation finds them all (Curtis, Powell and Reid)."""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class Colouring(NamedTuple):
    colours: np.ndarray  # of each column
    passes: int
    apart: np.ndarray  # the long rows, which are left out and found by a pass each


def colour(pattern: sparse.csr_array, row_cost: float) -> Colouring:
    """A pass for one row costs `row_cost` passes for a colour; it is inf if there are none."""
    lengths = np.diff(pattern.indptr)
    order = np.argsort(-lengths, kind="stable")
    # The longest row that is left in needs as many colours as it has entries.
    costs = np.append(lengths[order], 0) + np.append(0, row_cost * np.arange(1, len(order) + 1))
    count = int(np.argmin(costs))
    colours = _greedy(pattern[np.sort(order[count:])].tocsc())
    if row_cost * len(order) <= colours.max() + 1 + row_cost * count:
        count, colours = len(order), np.full_like(colours, -1)
    return Colouring(colours, int(colours.max()) + 1, np.sort(order[:count]))


def _greedy(pattern: sparse.csc_array) -> np.ndarray:
    """Each column takes the first colour that none of its rows has seen. An empty one gets -1."""
    seen, colours = [0] * pattern.shape[0], np.full(pattern.shape[1], -1)  # a bit for each colour
    for column in np.flatnonzero(np.diff(pattern.indptr)):
        rows = pattern.indices[pattern.indptr[column] : pattern.indptr[column + 1]].tolist()
        taken = 0
        for row in rows:
            taken |= seen[row]
        first_free = ~taken & (taken + 1)
        for row in rows:
            seen[row] |= first_free
        colours[column] = first_free.bit_length() - 1
    return colours
