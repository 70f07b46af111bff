"""How good a set of runs was."""

from typing import Any

import numpy as np

from benchmarks.process import Cell
from benchmarks.suite import SUCCESS


def quality(best: Any, optimum: Any) -> Cell:
    """`best` holds each run's best feasible f, or inf."""
    errors = np.asarray(best) - optimum
    median = float(np.median(errors))
    return {
        "runs": len(errors),
        "feasible": float(np.isfinite(errors).mean()),
        "solved": float((errors <= SUCCESS).mean()),
        "median_error": median if np.isfinite(median) else None,
    }
