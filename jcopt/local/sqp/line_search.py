"""The SQP's line search: Armijo's rule on an l1 merit function, along an arc made by second-order corrections."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import largest, matvec
from jcopt.local.sqp import corrections
from jcopt.local.sqp.subproblem import Linearisation, Plan
from jcopt.xla.barrier import computed_once
from jcopt.xla.batching.flattening import resumable_loop
from jcopt.xla.control import select, take

SUFFICIENT_DECREASE = 0.1
SHRINKING = (0.25, 0.5)
LANDING = 1000
MOST_TRIALS = 14
MOST_KEPT_TRIALS = 40  # where constraints must be kept, since those outside make no call of f
USUAL_TRIALS = 3
FAN = (1, 0.5, 2, 0.2, 1.4, 0.7, 0.05, 4)  # lengths tried together, where there are workers for them
CURVATURE_SPAN = 0.03  # over shorter distances a kink or a jump would pass for a huge curvature


class Outcome(NamedTuple):
    point: Points
    step: Array  # in the QP's coordinates
    length: Array
    rise: Array  # of the merit function; inf if no trial was acceptable


class Corrected(NamedTuple):
    """How many corrections have been made."""

    here: Array  # at the present length
    in_all: Array

    def after(self, corrects: Array) -> "Corrected":
        return Corrected(here=jnp.where(corrects, self.here + 1, 0), in_all=self.in_all + corrects)


class Search(NamedTuple):
    best: Outcome
    rejected: Points  # the last trial that was not acceptable
    curvature: Array  # a rough size of f's second derivative
    length: Array
    second_order: Array
    last_rise: Array
    trials: Array
    corrected: Corrected | None  # only where steps of any length are corrected
    done: Array


def line_search(
    task: Task, ledger: Ledger, model: Linearisation, factor: Array, plan: Plan, skip: Array
) -> tuple[Search, Ledger]:
    start, merit, decrease, qp = model.point, plan.merit, plan.decrease, plan.qp
    reach = computed_once(largest(plan.direction))

    fan = np.array(FAN[: task.traits.workers])
    most_trials = MOST_KEPT_TRIALS if task.traits.guarded else MOST_TRIALS
    corrects_any_step = len(task.floor) > 0 and not task.traits.differentiable

    def place(s: Search, length: Array) -> tuple[Array, Array]:
        step = computed_once(length * qp.y + length**2 * s.second_order)
        x = start.x + model.scales * matvec(factor, step)
        # A step onto a bound must land on it: a rounding error away, a slope that is infinite there is merely huge.
        slack = LANDING * jnp.finfo(x.dtype).eps * model.scales * length * reach
        return step, jnp.where(x <= task.lower + slack, task.lower, jnp.where(x >= task.upper - slack, task.upper, x))

    def keep(best: Outcome, tried: Outcome) -> tuple[Array, Outcome]:
        enough = tried.rise <= plan.noise - SUFFICIENT_DECREASE * jnp.minimum(tried.length, 1) * decrease
        acceptable = enough & (tried.rise < best.rise)
        return acceptable, select(acceptable, tried, best)

    def try_one(s: Search, ledger: Ledger) -> tuple[Outcome, Array, Outcome, Ledger]:
        step, x = place(s, s.length)
        point, ledger = task.evaluate(ledger, x)
        tried = Outcome(point=point, step=step, length=s.length, rise=computed_once(merit.rise(start, point)))
        return tried, *keep(s.best, tried), ledger

    def try_several(s: Search, ledger: Ledger) -> tuple[Outcome, Array, Outcome, Ledger]:
        lengths = s.length * fan.astype(s.length.dtype)
        steps, x = jax.vmap(functools.partial(place, s))(lengths)
        inside = ((task.lower[None] < x) & (x < task.upper[None]) | (x == x[:1])).all(axis=1)
        points, ledger = task.evaluate(
            ledger, x, ((lengths <= 1) | inside) & ((np.arange(len(fan)) < _first_fan(task)) | (s.trials > 0))
        )
        tried = Outcome(
            point=points, step=steps, length=lengths, rise=jax.vmap(functools.partial(merit.rise, start))(points)
        )
        acceptable, candidates = jax.vmap(functools.partial(keep, s.best))(tried)
        return take(tried, 0), acceptable[0], take(candidates, jnp.argmin(candidates.rise)), ledger

    def trial(carry: tuple[Search, Ledger]) -> tuple[Search, Ledger]:
        s, ledger = carry
        (point, _, _, rise), acceptable, best, ledger = (try_one if len(fan) == 1 else try_several)(s, ledger)
        found = best.rise < jnp.inf
        tried = corrections.Trial(
            start=start,
            point=point,
            length=s.length,
            second_order=s.second_order,
            rise=rise,
            improving=rise < s.last_rise,
            found=found,
        )
        second_order, corrects = _bend(task, plan, tried, s)

        vertex = s.length * decrease / (2 * (rise + s.length * decrease))  # of the parabola through what is known
        length = jnp.where(
            corrects,
            s.length,
            float(fan[: _first_fan(task)].min()) * s.length * jnp.clip(jnp.where(vertex > 0, vertex, 0), *SHRINKING),
        )
        lengths = s.trials if s.corrected is None else s.trials - s.corrected.in_all
        hopeless = (lengths * len(fan) >= most_trials) | (length * decrease < plan.noise) | (ledger.remaining <= 0)
        distance = s.length * reach
        curvature = jnp.abs(point.f - start.f) / jnp.maximum(distance, CURVATURE_SPAN) ** 2
        telling = jnp.isfinite(curvature) & ((s.trials == 0) | (distance > CURVATURE_SPAN))
        curvature = jnp.where(telling, curvature, s.curvature)
        rejected = select(acceptable, s.rejected, point)
        return Search(
            best=best,
            rejected=rejected,
            curvature=curvature,
            length=length,
            second_order=second_order,
            last_rise=rise,
            trials=s.trials + 1,
            corrected=s.corrected and s.corrected.after(corrects),
            done=(found & ~corrects) | hopeless,
        ), ledger

    zero, nowhere = jnp.zeros_like(start.f), jnp.zeros_like(qp.y)
    nothing = Outcome(point=start, step=nowhere, length=zero, rise=zero + jnp.inf)
    search = Search(
        best=nothing,
        rejected=start,
        curvature=zero,
        length=zero + 1,
        second_order=nowhere,
        last_rise=zero + jnp.inf,
        trials=jnp.int32(0),
        corrected=Corrected(here=jnp.int32(0), in_all=jnp.int32(0)) if corrects_any_step else None,
        done=skip,
    )
    return resumable_loop(lambda carry: ~carry[0].done, trial, (search, ledger), USUAL_TRIALS)


def _bend(task: Task, plan: Plan, trial: corrections.Trial, s: Search) -> corrections.Bend:
    if s.corrected is None:
        return corrections.of_whole_step(plan, trial, s.trials)
    usual = corrections.of_any_step(plan, trial, s.corrected.here)
    if not task.traits.guarded:
        return usual
    withheld = jnp.isinf(trial.point.f) & ~trial.found
    return select(withheld, corrections.inward(plan, trial, s.corrected.here), usual)


def _first_fan(task: Task) -> int:
    """How many lengths go with the first step, which is usually accepted. In later rounds every worker gets one.

    They add about half to an iteration's cost, or more if its differences leave workers idle.
    """
    return max(task.n // 2 + 1, task.traits.workers - task.n)
