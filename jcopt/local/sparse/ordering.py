"""Orders the variables into a band, by reverse Cuthill-McKee, with a border for what would make the band wide."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jcopt.local.sparse.matrices import MOST_PAIRS, Sparse

WIDEST_NARROW = 24  # a wider band goes to the library in blocks
LIBRARY_GAIN = 8  # how many times faster its arithmetic is
MOST_BORDER = 2_000
GAP = 3  # only where lengths fall by such a factor is it worth trying a border for the longer ones


class Ordering(NamedTuple):
    band: np.ndarray  # variables
    width: int
    border: np.ndarray  # variables
    long_rows: np.ndarray  # constraints, which join the border
    pairs: int  # of entries in the other rows

    @property
    def work(self) -> float:
        """Roughly, the multiplications of one factorisation."""
        size, border = len(self.band), len(self.border) + len(self.long_rows)
        band: float = size * self.width * (self.width + border)
        band = band if self.width <= WIDEST_NARROW else 3 * band / LIBRARY_GAIN + size * WIDEST_NARROW**2
        return band + size * border * (4 + border / LIBRARY_GAIN) + border**3 + 4 * self.pairs


def best_ordering(hessian: Sparse, jacobian: Sparse) -> Ordering | None:
    """For H + J'J, or None if neither a band nor a border can hold it."""
    return min(_orderings(hessian, jacobian), key=lambda ordering: ordering.work, default=None)


def _orderings(hessian: Sparse, jacobian: Sparse) -> Iterator[Ordering]:
    for long in _longest(jacobian.lengths):
        if (pairs := int((jacobian.lengths[~long] ** 2).sum() // 2)) > MOST_PAIRS:
            continue
        short = jacobian.pattern[np.flatnonzero(~long)]
        graph = (hessian.pattern + short.T @ short).tocsr()
        for crowded in _longest(np.diff(graph.indptr)):
            if len(rest := np.flatnonzero(~crowded)):
                order, width = _narrowest(graph[rest][:, rest])
                yield Ordering(
                    band=rest[order],
                    width=width,
                    border=np.flatnonzero(crowded),
                    long_rows=np.flatnonzero(long),
                    pairs=pairs,
                )


def _longest(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Ever more of the longest, starting with none."""
    limit, last = lengths.max(initial=0), -1
    while (count := (chosen := lengths > limit).sum()) <= MOST_BORDER:
        if count > last:
            yield chosen
        if limit < 2 * GAP:
            return
        limit, last = limit // GAP, count


def _narrowest(graph: sparse.csr_array) -> tuple[np.ndarray, int]:
    entries = graph.tocoo()

    def width(order: np.ndarray) -> int:
        place = np.argsort(order)
        return int(np.abs(place[entries.row] - place[entries.col]).max(initial=0))

    orders = [np.arange(graph.shape[0]), csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)]
    # SciPy starts at a node of least degree, which may lie midway. Where that search ended is a true end.
    swept = csgraph.breadth_first_order(graph, orders[1][0], return_predecessors=False)
    orders.append(np.concatenate([swept, orders[1][~np.isin(orders[1], swept)]]))
    best = min(orders, key=width)
    return best, width(best)
