"""`minimize` returns what it has after Ctrl-C. A report must stop instead."""

import warnings
from typing import Any

import numpy as np

from jcopt.problem import Problem
from jcopt.result import Result
from jcopt.run.minimize import minimize
from jcopt.status import Status

WARNING = "interrupted"


def minimize_whole(problem: Problem, algorithm: Any, **options: Any) -> Result:
    """`minimize`, raising KeyboardInterrupt if it was interrupted."""
    with warnings.catch_warnings():
        # The warning is the only sign of a Ctrl-C that came just as the last run ended.
        warnings.filterwarnings("error", WARNING, RuntimeWarning)
        try:
            result = minimize(problem, algorithm, **options)
        except RuntimeWarning as warning:
            if str(warning).startswith(WARNING):
                raise KeyboardInterrupt from None
            raise
    if np.any(result.status == Status.INTERRUPTED):
        raise KeyboardInterrupt
    return result
