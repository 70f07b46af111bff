"""Has a black box evaluated, and keeps every answer: in the cache, and wherever else it is wanted."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jcopt.modelling.black_box import NO_COMPONENTS, Columns, Parts, Returned, argument, caller
from jcopt.problem import definition_of
from jcopt.records.evaluation_cache import Entry, EvaluationCache, Query, key_of
from jcopt.records.evaluations import NO_TICKET
from jcopt.run.call import Call
from jcopt.run.workers.evaluators import Policy, evaluator_for
from jcopt.run.workers.failures import Failure, FailureWatch

Tag = tuple[Sequence[Query], np.ndarray, int]  # a call's queries, their points, and the run that asked


class Simulator:
    """`before` is told of each entry as the cache is about to get it, and `after` once a call's entries are in.

    `sizes` says how many values each function returns, where that need not be learnt.
    """

    def __init__(self, call: Call, policy: Policy, sizes: list[int | None] | None = None) -> None:
        self._jobs, self._functions = call.jobs, definition_of(call.problem).functions
        self.evaluator = evaluator_for(caller(self._functions, call.jobs.args(0)), policy)
        self.cache = EvaluationCache(Columns(self._functions, sizes), call.jobs.box.lower, self.evaluator.workers)
        self.before: Callable[[Entry], None] | None = None
        self.after: Callable[[], None] | None = None
        self.hopeless = False
        self._watch = FailureWatch(self.cache)
        self._submitted: set[Query] = set()

    def submit(self, run: int, queries: list[Query]) -> None:
        """They are all from one row of the sweep."""
        if not (queries := [query for query in queries if query not in self._submitted]):
            return
        self._submitted.update(queries)
        x = self.cache.points(queries)
        own_args = [] if self._jobs.swept is None else [self._jobs.args(queries[0].row)]
        pieces = min(len(x), self.evaluator.workers) if self._functions.vectorized else len(x)
        for piece in range(pieces):
            share = slice(piece * len(x) // pieces, (piece + 1) * len(x) // pieces)
            self.evaluator.submit((queries[share], x[share], run), argument(self._functions, x[share]), *own_args)

    def collect(self, seconds: float | None) -> None:
        self.evaluator.collect(self._keep, seconds)

    def evaluate_again(self, row: int, x: np.ndarray) -> np.ndarray | None:
        """(f, g, h) at a stored point, which the cache is not told. A call that fails shows nothing."""
        self.submit(-1, [Query(key_of(x), row, NO_TICKET)])
        self._submitted.clear()
        answers: list[Any] = []
        self.evaluator.collect(lambda _, returned: answers.append(returned), None)
        if isinstance(answers[0], Failure):
            return None
        (parts,), columns = self._parts(x[None], *answers), self.cache.columns
        if not self.cache.count:  # a checkpoint of format 1 holds no evaluations
            self.cache.widen(columns.learn(parts))
        try:
            return columns.row(parts)
        except ValueError:  # another number of constraints
            return np.zeros(0)

    def _keep(self, tag: Tag, returned: Returned | Failure) -> None:
        try:
            entries = [] if self._has_kept_block(tag, returned) else self._entries(tag, returned)
        except (TypeError, ValueError) as error:  # what it returned cannot be read
            entries = self._entries(tag, self.evaluator.failure(error))
        for entry in entries:
            if self.before:
                self.before(entry)
            self.cache.add(entry)
            self._submitted.discard(entry.query)
            self.hopeless |= self._watch.gives_up(entry.cause)
        if self.after:
            self.after()

    def _has_kept_block(self, tag: Tag, returned: Returned | Failure) -> bool:
        """A vectorized function's plain numbers go into the cache at once, with next to no Python for each point."""
        queries, x, run = tag
        if not self._functions.vectorized or self.before or isinstance(returned, Failure) or x.dtype != np.float64:
            return False
        if (block := self.cache.columns.plain_block(returned, len(x))) is None:
            return False
        self.cache.add_block(queries, run, x, block)
        self._submitted.difference_update(queries)
        return True

    def _entries(self, tag: Tag, returned: Returned | Failure) -> list[Entry]:
        (queries, x, run), cache = tag, self.cache
        columns, is_wide = cache.columns, x.dtype == np.float64
        if is_wide and not isinstance(returned, Failure) and (row := columns.plain_row(returned)) is not None:
            return [Entry(queries[0], run, row, NO_COMPONENTS)]
        points = self._parts(x, returned)
        for parts in points if None in columns.shape else ():
            cache.widen(columns.learn(parts))
        cause = returned.cause if isinstance(returned, Failure) else None
        return [
            Entry(query=query, run=run, values=columns.row(parts), components=columns.components(parts), cause=cause)
            for query, parts in zip(queries, points, strict=True)
        ]

    def _parts(self, x: np.ndarray, returned: Returned | Failure) -> list[Parts]:
        columns = self.cache.columns
        return [columns.no_parts() for _ in x] if isinstance(returned, Failure) else columns.read(x, returned)
