"""What each run of a call is given at its start."""

import warnings

import numpy as np

from jcopt.run.replay.compiled_call import CompiledCall
from jcopt.run.replay.earlier import Earlier, KnownTables, objectives_of
from jcopt.run.replay.run import Inheritance, ReplayedRun


class Inheritances:
    """The `known` points, and the call's own evaluations where a run will not ask for them itself.

    Those are the `probes` that told the names of the constraints, which the `first` run pays for, and all that a run
    had evaluated if it cannot retrace its course.
    """

    def __init__(
        self, compiled: CompiledCall, known: KnownTables | None, probes: int, first: int, spent: np.ndarray | None
    ) -> None:
        self._compiled, self._probes, self._first = compiled, probes, first
        cache, count = compiled.cache, compiled.call.jobs.count
        is_readable = cache.successes or None not in cache.columns.shape
        self._known = compiled.known = known.rows(compiled.model) if known and is_readable else None
        runs = cache.column("runs")
        self._spent = np.bincount(runs[runs >= 0], minlength=count)
        self._resumed = spent is not None
        if spent is not None and (runs < 0).any():  # older checkpoints do not say whose each evaluation was
            self._spent = np.maximum(self._spent, len(runs) if count == 1 else spent)
        self._shared: dict[tuple[int, int], Earlier] = {}

    def open(self, run: int) -> ReplayedRun:
        """The run, once it has been through what the cache holds."""
        cache = self._compiled.cache
        replayed = self._started(run, *cache.inherited.get(run, (self._probes, self._probes * (run == self._first))))
        if replayed.spent >= min(self._spent[run], self._compiled.call.rules.budget):
            return replayed
        if self._resumed:
            warnings.warn(
                "the checkpoint's runs cannot be retraced, as happens with another version or machine: the search "
                "starts again from the best of their points, and these still count towards the budget",
                RuntimeWarning,
                stacklevel=1,
            )
        cache.inherited[run] = cache.count, int(self._spent[run])
        return self._started(run, *cache.inherited[run])

    def _started(self, run: int, rows: int, charged: int) -> ReplayedRun:
        jobs = self._compiled.call.jobs
        given = Inheritance()
        if rows or self._known:
            if (key := (int(jobs.row_of(run)), rows)) not in self._shared:
                self._shared[key] = own_points(self._compiled, *key)
                if self._known:
                    self._shared[key].add(*self._known)
            earlier = self._shared[key]
            given = Inheritance(earlier=earlier, count=earlier.count, charged=charged, starts_at_best=jobs.x0 is None)
        replayed = ReplayedRun(self._compiled, run, given)
        replayed.advance()
        return replayed


def own_points(compiled: CompiledCall, row: int, count: int) -> Earlier:
    """Those of the cache's first `count` evaluations that belong to this `row` of the sweep."""
    cache, model = compiled.cache, compiled.model
    earlier = Earlier(model.box, 1 + len(model.floor) + objectives_of(model))
    places = np.flatnonzero(cache.column("rows")[:count] == row)
    outputs = cache.column("values")[places]
    earlier.add(
        cache.column("x")[places], np.hstack([outputs, cache.components(places)]) if objectives_of(model) else outputs
    )
    return earlier
