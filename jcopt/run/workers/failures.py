"""Evaluations that gave no values, and what a call does when it has seen nothing else."""

import traceback
import warnings
from typing import NamedTuple

from jcopt.records.evaluation_cache import EvaluationCache

WARNING_AFTER, GIVING_UP_AFTER = 10, 50  # failures, while nothing has succeeded
LONGEST_CAUSE = 1000


class Failure(NamedTuple):
    cause: str

    @staticmethod
    def of(error: BaseException) -> "Failure":
        text = traceback.format_exception_only(error)[0].strip()
        output = getattr(error, "stderr", None)  # of a program that `subprocess` ran
        output = output.decode(errors="replace") if isinstance(output, bytes) else output
        if isinstance(output, str) and output.strip():
            text += f" It said: {output.strip()[-LONGEST_CAUSE // 2 :]}"
        return Failure(text[:LONGEST_CAUSE])


class FailureWatch:
    """A NaN may be an honest answer, so only exceptions, timeouts and crashes end the call."""

    def __init__(self, cache: EvaluationCache) -> None:
        self._cache, self._failures, self._faults = cache, 0, 0

    def gives_up(self, cause: str | None) -> bool:
        """After an evaluation, which had this `cause` if it did not return."""
        cache = self._cache
        if cache.successes or not cache.asked(-1).failed[0]:
            return False
        self._failures, self._faults = self._failures + 1, self._faults + (cause is not None)
        if self._failures == WARNING_AFTER:
            self._warn(f"all {WARNING_AFTER} evaluations so far have failed")
        if gives_up := cause is not None and self._faults == GIVING_UP_AFTER:
            self._warn(f"giving up, since all {cache.count} evaluations have failed")
        return gives_up

    def _warn(self, text: str) -> None:
        warnings.warn(f"{text}. The first: {self._cache.first_failure}", RuntimeWarning, stacklevel=1)
