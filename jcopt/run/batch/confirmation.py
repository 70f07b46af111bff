"""Makes `fun` and `feasible` true of `x`, where a run may have rounded otherwise than `Problem.evaluate` does."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jcopt.engine.host_values import values_on_host
from jcopt.modelling.model import Model
from jcopt.run.call import Call
from jcopt.run.run_table import RunTable

MARGIN_ROUNDINGS, MOST_MARGIN_SHARE = 2**15, 1 / 16  # of a number near 1; and of the constraint's tolerance


def with_margins(model: Model) -> Model:
    """With slightly tighter tolerances, so that what another device finds feasible is feasible on the host."""
    tolerances = np.asarray(model.ceiling)
    margins = np.minimum(MOST_MARGIN_SHARE * tolerances, MARGIN_ROUNDINGS * np.finfo(tolerances.dtype).eps)
    return dataclasses.replace(model, floor=model.floor + margins, ceiling=tolerances - margins)


def values_at(call: Call, model: Model, row: int, x: np.ndarray) -> np.ndarray | None:
    """(f, g, h) for a row of the sweep, unless they are random."""
    return None if model.function.noisy else np.asarray(jax.device_get(_in_row(call, model, row).evaluate(x)))


def confirm_singly(call: Call, model: Model, table: RunTable) -> None:
    """For a function that may round differently even in a batch."""
    best: Any = table.ledgers.best
    runs = np.flatnonzero(np.isfinite(best.f))
    if len(runs):
        _enter(model, table, runs, np.array([values_at(call, model, call.jobs.row_of(r), best.x[r]) for r in runs]))


def confirm_together(call: Call, model: Model, table: RunTable) -> np.ndarray:
    """Returns the runs that have lost their feasibility, or fallen on the wrong side of a jump."""
    best: Any = table.ledgers.best
    runs, jobs = np.flatnonzero(np.isfinite(best.f)), call.jobs
    if not len(runs):
        return runs
    f, was_feasible, rows = best.f[runs], best.violation[runs] == 0, jobs.row_of(runs)
    if jobs.share_rows:
        parts = [values_on_host(_in_row(call, model, row), best.x[runs[rows == row]]) for row in np.unique(rows)]
        _enter(model, table, runs, np.concatenate(parts))
    else:
        _enter(
            model, table, runs, values_on_host(model, best.x[runs], jobs.swept and jax.device_get(jobs.arrays(rows)))
        )
    has_jumped = best.f[runs] > f + np.sqrt(np.finfo(f.dtype).eps) * (1 + np.abs(f))
    return runs[has_jumped | (was_feasible & (best.violation[runs] > 0))]


def _in_row(call: Call, model: Model, row: int) -> Model:
    return model if call.jobs.swept is None else dataclasses.replace(model, args=call.jobs.arrays(row))


def _enter(model: Model, table: RunTable, runs: np.ndarray, values: np.ndarray) -> None:
    best: Any = table.ledgers.best  # NumPy views
    is_finite = np.isfinite(values).all(axis=1)
    best.values[runs] = values
    best.f[runs] = np.where(is_finite, values[:, 0], np.inf)
    with np.errstate(invalid="ignore"):
        best.violation[runs] = np.where(is_finite, model.violations(values, np).sum(axis=1), np.inf)
