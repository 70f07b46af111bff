"""How the trust region shares a rough function's first evaluations between other basins and the last digits.

Once noise hides its gains a run is shelved, and scouts set out from random points. They inherit the points of the
runs before them, so each takes only a few steps. The run that has found the incumbent is then resumed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.part import Knowledge
from jcopt.core.feasibility import better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import largest, positive_or
from jcopt.local.trust_region import iteration
from jcopt.xla.control import select

HORIZON = 60  # evaluations a variable, or the budget if that is less
LEAST_RESERVE, RESERVE_A_CONSTRAINT, MOST_RESERVE = 0.15, 0.1, 0.5  # shares of that, for the resumed run
FEW_CONSTRAINTS = 2  # that bind; each one more makes it rarer that the noise leaves a point feasible
SCOUT_COST = 0.5  # as a share of the run before it
SAME_BASIN = 0.05  # of each variable's range
MOST_ECHOES = 6


class Scouting(NamedTuple):
    shelved: iteration.State  # the run that found the incumbent
    earlier: Points  # the incumbent when the present run began
    iterations: Array  # of the last run
    echoes: Array  # runs in a row that ended where the shelved one stands
    finished: Array

    def is_on(self, task: Task, known: Knowledge) -> Array:
        """With slopes, restarts are the SQP's work; and with noisy draws, it takes a race to compare two basins."""
        return ~self.finished & known.findings.no_slopes & (not task.traits.noisy and not task.traits.discrete)

    def resumes(self, task: Task, known: Knowledge) -> Array:
        """Whether the shelved run should go on, instead of another scout."""
        enough = (self.echoes >= MOST_ECHOES) | ~_has_room(task, known, self.shelved, self.iterations)
        return self.is_on(task, known) & enough & (known.incumbent.violation == 0)

    def begun(self, known: Knowledge, resumes: Array) -> "Scouting":
        return self._replace(earlier=known.incumbent, finished=self.finished | resumes)

    def stops(self, task: Task, known: Knowledge, run: iteration.State, first: Array) -> Array:
        """Whether the `run` should make way."""
        settled = run.quiet > task.n + 1
        trails = ~self._leads(known, first) & (known.incumbent.violation == 0)
        futile = trails & (settled | self._echoed_by(run) | ~_has_room(task, known, self.shelved, 0))
        return self.is_on(task, known) & (futile | (settled & _has_room(task, known, run, run.progress.iterations)))

    def ended(self, task: Task, known: Knowledge, run: iteration.State, first: Array) -> "Scouting":
        return self._replace(
            shelved=select(self._leads(known, first), iteration.renewed(run), self.shelved),
            iterations=run.progress.iterations,
            echoes=jnp.where(~first & self._echoed_by(run), self.echoes + 1, 0),
            finished=self.finished | ((known.incumbent.violation > 0) & ~_has_room(task, known, self.shelved, 0)),
        )

    def _leads(self, known: Knowledge, first: Array) -> Array:
        return first | better(known.incumbent, self.earlier)

    def _echoed_by(self, run: iteration.State) -> Array:
        offset = run.progress.point.x - self.shelved.progress.point.x
        return largest(offset * run.stretch / positive_or(run.scales, 1)) < SAME_BASIN


def first_scouting(run: iteration.State) -> Scouting:
    zero = jnp.int32(0)
    return Scouting(shelved=run, earlier=run.progress.point, iterations=zero, echoes=zero, finished=zero > 0)


def _has_room(task: Task, known: Knowledge, to_resume: iteration.State, last_iterations: Array | int) -> Array:
    further = (to_resume.progress.multipliers != 0).sum() - FEW_CONSTRAINTS
    reserve = jnp.clip(LEAST_RESERVE + RESERVE_A_CONSTRAINT * further, LEAST_RESERVE, MOST_RESERVE)
    cost = SCOUT_COST * last_iterations * task.traits.workers
    return known.evaluations + cost < (1 - reserve) * jnp.minimum(task.budget, HORIZON * task.n)
