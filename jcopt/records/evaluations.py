"""The one table of a call's evaluations, which says of each row where it came from."""

import enum
from typing import NamedTuple

import numpy as np

NO_RUN = NO_TICKET = -1


class Origin(enum.IntEnum):
    ASKED = 0  # one of the call's runs asked for it
    KNOWN = 1  # it came as `known`
    ADDED = 2  # it came by `AskTell.add`


class Rows(NamedTuple):
    x: np.ndarray
    values: np.ndarray  # (f, g, h), with the f that is minimised
    objectives: np.ndarray  # where there are several, each in the sign in which it is minimised
    failed: np.ndarray  # only a row that was asked for is marked
    origins: np.ndarray
    sweep_rows: np.ndarray
    runs: np.ndarray  # the first that asked
    tickets: np.ndarray  # see `Query`

    @staticmethod
    def given(x: np.ndarray, values: np.ndarray, objectives: np.ndarray, origin: Origin) -> "Rows":
        """Rows that no run has asked for."""
        count = len(x)
        return Rows(
            x=x,
            values=values,
            objectives=objectives,
            failed=np.zeros(count, bool),
            origins=np.full(count, origin, np.int8),
            sweep_rows=np.zeros(count, np.int64),
            runs=np.full(count, NO_RUN, np.int64),
            tickets=np.full(count, NO_TICKET, np.int64),
        )

    def at(self, places: np.ndarray | slice | list[int]) -> "Rows":
        return Rows._make(column[places] for column in self)

    def of_origin(self, origin: Origin) -> "Rows":
        return self.at(self.origins == origin)


class Evaluations:
    """Rows in the order in which they came. `asked` lists the places of those that the call has paid for."""

    def __init__(self, x: np.ndarray, width: int) -> None:
        """For points like `x`, with so many values each."""
        self._room = Rows.given(x[None][:0], np.zeros((0, width)), np.zeros((0, 0)), Origin.KNOWN)
        self._count = 0
        self.asked: list[int] = []

    @property
    def rows(self) -> Rows:
        """Views that later rows do not change."""
        return self._room.at(slice(self._count))

    def values_at(self, place: int) -> np.ndarray:
        return self._room.values[place]

    def objectives_at(self, place: int) -> np.ndarray:
        return self._room.objectives[place]

    def append(self, *cells: np.ndarray | int) -> None:
        """One row that was asked for, with a cell for each field of `Rows`."""
        place = self._count
        self._make_room(place + 1)
        for column, cell in zip(self._room, cells, strict=True):
            column[place] = cell
        self._count = place + 1
        self.asked.append(place)

    def append_all(self, count: int, *cells: np.ndarray | list[int] | float) -> None:
        """So many rows that were asked for. Each field of `Rows` has a cell for each, or one for all."""
        start, end = self._count, self._count + count
        self._make_room(end)
        for column, cell in zip(self._room, cells, strict=True):
            column[start:end] = cell
        self._count = end
        self.asked += range(start, end)

    def extend(self, given: Rows) -> np.ndarray:
        """Adds rows that were not asked for, and returns their places."""
        start, end = self._count, self._count + len(given.x)
        self._make_room(end)
        for column, cells in zip(self._room, given, strict=True):
            column[start:end] = cells
        self._count = end
        return np.arange(start, end)

    def drop(self, origin: Origin) -> None:
        self._room = self.rows.at(self.rows.origins != origin)
        self._count = len(self._room.x)
        self.asked = np.flatnonzero(self._room.origins == Origin.ASKED).tolist()

    def widen(self, places: list[int], objectives: int) -> None:
        """Makes room for constraints at these `places`, and for so many objectives, which were not seen before."""
        if places:
            self._room = self._room._replace(values=np.insert(self._room.values, places, np.nan, axis=1))
        if objectives != self._room.objectives.shape[1]:
            self._room = self._room._replace(objectives=np.full((len(self._room.x), objectives), np.nan))

    def _make_room(self, count: int) -> None:
        if count > len(self._room.x):
            more = count + 64
            self._room = Rows._make(
                np.concatenate([old, np.zeros((more, *old.shape[1:]), old.dtype)]) for old in self._room
            )
