"""Where the last state of each run under way lies. No Python runs for each, since a GPU pauses many thousands."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from jcopt.engine.lanes import Packed


class Paused(NamedTuple):
    """Some `runs`, and their `lanes` in one `source`."""

    runs: np.ndarray
    lanes: np.ndarray
    source: Packed

    def states(self) -> Packed:
        """On the host, with a row for each run."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[self.lanes], self.source)


class PausedRuns:
    """A source is held until each of its runs has ended or has paused again. The run table's lock guards it."""

    def __init__(self, runs: int) -> None:
        self._sources: dict[int, Paused] = {}
        self._source_of = np.zeros(runs, np.int64)  # its number, or 0. Memory that is never written costs nothing
        self._numbers = itertools.count(1)

    def __bool__(self) -> bool:
        return bool(self._sources)

    def update(self, runs: np.ndarray, lanes: np.ndarray, source: Packed, ended: np.ndarray) -> None:
        """These `runs` have ended, or else are in these `lanes`."""
        if self._sources:
            self._source_of[runs] = 0
            self._sources = {
                number: each for number, each in self._sources.items() if (self._source_of[each.runs] == number).any()
            }
        if np.count_nonzero(ended) < len(ended):
            number, paused = next(self._numbers), Paused(runs[~ended], lanes[~ended], source)
            self._sources[number], self._source_of[paused.runs] = paused, number

    def clear(self) -> None:
        self._sources = {}

    def find(self, wanted: np.ndarray | None = None) -> list[Paused]:
        """All, or those of the `wanted` runs that are paused."""
        found = []
        for number, (runs, lanes, source) in self._sources.items():
            if wanted is not None and number not in self._source_of[wanted]:
                continue
            chosen = (self._source_of[runs] == number) & (wanted is None or np.isin(runs, wanted))
            found.append(Paused(runs[chosen], lanes[chosen], source))
        return found
