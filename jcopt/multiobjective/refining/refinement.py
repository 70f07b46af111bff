"""Solves a scalarised subproblem (Pascoletti and Serafini, 1984): the least greatest objective, from an anchor.

Its solutions are Pareto optimal whatever the front's shape. A large augmentation comes first, since it also settles the
variables that the greatest objective does not feel. If it has pulled the point aside, a negligible one follows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.local.derivatives import variable_scales
from jcopt.local.refiner import RUNNING
from jcopt.local.sqp.minimax import SOLVER, Epigraph, Goal
from jcopt.local.sqp.solver import State
from jcopt.multiobjective.designs import Designs, slopes_at
from jcopt.status import Status
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select, zeros_like_result

FIRST_AUGMENTATION, LAST_AUGMENTATION = 0.03, 1e-8
TOLERANCE, END_TOLERANCE = 1e-9, 1e-15  # of the predicted reduction. At an end a tiny one still moves the point far
REACH, MOST_ITERATIONS = 0.4, 15
MOST_RESCALING = 10  # if the scales have shrunk by more, the differences were too coarse to show convergence


class Subproblem(NamedTuple):
    goal: Goal  # with one objective alone, it leads to an end of the front
    start: Designs
    point: Designs
    factor: Array  # of the inverse Hessian: the last, one that is borrowed, or zeros for none
    search: State
    begins: Array  # whether the search is out of date, and starts anew from `point`
    busy: Array
    converged: Array

    @property
    def gain(self) -> Array:
        return self.goal.value(self.start.objectives) - self.goal.value(self.point.objectives)

    def replaced(self, start: Designs, anchor: Array, scales: Array, counted: Array, factor: Array) -> "Subproblem":
        return self._replace(
            goal=Goal(anchor, scales, counted, jnp.full((), FIRST_AUGMENTATION, scales.dtype)),
            start=start,
            point=start,
            factor=factor,
            begins=jnp.array(True),
            busy=start.valid,
            converged=jnp.array(False),
        )


def no_subproblem(task: Task, blank: Designs) -> Subproblem:
    ones, no = jnp.ones_like(blank.objectives), jnp.array(False)
    goal, factor = Goal(ones, ones, ones > 0, ones[0]), jnp.zeros((task.n + 1, task.n + 1), ones.dtype)
    slopes = jnp.zeros((task.n, len(task.floor) + len(ones)), ones.dtype)
    search = zeros_like_result(lambda: Epigraph(task, goal, slopes).begin(blank.as_point(), ones, REACH, factor))
    return Subproblem(goal, blank, blank, factor, search, begins=no, busy=no, converged=no)


def advance(task: Task, ledger: Ledger, old: Subproblem) -> tuple[Subproblem, Ledger]:
    """One iteration. The run must be able to afford n evaluations."""
    units = computed_once(variable_scales(task, old.start.x))
    # An automatic Jacobian is charged for the discrete variables too, which differences leave out.
    slopes, ledger = slopes_at(task, ledger, old.point, units, automatic=not task.traits.discrete)
    epigraph = Epigraph(task, old.goal, slopes)
    search = select(
        old.begins, epigraph.begin(old.point.as_point(), old.point.objectives, REACH, old.factor), old.search
    )
    search, ledger = SOLVER.improve(epigraph, search, ledger)
    progress = search.progress
    point = computed_once(Designs(*epigraph.parts(progress.point), progress.point.violation))

    slight = (progress.predicted_reduction != 0) & (progress.predicted_reduction < _tolerance(old.goal))
    solved = point.feasible & (slight | (progress.status == Status.CONVERGED))
    exhausted = progress.iterations >= MOST_ITERATIONS + 2 * task.continuous.sum()
    ended = solved | exhausted | (progress.status != RUNNING) | (search.resets > 1)
    goes_on = ended & point.feasible & _is_aside(old.goal, point) & (old.goal.augmentation > LAST_AUGMENTATION)
    return old._replace(
        goal=old.goal._replace(augmentation=jnp.where(goes_on, LAST_AUGMENTATION, old.goal.augmentation)),
        point=point,
        factor=search.quasi_newton.factor,
        search=search,
        begins=goes_on,
        busy=~ended | goes_on,
        converged=solved & (units <= MOST_RESCALING * variable_scales(task, point.x)).all(),
    ), ledger


def _tolerance(goal: Goal) -> Array:
    at_end = ~goal.counted.all()
    return jnp.where(at_end, jnp.where(goal.augmentation == LAST_AUGMENTATION, END_TOLERANCE, 1e-5), TOLERANCE)


def _is_aside(goal: Goal, point: Designs) -> Array:
    z = goal.measured(point.objectives)
    return ~goal.counted.all() | ((z.max() > 0) & (z.max() - z.min() > 1e-4))
