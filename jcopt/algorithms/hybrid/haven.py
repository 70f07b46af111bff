"""Under noisy constraints a run keeps a haven: a point that fresh draws have shown to be feasible with a margin.

A search hovers at the limits, where a point that looks feasible may only be lucky. So the run's last point is checked,
and moves towards the haven until it too has a margin. A depth is the least slack, in standard deviations of the noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid.estimates import LEAST_DRAWS, Outcome, Sample, stacked
from jcopt.core.budget import Ledger, stop
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.roughness import DOUBT
from jcopt.primitives.ordering import first
from jcopt.xla import loops
from jcopt.xla.control import select, take

CONFIDENCE = 2.3  # standard errors
SURE = 2  # times the margin that is needed. Of many points, one may show the margin itself by luck
LEAST_FREEDOM = 3  # with fewer degrees, the noise often looks far less than it is
MOST_FREEDOM = 8  # of the noise that was seen at other points, since it may vary from place to place
TO_JUDGE, TO_FOLLOW = 12, 4  # cautions, with which draws overrule it wrongly once in about 1,000 and 20 times
ENOUGH, LEAST = 0.8, 0.4  # shares of the margin, below which a point moves; and moves even if only all the way
RUN_PER_TRY = 5  # evaluations, for each that is spent on leads


class Noise(NamedTuple):
    variance: Array  # of each constraint
    freedom: Array

    def at(self, draws: Sample, caution: int = TO_JUDGE) -> "Noise":
        """At the point of these `draws`, which overrule a variance that they show to be far too large."""
        freedom, scatter = jnp.maximum(draws.count - 1, 0), draws.scatter[1:]
        credible = 2 * jnp.exp(caution / freedom) * scatter / freedom
        variance = jnp.where(scatter > 0, jnp.minimum(self.variance, credible), self.variance)
        total = self.freedom + freedom
        return Noise(variance=(self.freedom * variance + scatter) / jnp.maximum(total, 1), freedom=total)

    @property
    def bound(self) -> Array:
        """On the standard deviation of f and of each constraint, where there is one."""
        return jnp.append(np.inf, jnp.where(self.variance > 0, DOUBT * jnp.sqrt(self.variance), np.inf))

    @property
    def seen(self) -> Array:
        return (self.variance > 0).any()


class Haven(NamedTuple):
    x: Array
    draws: Sample  # none until there is a haven
    lead: Points  # the single draw that looks most like a better one
    tries: Array  # the evaluations spent on leads
    noise: Noise
    reserve: Array  # the evaluations that the last check will need beyond the usual


class Lookout:
    """Keeps the haven of a run that ends with so many `final` draws, and may spend `reserve` more on its check."""

    def __init__(self, task: Task, final: Array, reserve: Array) -> None:
        self._task, self._reserve = task, reserve
        self._final = jnp.maximum(final, 1).astype(task.lower.dtype)

    def init(self, like: Points) -> Haven:
        draws = Sample.none(like.values)
        noise = Noise(variance=draws.total[1:], freedom=draws.count)
        zero = jnp.int32(0)
        return Haven(x=like.x, draws=draws, lead=like.only(False), tries=zero, noise=noise, reserve=zero)

    def note(self, haven: Haven, points: Points) -> Haven:
        """Looks over one draw or a stack. Until noise has been seen, the first feasible one stays the lead."""
        points = stacked(points)
        levels = jnp.where(points.violation == 0, self._single_level(haven.noise, points), -jnp.inf)
        best, lead = take(points, first(-levels, points.f)), haven.lead
        outranks = _outranks(levels.max(), best.f, self._single_level(haven.noise, lead), lead.f)
        replaces = (best.violation == 0) & ((lead.violation > 0) | (haven.noise.seen & outranks))
        return haven._replace(lead=select(replaces, best, lead))

    def review(self, haven: Haven, outcome: Outcome, standing: Sample, ledger: Ledger) -> tuple[Haven, Array, Ledger]:
        """Learns from a race, whose winner has the draws `standing`, and tries the lead.

        It also says whether the run could now end at a feasible point.
        """
        noise = haven.noise.at(outcome.loser, TO_FOLLOW).at(outcome.winner, TO_FOLLOW)
        first_sight = noise.seen & ~haven.noise.seen
        haven = haven._replace(noise=noise._replace(freedom=jnp.minimum(noise.freedom, MOST_FREEDOM)))
        if (known := self._task.known) is not None:
            haven = self.note(haven, self._task.score(known.x, known.values).only(known.eligible & first_sight))

        # So few draws show a small margin only by luck, which must not oust a haven that has been tried.
        level = self._level(haven.noise, standing)
        is_offered = noise.seen & (standing.count > 0) & ((level >= 1) | (haven.draws.count == 0))
        haven = select(is_offered, self._offer(haven, outcome.x, standing), haven)
        haven, ledger = self._try_lead(haven, ledger)

        reserve = jnp.where((haven.draws.count > 0) & (level < SURE), self._reserve, 0)
        ledger = stop(ledger._replace(limit=ledger.limit + haven.reserve - reserve), ledger.waits)
        is_sure = (self._level(haven.noise, haven.draws) >= SURE) & (noise.freedom >= LEAST_FREEDOM)
        return haven._replace(reserve=reserve), is_sure | ~noise.seen, ledger

    def retreat(self, haven: Haven, x: Array, draws: Sample, left: Array) -> tuple[Array, Sample]:
        """The point to go on with after these `draws` at `x`, with so many `left` to check it, and its own draws."""
        none = Sample.none(draws.first)
        lead = haven.lead.x, none.add(haven.lead)  # where constraints are exact, or the run is short
        refuge, held = select(haven.draws.count > 0, (haven.x, haven.draws), lead)
        noise, coming = haven.noise.at(draws), left.astype(x.dtype)
        deviations, slacks, room = jnp.sqrt(noise.variance), self._slacks(draws.mean), self._slacks(held.mean)
        margins = deviations * self._needed(draws.count + coming, noise.freedom + coming)
        lacks = slacks < ENOUGH * margins
        share = jnp.where(lacks, (margins - slacks) / jnp.maximum(room - slacks, 0), 0).max()

        # A point on the way that cannot be checked may break an exact constraint, or be rounded back.
        may_guess = (slacks > 0).all() & (deviations > 0).all() & (not self._task.traits.discrete)
        share = jnp.where((left > 0) | may_guess, share, (slacks < LEAST * margins).any().astype(x.dtype))
        helps = (share > 0) & (self._level(haven.noise, held) > jnp.maximum(self._level(haven.noise, draws), 0))
        moved = select((share < 1) & (draws.count > 0), (x + share * (refuge - x), none), (refuge, held))
        return select((held.count > 0) & (helps | (draws.count == 0)), moved, (x, draws))

    def _offer(self, haven: Haven, x: Array, draws: Sample) -> Haven:
        """`x` becomes the haven if its fresh `draws` outrank the old one's. It is no longer a lead."""
        level, old = self._level(haven.noise, draws), self._level(haven.noise, haven.draws)
        wins = (draws.count >= LEAST_DRAWS) & (level > 0) & _outranks(level, draws.mean[0], old, haven.draws.mean[0])
        haven = haven._replace(lead=haven.lead.only((haven.lead.x != x).any()))
        return select(wins, haven._replace(x=x, draws=draws), haven)

    def _try_lead(self, haven: Haven, ledger: Ledger) -> tuple[Haven, Ledger]:
        """Draws afresh at the lead for as long as it looks deeper than the haven, or until it is sure."""
        task, noise, lead, held = self._task, haven.noise, haven.lead, haven.draws
        depth, began = jnp.fmax(self._depth(noise.at(held), held.mean), 0), ledger.evaluations
        promises = _outranks(self._single_level(noise, lead), lead.f, self._level(noise, held), held.mean[0])
        is_due = promises & noise.seen & (lead.violation == 0) & (RUN_PER_TRY * (haven.tries + LEAST_DRAWS) <= began)

        def undecided(carry: tuple[Sample, Ledger]) -> Array:
            draws, ledger = carry
            tries = (ledger.evaluations - began).astype(depth.dtype)
            is_open = (self._depth(noise.at(draws), draws.mean) > depth) & (self._level(noise, draws) < SURE)
            return is_due & ((tries < LEAST_DRAWS) | (is_open & (tries < self._final))) & (ledger.remaining > 0)

        def draw(carry: tuple[Sample, Ledger]) -> tuple[Sample, Ledger]:
            points, ledger = task.evaluate(carry[1], jnp.tile(lead.x, (task.traits.workers, 1)))
            return carry[0].add(points), ledger

        draws, ledger = loops.while_loop(undecided, draw, (Sample.none(lead.values), ledger))
        haven = haven._replace(tries=haven.tries + ledger.evaluations - began)
        return select(ledger.evaluations > began, self._offer(haven, lead.x, draws), haven), ledger

    def _level(self, noise: Noise, draws: Sample) -> Array:
        """The depth of the draws' mean over the depth that is needed, up to `SURE`."""
        noise = noise.at(draws)
        level = self._depth(noise, draws.mean) / self._needed(draws.count, noise.freedom)
        return jnp.where(draws.count > 0, jnp.minimum(level, SURE), -jnp.inf)

    def _single_level(self, noise: Noise, points: Points) -> Array:
        return jnp.minimum(self._depth(noise, points.values) / self._needed(1, noise.freedom), SURE)

    def _needed(self, count: Array | int, freedom: Array) -> Array:
        """The depth at which the mean of `count` draws promises that the mean of the final ones will be feasible."""
        student = CONFIDENCE * jnp.exp(2 / jnp.maximum(freedom, 1))  # close to the quantile of Student's t
        return student * jnp.sqrt(1 / count + 1 / self._final)

    def _depth(self, noise: Noise, values: Array) -> Array:
        slacks = self._slacks(values)
        deviations = jnp.broadcast_to(jnp.sqrt(noise.variance), slacks.shape)
        return jnp.where(deviations > 0, slacks / deviations, jnp.where(slacks >= 0, np.inf, -np.inf)).min(axis=-1)

    def _slacks(self, values: Array) -> Array:
        constraints = values[..., 1:]
        floor, ceiling = (jnp.broadcast_to(end, constraints.shape) for end in (self._task.floor, self._task.ceiling))
        return jnp.minimum(ceiling - constraints, constraints - floor)


def _outranks(level: Array, f: Array, other_level: Array, other_f: Array) -> Array:
    """Of two points that are both sure, the one with the lower f is likely to be nearer to the optimum."""
    return (level > other_level) | ((level == other_level) & (f < other_f))
