"""Opens each run of a call with what it inherits."""

import warnings

import numpy as np

from jcopt.records.evaluation_cache import EvaluationCache
from jcopt.records.evaluations import Origin
from jcopt.run.replay.compiled_call import CompiledCall
from jcopt.run.replay.inheritance import GivenRows, Inheritance
from jcopt.run.replay.run import ReplayedRun


class RunOpener:
    """A run inherits the known rows, and the call's own evaluations where it will not ask for them itself.

    Those are the `probes` that told the names of the constraints, which the `first` run pays for, and all that a run
    had evaluated if it cannot retrace its course.
    """

    def __init__(self, compiled: CompiledCall, probes: int, first: int, spent: np.ndarray | None) -> None:
        self._compiled, self._probes, self._first = compiled, probes, first
        runs, count = compiled.cache.asked().runs, compiled.call.jobs.count
        self._spent = np.bincount(runs[runs >= 0], minlength=count)
        self._resumed = spent is not None
        if spent is not None and (runs < 0).any():  # older checkpoints do not say whose each evaluation was
            self._spent = np.maximum(self._spent, len(runs) if count == 1 else spent)
        self._shared: dict[tuple[int, int], GivenRows] = {}

    def open(self, run: int) -> ReplayedRun:
        """The run, once it has been through what the cache holds."""
        cache = self._compiled.cache
        charged = self._probes if run == self._first else 0
        replayed = self._started(run, *cache.restarts.get(run, (self._probes, charged)))
        if replayed.spent >= min(self._spent[run], self._compiled.call.rules.budget):
            return replayed
        if self._resumed:
            warnings.warn(
                "the checkpoint's runs cannot be retraced, as happens with another version or machine: the search "
                "starts again from the best of their points, and these still count towards the budget",
                RuntimeWarning,
                stacklevel=1,
            )
        cache.restarts[run] = cache.count, int(self._spent[run])
        return self._started(run, *cache.restarts[run])

    def _started(self, run: int, asked: int, charged: int) -> ReplayedRun:
        key = int(self._compiled.call.jobs.row_of(run)) if asked else 0, asked
        if key not in self._shared:
            self._shared[key] = given_rows(self._compiled.cache, *key)
        given = self._shared[key]
        replayed = ReplayedRun(self._compiled, run, Inheritance(given, len(given), charged))
        replayed.advance()
        return replayed


def given_rows(cache: EvaluationCache, sweep_row: int, asked: int) -> GivenRows:
    """Those of the first `asked` rows that belong to this row of the sweep, and then all that no run asked for."""
    table, given = cache.table, GivenRows(cache.table)
    own = np.array(table.asked[:asked], int)
    given.extend(own[table.rows.sweep_rows[own] == sweep_row])
    given.extend(np.flatnonzero(table.rows.origins != Origin.ASKED))
    return given
