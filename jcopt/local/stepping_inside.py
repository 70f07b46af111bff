"""Keeps a feasible point close behind a refiner whose iterates approach the optimum from outside.

A run returns its best feasible point. One that is cut short would lose all that such iterates had gained. So at growing
intervals, and whenever the budget is nearly spent, a few evaluations go to a point just inside the constraints. They
change the ledger, and not the refiner's course.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.derivatives import first_derivatives, variable_scales
from jcopt.local.linear import dot, matvec, norm, positive_or
from jcopt.local.refiner import (
    RUNNING,
    Progress,
    Refiner,
    RefinerState,
    TakesSlopes,
    distance_outside,
    inner_limits,
    satisfies,
)
from jcopt.status import Status
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select, take, when_any

MOST_ENTRIES = 1_000_000  # of the constraints' Jacobian
FEW_CONSTRAINTS = 32
LEAST_LAG = 1e-5  # relative
FIRST_MARK, MARK_RATIO, DEAR_MARK_RATIO = 20, 1.25, 2.0  # the last is for a refiner that keeps no Jacobian
NEAR = 0.05  # of the scales: from further out, old slopes seldom lead inside
SPARE, MOST_TRIES, MOST_MISSES, LAST_JACOBIANS = 4, 8, 2, 5
PROGRESS = 0.7  # the share of the violation that a try may leave, and not be a miss
FIRST_MARGIN, MARGIN_GROWTH = 0.05, 1.6  # as a share of the distance to the furthest constraint
PROJECTIONS_A_VARIABLE, MOST_WORK = 50, 20_000_000
NEAR_ENOUGH = 1e-3  # of the first distance: what the projections may leave


class Slopes(NamedTuple):
    """The constraints' Jacobian near an iterate, in units of the `scales`."""

    jacobian: Array
    scales: Array

    @staticmethod
    def unknown(task: Task) -> "Slopes | None":
        """Room for them in a refiner's state. A small formula converges before a clock or an ample budget stops it."""
        if not _can_step_inside(task) or (task.traits.cheap and not task.traits.scarce):
            return None
        return Slopes(jnp.zeros((len(task.floor), task.n), task.lower.dtype), jnp.zeros_like(task.lower))


class _Attempt(NamedTuple):
    nearest: Points
    jacobian: Array
    tries: Array
    misses: Array  # tries in a row that gained little
    ledger: Ledger


def improve_and_step_inside(
    refiner: Refiner, task: Task, state: RefinerState, ledger: Ledger, trails: bool = True
) -> tuple[RefinerState, Ledger]:
    """One iteration, and then a step inside if one is due. Unless it `trails`, only the end makes one due."""
    before = ledger.evaluations
    state, ledger = refiner.improve(task, state, ledger)
    kept: Slopes | None = getattr(state, "slopes", None)
    if kept is None and (hasattr(state, "slopes") or not _is_worth_a_jacobian(refiner, task)):
        return state, ledger

    progress, point, cost = state.progress, state.progress.point, 0 if kept else task.n
    due = ledger.remaining < 2 * (ledger.evaluations - before) + cost + SPARE
    due |= (progress.status == Status.ITERATIONS) | _has_nothing_to_show(task, ledger)
    if trails:
        is_near = True if kept is None else distance_outside(task, point, norm(kept.jacobian)) < NEAR
        due |= is_near & _passed_a_mark(before, ledger.evaluations, MARK_RATIO if kept else DEAR_MARK_RATIO)
    goes_on = (progress.status == RUNNING) | (progress.status == Status.ITERATIONS)
    due &= goes_on & (ledger.remaining > cost) & _lags(task, progress, ledger.best)

    def attempt(carry: tuple[Array, Points, Ledger]) -> tuple[Array, Points, Ledger]:
        number, nearest, ledger = carry
        if kept is None:
            slopes, ledger = _new_slopes(refiner, task, nearest, ledger)
        elif _may_run_out(task):
            slopes, ledger = when_any(number > 0, lambda c: _new_slopes(refiner, task, nearest, c[1]), (kept, ledger))
        else:
            slopes = kept
        return number + 1, *_step_inside(task, nearest, slopes, ledger)

    def going(carry: tuple[Array, Points, Ledger]) -> Array:
        number, _, ledger = carry
        again = _has_nothing_to_show(task, ledger) & (ledger.remaining > task.n) & (number < LAST_JACOBIANS)
        return due & ((number == 0) | again)

    return state, loops.while_loop(going, attempt, (jnp.int32(0), point, ledger))[2]


def _may_run_out(task: Task) -> bool:
    return task.traits.scarce or task.traits.calls_python


def _has_nothing_to_show(task: Task, ledger: Ledger) -> Array:
    """Whether the end is near with no feasible point, so that finding one is worth even new Jacobians."""
    last = jnp.minimum(LAST_JACOBIANS * (task.n + SPARE), ledger.evaluations)
    return (ledger.best.violation > 0) & (ledger.remaining < last) & _may_run_out(task)


def _can_step_inside(task: Task) -> bool:
    return 0 < task.n * len(task.floor) <= MOST_ENTRIES and not task.traits.noisy


def _is_worth_a_jacobian(refiner: Refiner, task: Task) -> bool:
    """For a refiner that keeps none. A dense one of many constraints could take longer than all its iterations."""
    matters = _may_run_out(task) or len(task.floor) <= FEW_CONSTRAINTS
    return matters and isinstance(refiner, TakesSlopes) and _can_step_inside(task)


def _passed_a_mark(before: Array, after: Array, ratio: float) -> Array:
    """The marks are a geometric series, so that the steps cost a vanishing share of a long run."""
    marks = jnp.floor(jnp.log(jnp.stack([before, after]).astype(np.float32) / FIRST_MARK) / np.float32(np.log(ratio)))
    return (marks[1] >= 0) & (marks[1] > marks[0])


def _lags(task: Task, progress: Progress, best: Points) -> Array:
    """Whether the iterate is outside, and by its multipliers would clearly beat the `best` point once inside."""
    point = progress.point
    foreseen = point.f + dot(jnp.abs(progress.multipliers), task.violations(point))
    gains = (best.violation > 0) | (foreseen < best.f - LEAST_LAG * jnp.abs(best.f))
    return gains & jnp.isfinite(point.f) & ~satisfies(task, point)


def _new_slopes(refiner: Refiner, task: Task, point: Points, ledger: Ledger) -> tuple[Slopes, Ledger]:
    assert isinstance(refiner, TakesSlopes)
    scales = variable_scales(task, point.x)
    jacobian, ledger = first_derivatives(task, ledger, point, scales, refiner.derivatives, jnp.array(False), None)
    return Slopes(jacobian[:, 1:].T, scales), ledger


def _step_inside(task: Task, point: Points, slopes: Slopes, ledger: Ledger) -> tuple[Points, Ledger]:
    """Broyden's method on the violated constraints, which aims further inside at each try."""
    units = positive_or(slopes.scales, 1)

    def going(attempt: _Attempt) -> Array:
        hopeful = (attempt.tries < MOST_TRIES) & (attempt.misses < MOST_MISSES)
        return hopeful & ~satisfies(task, attempt.nearest) & (attempt.ledger.remaining > 0)

    def try_once(attempt: _Attempt) -> _Attempt:
        nearest, jacobian = attempt.nearest, attempt.jacobian
        margin = FIRST_MARGIN * MARGIN_GROWTH ** attempt.tries.astype(units.dtype)
        move = _projection(task, nearest, jacobian, units, margin)
        tried, ledger = task.evaluate(attempt.ledger, nearest.x + slopes.scales * move)
        move = (tried.x - nearest.x) / units
        errors = tried.values[1:] - nearest.values[1:] - matvec(jacobian, move)
        errors = jnp.where(jnp.isfinite(errors), errors, 0) / positive_or(dot(move, move), 1)
        nearer = tried.violation < nearest.violation
        return _Attempt(
            nearest=select(nearer, tried, nearest),
            jacobian=jacobian + errors[:, None] * move[None],
            tries=attempt.tries + 1,
            misses=jnp.where(tried.violation < PROGRESS * nearest.violation, 0, attempt.misses + 1),
            ledger=ledger,
        )

    zero = jnp.int32(0)
    last = loops.while_loop(going, try_once, _Attempt(point, slopes.jacobian, zero, zero, ledger))
    return last.nearest, last.ledger


def _projection(task: Task, point: Points, jacobian: Array, units: Array, margin: Array) -> Array:
    """A short move into the linearised constraints, by projecting on the furthest in turn (Agmon; Motzkin, 1954)."""
    lengths = computed_once(positive_or(norm(jacobian), jnp.inf))
    distance = distance_outside(task, point, lengths)
    low, high = inner_limits(task, jnp.where(jnp.isinf(lengths), 0, margin * distance * lengths))
    lower, upper = (task.lower - point.x) / units, (task.upper - point.x) / units
    most = min(PROJECTIONS_A_VARIABLE * task.n, MOST_WORK // jacobian.size)

    def project(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        move, _, count = carry
        values = point.values[1:] + matvec(jacobian, move)
        excess = computed_once(values - jnp.clip(values, low, high))
        row, own, length = take((jacobian, excess, lengths), lax.argmax(jnp.abs(excess) / lengths, 0, np.int32))
        free = computed_once(jnp.where(jnp.where(own * row > 0, move > lower, move < upper), row, 0))
        move = jnp.clip(move - own * free / positive_or(dot(free, free), 1), lower, upper)
        return move, jnp.abs(own) / length, count + 1

    def going(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > NEAR_ENOUGH * distance) & (carry[2] < most)

    return loops.while_loop(going, project, (jnp.zeros_like(units), distance, jnp.int32(0)))[0]
