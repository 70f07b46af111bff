"""How the budget is shared between evolution and refinement.

While the search is open, any nondominated child may enter the archive. It is finishing whenever the budget that is left
is what refining the raw members may take, so that a run ends with a front of refined points. Where that proves to be
out of reach, as with kinks or a small budget, it stays open to the end, which gives the better front.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.multiobjective.archive import Archive

OPEN_SHARE, FINISHING_SHARE = 0.2, 0.95  # refinement's, of the evaluations
LEAST_ITERATIONS, MOST_ITERATIONS = 1.5, 8  # that are set aside for each raw member
MOST_SET_ASIDE = 0.5  # of the budget
SPARE_MEMBERS = 20  # for those that one more generation may bring
GRACE = 4  # subproblems that count as finished from the start, so that a dear first one decides nothing
LEAST_SUCCESS, MEMORY = 0.2, 10


class Schedule(NamedTuple):
    credit: Array  # the evaluations that refinement may spend before evolution has its turn
    success: Array  # the recent share of subproblems that were of use
    finishing_cost: Array  # the evaluations that refinement has spent while finishing,
    finished: Array  # and the subproblems that converged then
    abandoned: Array


def first_schedule(head_start: int, dtype: np.dtype) -> Schedule:
    """Evolution has the first `head_start` evaluations."""
    return Schedule(
        credit=jnp.full((), -OPEN_SHARE * head_start, dtype),
        success=jnp.ones((), dtype),
        finishing_cost=jnp.int32(0),
        finished=jnp.int32(0),
        abandoned=jnp.array(False),
    )


def is_finishing(task: Task, schedule: Schedule, archive: Archive, ledger: Ledger) -> Array:
    size, iterations = len(archive.grades), _iterations_a_member(task, archive)
    worthwhile = (iterations >= LEAST_ITERATIONS) & (schedule.success > LEAST_SUCCESS) & ~schedule.abandoned
    members = jnp.minimum(archive.unrefined.sum() + SPARE_MEMBERS, max(1.1 * size, SPARE_MEMBERS))
    return worthwhile & (ledger.remaining < members * iterations * _iteration_cost(task))


def _iteration_cost(task: Task) -> Array:
    return task.continuous.sum() + 2


def _iterations_a_member(task: Task, archive: Archive) -> Array:
    return jnp.minimum(MOST_ITERATIONS, MOST_SET_ASIDE * task.budget / len(archive.grades) / _iteration_cost(task))


def after_spending(schedule: Schedule, finishing: Array, refining: Array, evolving: Array) -> Schedule:
    share = jnp.where(finishing, FINISHING_SHARE, OPEN_SHARE * jnp.clip(2 * schedule.success, LEAST_SUCCESS, 1))
    return schedule._replace(
        credit=schedule.credit + share * (refining + evolving) - refining,
        finishing_cost=schedule.finishing_cost + finishing * refining,
    )


def after_subproblem(schedule: Schedule, finishing: Array, ended: Array, useful: Array, converged: Array) -> Schedule:
    return schedule._replace(
        success=schedule.success + jnp.where(ended, useful - schedule.success, 0) / MEMORY,
        finished=schedule.finished + (finishing & ended & converged),
    )


def reviewed(task: Task, schedule: Schedule, finishing: Array, archive: Archive, ledger: Ledger) -> Schedule:
    """Abandons the finish if, at its cost so far, the budget would leave many members raw.

    The first subproblems are the dearest, as they learn the Hessian. So a generous budget waits longer to judge.
    """
    left = archive.unrefined.sum()
    need = left * schedule.finishing_cost / (schedule.finished + GRACE)
    hopeless = finishing & (need > 1.2 * ledger.remaining) & (left > len(archive.grades) / 5)
    patience = (_iterations_a_member(task, archive) / MOST_ITERATIONS) ** 3 * ledger.remaining
    return schedule._replace(abandoned=schedule.abandoned | (hopeless & (schedule.finishing_cost > patience)))
