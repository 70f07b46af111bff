"""When a refinement is dropped. Only one that holds the incumbent is refined to the end."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.local_start import LocalStart
from jcopt.core.feasibility import better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.refiner import Progress

OUTDONE_FACTOR = 30  # a refinement is dropped when it is behind by this many times its predicted reduction
MOST_INFEASIBLE_ITERATIONS = 12
SAME_BASIN = 1e-3  # of the start's scale
SETTLED, ROUNDING = 1e-5, 1000  # of a refinement's gain; and rounding errors of f


class Verdict(NamedTuple):
    """A refinement is dropped if it is `hopeless`, unless it `leads`."""

    hopeless: Array
    leads: Array


@dataclasses.dataclass
class Evidence:
    """How a refinement stands after an iteration. Each sign is worked out once, for all the parts that read it."""

    task: Task
    start: LocalStart
    progress: Progress
    earlier: Points  # the incumbent when the cycle began
    incumbent: Points

    @functools.cached_property
    def _behind(self) -> Array:
        to_beat = self.start.to_beat
        return jnp.where(to_beat.violation == 0, self.progress.point.f - to_beat.f, 0)

    @functools.cached_property
    def outdone(self) -> Array:
        return self._behind > OUTDONE_FACTOR * self.progress.predicted_reduction

    @functools.cached_property
    def stuck(self) -> Array:
        """Whether the refiner has had to reset its model."""
        return self.progress.predicted_reduction == 0

    @functools.cached_property
    def settled(self) -> Array | bool:
        """Whether only the last digits are left, and those are not worth having.

        They cost a rough function more than all the others. With stepped variables the lead changes often, and a
        refinement that comes back to the same steps has so little to gain that it goes on to the end.
        """
        if not (self.task.traits.discrete and self.task.traits.may_be_rough):
            return False
        point = self.progress.point
        least = jnp.maximum(-SETTLED * self._behind, ROUNDING * jnp.finfo(point.f.dtype).eps * jnp.abs(point.f))
        return (point.violation == 0) & ~self.stuck & (self.progress.predicted_reduction < least)

    @functools.cached_property
    def overdue(self) -> Array:
        return self.progress.iterations > 20 + 3 * self.task.n

    @functools.cached_property
    def in_known_basin(self) -> Array:
        return (jnp.abs(self.progress.point.x - self.start.to_beat.x) <= SAME_BASIN * self.start.scale).all()

    @functools.cached_property
    def _ahead_loosely(self) -> Array:
        return self.start.ignore_constraints & (self._behind <= 0)

    @functools.cached_property
    def verdict_in_any_basin(self) -> Verdict:
        """The usual one, for a start that is expected to lie beside the incumbent."""
        hopeless = self.outdone | self.stuck | (self.overdue & ~self._ahead_loosely)
        leads = better(self.incumbent, self.start.to_beat) & ~self.start.is_relaxed
        if not self.task.traits.discrete:
            return Verdict(hopeless, leads)
        # With the steps held there may be no feasible point, and an iterate far outside only brushed the incumbent.
        violation = self.incumbent.violation
        astray = (violation > 0) & (self.progress.point.violation > 2 * violation)
        long_astray = astray & (self.progress.iterations >= 2 * MOST_INFEASIBLE_ITERATIONS)
        return self.unless_settled(Verdict(hopeless | long_astray, leads & ~astray))

    @functools.cached_property
    def usual_verdict(self) -> Verdict:
        hopeless, leads = self.verdict_in_any_basin
        return Verdict(hopeless | self.in_known_basin, leads)

    def unless_settled(self, verdict: Verdict) -> Verdict:
        return (
            verdict
            if self.settled is False
            else Verdict(verdict.hopeless | self.settled, verdict.leads & ~self.settled)
        )

    @property
    def needs_strict_stage(self) -> Array:
        """Whether this stage's end is worth refining again, under the constraints and with the steps held."""
        worth_repairing = self._ahead_loosely & (self.progress.point.violation > 0) & ~self.in_known_basin
        return self.start.is_relaxed | worth_repairing
