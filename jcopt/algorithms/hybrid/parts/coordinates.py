"""A global search along each variable alone, for an f that is nearly a sum of terms in one variable each.

Each line is searched by Brent-STEP (Baudiš and Pošík, 2015), all from one base and side by side. One point with every
variable moved shows early whether the changes add up, and if they do not, the search ends there.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.algorithms.hybrid.local_start import LocalStart
from jcopt.algorithms.hybrid.part import Batch, Entry, Findings, Knowledge, Placement, SearchingPart
from jcopt.algorithms.hybrid.pruning import Evidence, Verdict
from jcopt.algorithms.hybrid.regions import near_origin
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.xla.barrier import computed_once
from jcopt.xla.batching.reductions import geometric_mean
from jcopt.xla.control import put, take

MOST_VARIABLES = 200
SLOTS = 128  # points on each line, with the base
PATIENCE = 36  # rounds in which no line has found another basin
NEW_BASIN = 0.01  # of a variable's range, from the last best place
JOINT_EVERY = 4  # rounds
WEIGHT = 0.05  # of that of hops
MOST_INTERACTION = 0.02  # of the sum of the sizes of the changes
AIM = 1e-3  # below the best value on a line, as a share of the typical height above it


class Neighbours(NamedTuple):
    """How far the next point is on one side of each, and its value; inf where there is none."""

    gaps: Array
    values: Array


class Lines(NamedTuple):
    base: Points
    places: Array  # (SLOTS, n), with inf where there is none yet
    values: Array
    left: Neighbours
    right: Neighbours
    count: Array  # type: ignore[assignment]  # of rows; 0 between searches
    gained: Array  # the row at which a line last found a better basin


@dataclasses.dataclass(frozen=True)
class CoordinateSearch(SearchingPart):
    hops: float

    needs_slopes = False
    has_light_steps = True
    placement = Placement.APART

    def applies(self, task: Task) -> bool:
        is_plain = len(task.floor) == 0 and not task.traits.noisy
        return task.traits.may_be_rough and is_plain and 1 < task.n <= MOST_VARIABLES

    def weight(self, task: Task, findings: Findings) -> float:
        return self.hops * WEIGHT

    def entry(self, task: Task) -> Entry:
        """It goes early, since it soon ends where it is of no use."""
        return Entry(usual=0, behind_an_opener=task.n)

    def init(self, task: Task, incumbent: Points) -> Lines:
        blank = jnp.full((SLOTS, task.n), jnp.inf, incumbent.x.dtype)
        none, zero = Neighbours(blank, blank), jnp.int32(0)
        return Lines(base=incumbent, places=blank, values=blank, left=none, right=none, count=zero, gained=zero)

    def ask(self, task: Task, key: Array, state: Lines, known: Knowledge) -> Batch:
        """A point on each line. The first are random, and come with the point that has all their moves.

        The others come with the point that has the best place on every line.
        """
        first = state.count == 0
        base, blank = known.incumbent, self.init(task, known.incumbent)
        places, values = put((blank.places, blank.values), 0, (base.x, jnp.full_like(base.x, base.f)))
        fresh = blank._replace(places=places, values=values, count=jnp.int32(1))
        lines = lax.cond(first, lambda: fresh, lambda: state)
        region = near_origin(task, lines.base.x)
        chosen = jax.vmap(_next_place, (1, 1, 1, 1, 0))(lines.places, lines.values, lines.left, lines.right, task.steps)
        chosen = jnp.where(lines.count == 2, region.lower, jnp.where(lines.count == 3, region.upper, chosen))
        chosen = task.snap(
            jnp.where(first, region.sample(key, 1)[0], jnp.where(jnp.isnan(chosen), lines.base.x, chosen))
        )
        is_new = (lines.places != chosen[None]).all(axis=0)
        joint, is_due = jnp.where(first, chosen, _best_places(lines)), lines.count % JOINT_EVERY == 1
        moved = jnp.where(np.eye(task.n, dtype=bool), chosen[None], lines.base.x[None])
        return Batch(x=jnp.concatenate([moved, joint[None]]), wanted=jnp.append(is_new, is_due), context=lines)

    def tell(self, task: Task, state: Lines, batch: Batch, points: Points, known: Knowledge) -> tuple[Lines, Array]:
        lines, is_new, chosen = batch.context, batch.wanted[:-1], jnp.diagonal(batch.x)
        first = lines.count == 1
        changes = jnp.where(is_new, points.f[:-1] - lines.base.f, 0)
        additive = jnp.abs(points.f[-1] - lines.base.f - changes.sum()) < MOST_INTERACTION * jnp.abs(changes).sum()
        elsewhere = jnp.abs(chosen - _best_places(lines)) > NEW_BASIN * near_origin(task, lines.base.x).extent
        gained = jnp.where((elsewhere & (points.f[:-1] < lines.values.min(axis=0))).any(), lines.count, lines.gained)
        exhausted = (lines.count + 1 >= SLOTS) | ((lines.count > 3) & ~is_new.any())
        over = (first & ~additive) | exhausted | (lines.count - gained >= PATIENCE)
        lines = _with_row(lines, jnp.where(is_new, chosen, jnp.inf), points.f[:-1])
        return lines._replace(count=jnp.where(over, 0, lines.count + 1), gained=gained), over

    def refine_from(self, task: Task, state: Lines, drawn: LocalStart) -> LocalStart:
        x = _best_places(state)
        return drawn._replace(x=x, refine=(x != state.base.x).any())

    def judge(self, evidence: Evidence) -> Verdict:
        return evidence.verdict_in_any_basin


def _best_places(lines: Lines) -> Array:
    best = np.arange(SLOTS)[:, None] == lax.argmin(lines.values, 0, np.int32)[None]
    return jnp.where(best, lines.places, 0).sum(axis=0)


def _next_place(places: Array, values: Array, left: Neighbours, right: Neighbours, step: Array) -> Array:
    """The vertex of a parabola that promises a gain, else the middle of the easiest interval; NaN if none is left."""
    before, after = places - left.gaps, places + right.gaps
    known = jnp.isfinite(values)
    best = values.min()
    aim = best - AIM * geometric_mean(values - best, known & (values > best))

    slopes = (values - left.values) / (places - before), (right.values - values) / (after - places)
    curvature = (slopes[1] - slopes[0]) / (after - before)
    slope = slopes[0] + curvature * (places - before)
    shift = -slope / (2 * curvature)
    brackets = (slopes[0] < 0) & (slopes[1] > 0) & (jnp.abs(shift) > step / 2) & jnp.isfinite(shift)
    promise = computed_once(jnp.where(brackets, values + slope * shift / 2, jnp.inf))

    # The least curvature with which a parabola through an interval's ends would reach the aim.
    width = after - places
    difficulty = (jnp.sqrt(values - aim) + jnp.sqrt(right.values - aim)) / width
    difficulty = computed_once(jnp.where((width > 1.5 * step) & jnp.isfinite(width + difficulty), difficulty, jnp.inf))
    vertex = take(places + shift, lax.argmin(promise, 0, np.int32))
    middle = take(places + width / 2, lax.argmin(difficulty, 0, np.int32))
    return jnp.where(promise.min() < aim, vertex, jnp.where(difficulty.min() < jnp.inf, middle, jnp.nan))


def _with_row(lines: Lines, places: Array, values: Array) -> Lines:
    """With one more point on each line, which may be the nearest to some that are there."""

    def updated(old: Neighbours, side: int) -> Neighbours:
        gaps = side * (places[None] - lines.places)  # positive where the new point lies on that side of an old one
        ahead, behind = jnp.where(gaps > 0, gaps, jnp.inf), jnp.where(gaps < 0, -gaps, jnp.inf)
        is_nearer = (ahead < old.gaps) | ((ahead == old.gaps) & (ahead < jnp.inf) & (values[None] < old.values))
        others = Neighbours(jnp.minimum(ahead, old.gaps), jnp.where(is_nearer, values[None], old.values))
        gap = behind.min(axis=0)
        value = jnp.where((behind == gap[None]) & (behind < jnp.inf), lines.values, jnp.inf).min(axis=0)
        return put(others, lines.count, Neighbours(gap, value))

    left, right = updated(lines.left, -1), updated(lines.right, 1)
    places, values = put((lines.places, lines.values), lines.count, (places, values))
    return lines._replace(places=places, values=values, left=left, right=right)
