"""The rows of the table of evaluations that a run has without asking. They feed its incumbent and its models."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcopt.modelling.model import Model
from jcopt.modelling.replay_log import Known
from jcopt.ranking.fronts import best_spread
from jcopt.records.evaluations import Evaluations
from jcopt.records.point_index import PointIndex


class GivenRows:
    """Places in the `table`, in the order in which a run gets them."""

    def __init__(self, table: Evaluations) -> None:
        self._table, self._index = table, PointIndex(table.rows.x.dtype)
        self._places: list[int] = []

    def __len__(self) -> int:
        return len(self._places)

    def extend(self, places: np.ndarray) -> None:
        rows = self._table.rows.at(places)
        self._index.add(rows.x, ~np.isfinite(rows.values).all(axis=1))
        self._places += places.tolist()

    def outputs(self, key: bytes, count: int) -> tuple[np.ndarray, np.ndarray] | None:
        """(f, g, h) and the objectives at a point, if it is among the first `count`."""
        if (number := self._index.find(key, count)) is None:
            return None
        return self._table.values_at(self._places[number]), self._table.objectives_at(self._places[number])

    def known(self, model: Model, count: int, blank: Known) -> Known:
        """What compiled code is given of the first `count`: the best that the run may return, and its neighbours.

        With several objectives it is given those that no other dominates. They are written into the `blank`.
        """
        x, values, objectives, *_ = self._table.rows.at(self._places[:count])
        usable = np.isfinite(x).all(axis=1) & np.isfinite(values).all(axis=1)
        if not usable.any():
            return blank
        box = model.box
        eligible = usable & (x == box.snap(x, np)).all(axis=1)
        with np.errstate(invalid="ignore"):
            excess = model.violations(values, np).sum(axis=1)
        best = np.lexsort((values[:, 0], excess, ~eligible, ~usable))[0]
        if objectives.size:
            rows = best_spread(objectives, np.where(eligible, excess, np.inf), len(blank.x) - 1)
        else:
            spans = np.where(np.isfinite(span := np.asarray(box.upper - box.lower)) & (span > 0), span, 1)
            rows = np.argsort(np.where(usable, (((x - x[best]) / spans) ** 2).sum(axis=1), np.inf), kind="stable")
        rows = np.r_[best, rows[usable[rows] & (rows != best)]][: len(blank.x)]
        for column, cells in zip(blank[:4], (x, values, objectives, eligible), strict=True):
            column[: len(rows)] = cells[rows]
        return blank


class Addition(NamedTuple):
    """Rows that were given to a run under way. A replay has to meet them at the same moment."""

    rows: int  # that the run has been given, with these
    free_from: int  # the clock from which they answer the run's requests
    shown_from: int  # and from which its next step sees them


class Inheritance(NamedTuple):
    """A run starts with the first `rows` of those that are `given`, having spent `charged` evaluations."""

    given: GivenRows
    rows: int
    charged: int
    additions: Sequence[Addition] = ()
