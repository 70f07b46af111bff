"""When a refinement is dropped. Only one that holds the record is refined to the end."""

import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.relocation import has_objects
from jcopt.algorithms.hybrid.shares import Arm
from jcopt.algorithms.hybrid.starts import Attempt
from jcopt.algorithms.hybrid.walk import is_level
from jcopt.core.budget import LEAST_IMPROVEMENT
from jcopt.core.feasibility import better, clearly_better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.refiner import RUNNING, Progress
from jcopt.xla.barrier import computed_once

PROMISE_FACTOR = 30  # a refinement is dropped when it is behind the record by this many times its foreseen gain
MOST_INFEASIBLE_ITERATIONS = 12
SAME_BASIN = 1e-3  # of the attempt's region


def review(
    task: Task, arm: Array, attempt: Attempt, progress: Progress, record: Points, earlier: Points, best: Points
) -> tuple[Array, Array]:
    """Whether a refinement ends here, and whether a strict stage should follow.

    It has to beat `record`, which for most arms is `earlier`, the best point when the cycle began.
    """
    point = progress.point
    behind = jnp.where(record.violation == 0, point.f - record.f, 0)
    known = (jnp.abs(point.x - record.x) <= SAME_BASIN * attempt.extent).all()
    ahead_loosely = attempt.unconstrained & (behind <= 0)
    outdone, set_back = behind > PROMISE_FACTOR * progress.promise, progress.promise == 0
    overdue = progress.iterations > 20 + 3 * task.n
    hopeless = outdone | set_back | (overdue & ~ahead_loosely) | (known & (arm != Arm.EVOLUTION))
    leads = better(best, record) & ~attempt.released.any()
    if has_objects(task):  # the bar that a relocation has to pass is not the record, and needs few digits
        hopeless = jnp.where(arm == Arm.RELOCATION, outdone | is_level(progress) | overdue, hopeless)
        leads = jnp.where(arm == Arm.RELOCATION, clearly_better(best, earlier, LEAST_IMPROVEMENT), leads)
    if task._has_steps:  # a leap's record is only that of its chain, and it may have landed where nothing is feasible
        stranded = (point.violation > 0) & (progress.iterations >= MOST_INFEASIBLE_ITERATIONS)
        # With the steps held there may be no feasible point, and an iterate far outside has only brushed the record.
        astray = (best.violation > 0) & (point.violation > 2 * best.violation)
        leads &= ~astray
        hopeless |= astray & (progress.iterations >= 2 * MOST_INFEASIBLE_ITERATIONS)
        hopeless = jnp.where(arm == Arm.LEAP, outdone | set_back | stranded | overdue, hopeless)
        leads = jnp.where(arm == Arm.LEAP, (point.violation == 0) & ~better(best, point) & better(point, record), leads)
    ended = (progress.status != RUNNING) | (hopeless & ~leads)
    return computed_once((ended, attempt.released.any() | (ahead_loosely & (point.violation > 0) & ~known)))
