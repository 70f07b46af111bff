"""The loop that every run goes through, whether `solve` traces it whole or `minimize` runs it in segments."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.algorithm import Algorithm, Phase, is_phased
from jcopt.core.budget import Ledger, Rules, open_ledger, stop
from jcopt.core.feasibility import better
from jcopt.core.points import Points, row_length
from jcopt.core.task import Task
from jcopt.modelling.input.box import Box
from jcopt.modelling.model import Model
from jcopt.modelling.replay_log import no_request
from jcopt.status import Status
from jcopt.xla import loops
from jcopt.xla.control import select

ABSURD_POWER = 0.32  # of the largest number: about 1e99, and in float32 2e12
HUGE = 1e20  # as IPOPT has it for diverging iterates


class Run(NamedTuple):
    state: Any
    ledger: Ledger


def start(algorithm: Algorithm, model: Model, rules: Rules, key: Array, x0: Array | None) -> Run:
    task = Task(model, rules, key, x0)
    ledger = open_ledger(rules, task.lower, 1 + len(model.floor))
    if model.replayed:
        charged = model.args[0].known.charged
        ledger = with_best_known(task, ledger)._replace(
            evaluations=charged,
            limit=jnp.minimum(rules.budget, charged + rules.patience),
            repeats=jnp.int32(0),
            request=no_request(model.args[0], task.lower),
        )
    return Run(*algorithm.init(task, task.key(ledger), ledger))


def with_best_known(task: Task, ledger: Ledger) -> Ledger:
    """An estimate does not give way to a single draw."""
    assert task.known is not None
    given = task.score(task.known.x[0], task.known.values[0])
    wins = task.known.eligible[0] & better(given, ledger.best)
    if ledger.error is not None:
        wins &= jnp.isinf(ledger.best.f)
    return ledger._replace(best=select(wins, given, ledger.best))


def advance(algorithm: Algorithm, model: Model, rules: Rules, key: Array, x0: Array | None, run: Run) -> Run:
    """Steps until the run ends."""
    return Run(*_steps(algorithm, Task(model, rules, key, x0), *run))


def phases(algorithm: Algorithm, task: Task) -> list[Phase]:
    """Most algorithms are one phase: a loop over their `step`."""
    own = algorithm.split_step(task) if is_phased(algorithm) else None
    return own or [Phase(functools.partial(_steps, algorithm, task))]


def needed_phase(algorithm: Algorithm, task: Task, run: Run) -> Array:
    return algorithm.phase_of(task, run.state) if is_phased(algorithm) else jnp.int32(0)


def _steps(algorithm: Algorithm, task: Task, state: Any, ledger: Ledger) -> tuple[Any, Ledger]:
    def step(run: Run) -> Run:
        state, ledger = algorithm.step(task, task.key(run.ledger), run.state, run.ledger)
        # The key follows the clock, so a step that evaluates nothing could repeat for ever.
        return Run(state, stop(ledger, ledger.clock == run.ledger.clock))

    return loops.while_loop(lambda run: run.ledger.running, step, Run(state, ledger))


def information(algorithm: Algorithm, run: Run) -> dict[str, Any]:
    return algorithm.info(run.state) if hasattr(algorithm, "info") else {}


def result_fields(
    xp: Any, ledger: Ledger, rules: Rules, box: Box | None, n_ineq: int, info: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of the result of one ledger or a stack of them, and those of its history, by the array module `xp`.

    The `box` may be None if it is bounded.
    """

    def describe(points: Points) -> dict[str, Any]:
        values = points.values
        parts = {"fun": values[..., 0], "ineq": values[..., 1 : 1 + n_ineq], "eq": values[..., 1 + n_ineq :]}
        return {"x": points.x, "feasible": points.violation == 0, "violation": points.violation, **parts}

    best = ledger.best
    history = _filled_history(xp, ledger)
    status = xp.where(ledger.evaluations < rules.budget, int(Status.STALLED), int(Status.BUDGET))
    info = dict(info)
    if "status" in info:  # a refiner knows why it ended, unless the budget cut it short
        reason = info.pop("status")
        status = xp.where(reason < 0, status, reason)
    for condition, code in [
        (_has_run_off(xp, best, box), Status.UNBOUNDED),
        (ledger.evaluations_to_target >= 0, Status.TARGET),
        (best.violation > 0, Status.INFEASIBLE),
        (xp.isinf(best.violation), Status.NO_FINITE_VALUE),
    ]:
        status = xp.where(condition, int(code), status)
    fields: dict[str, Any] = {
        **describe(best),
        **{name: info.pop(name) for name in ("multipliers", "kkt_residual") if name in info},
        **({} if ledger.error is None else {"standard_error": ledger.error}),
        "evaluations": ledger.evaluations,
        "evaluations_to_target": ledger.evaluations_to_target,
        "status": status.astype(np.int32),
        "info": info,
    }
    return fields, {"evaluations": xp.full(history.f.shape, rules.checkpoints), **describe(history)}


def _has_run_off(xp: Any, best: Points, box: Box | None) -> Any:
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


def history_of(xp: Any, ledger: Ledger) -> Points:
    """Its rows as they stand, of one ledger or a stack. With NumPy they are views."""
    best, rows = ledger.best, ledger.history
    n = best.x.shape[-1]
    if rows is None:
        rows = xp.empty((*best.f.shape, 0, row_length(n, best.values.shape[-1])), best.x.dtype)
    return Points.in_rows(rows, n)


def _filled_history(xp: Any, ledger: Ledger) -> Points:
    """A run that ended before a checkpoint stands there at its final best."""
    history = history_of(xp, ledger)
    if ledger.history is None:
        return history
    axis = xp.ndim(ledger.evaluations)
    filled = xp.expand_dims(xp.arange(history.f.shape[-1]), tuple(range(axis))) < ledger.recorded[..., None]
    return Points._make(
        xp.where(filled.reshape(filled.shape + (1,) * (past.ndim - filled.ndim)), past, xp.expand_dims(last, axis))
        for past, last in zip(history, ledger.best, strict=True)
    )
