"""Reads a result's fields off a ledger: its best point, its history, and why it ended."""

from types import ModuleType

import numpy as np

from jcopt.core.budget import Ledger, Rules
from jcopt.core.points import Points, row_length
from jcopt.engine.loop import Report
from jcopt.modelling.input.box import Box
from jcopt.status import Status
from jcopt.xla.arrays import Array, PyTree

ABSURD_POWER = 0.32  # of the largest number: about 1e99, and in float32 2e12
HUGE = 1e20  # as IPOPT has it for diverging iterates


def result_fields(
    xp: ModuleType, ledger: Ledger, rules: Rules, box: Box | None, n_ineq: int, report: Report
) -> dict[str, PyTree]:
    """Those of the result of one ledger or a stack, by the array module `xp`. A bounded `box` may be None."""
    best = ledger.best
    status = xp.where(ledger.evaluations < rules.budget, int(Status.STALLED), int(Status.BUDGET))
    info, verdict = report
    if verdict.status is not None:
        status = xp.where(verdict.status < 0, status, verdict.status)
    for condition, code in [
        (_has_run_off(xp, best, box), Status.UNBOUNDED),
        (ledger.evaluations_to_target >= 0, Status.TARGET),
        (best.violation > 0, Status.INFEASIBLE),
        (xp.isinf(best.violation), Status.NO_FINITE_VALUE),
    ]:
        status = xp.where(condition, int(code), status)
    return {
        **_described(best, n_ineq),
        "multipliers": verdict.multipliers,
        "kkt_residual": verdict.kkt_residual,
        "standard_error": ledger.error,
        "reliability": verdict.reliability,
        "reliability_error": verdict.reliability_error,
        "evaluations": ledger.evaluations,
        "evaluations_to_target": ledger.evaluations_to_target,
        "status": status.astype(np.int32),
        "info": dict(info),
    }


def history_fields(xp: ModuleType, ledger: Ledger, rules: Rules, n_ineq: int) -> dict[str, PyTree]:
    history = _filled_history(xp, ledger)
    return {"evaluations": xp.full(history.f.shape, rules.history_counts), **_described(history, n_ineq)}


def _described(points: Points, n_ineq: int) -> dict[str, PyTree]:
    values = points.values
    parts = {"fun": values[..., 0], "ineq": values[..., 1 : 1 + n_ineq], "eq": values[..., 1 + n_ineq :]}
    return {"x": points.x, "feasible": points.violation == 0, "violation": points.violation, **parts}


def _has_run_off(xp: ModuleType, best: Points, box: Box | None) -> Array:
    """Whether f has all but overflowed, or f or x is absurdly large where a bound is missing."""
    largest = float(np.finfo(best.f.dtype).max)
    overflows = best.f <= -largest / 100
    if box is None:
        return overflows
    absurd = largest**ABSURD_POWER
    huge = min(HUGE, absurd)
    lower, upper = (xp.broadcast_to(bound, best.x.shape) for bound in (box.lower, box.upper))
    is_open = xp.isinf(xp.where(best.x < 0, lower, upper))
    furthest = xp.where(is_open, xp.abs(best.x), 0).max(axis=-1)
    falls = is_open.any(axis=-1) & (best.f <= -absurd)
    return overflows | falls | (furthest >= absurd) | ((furthest >= huge) & (best.f <= -huge))


def history_of(xp: ModuleType, ledger: Ledger) -> Points:
    """Its rows as they stand, of one ledger or a stack. With NumPy they are views."""
    best, rows = ledger.best, ledger.history
    n = best.x.shape[-1]
    if rows is None:
        rows = xp.zeros((*best.f.shape, 0, row_length(n, best.values.shape[-1])), best.x.dtype)
    return Points.in_rows(rows, n)


def _filled_history(xp: ModuleType, ledger: Ledger) -> Points:
    """A run that ended before a count of the history stands there at its final best."""
    history = history_of(xp, ledger)
    if ledger.history is None:
        return history
    axis = xp.ndim(ledger.evaluations)
    filled = xp.expand_dims(xp.arange(history.f.shape[-1]), tuple(range(axis))) < ledger.recorded[..., None]
    return Points._make(
        xp.where(filled.reshape(filled.shape + (1,) * (past.ndim - filled.ndim)), past, xp.expand_dims(last, axis))
        for past, last in zip(history, ledger.best, strict=True)
    )
