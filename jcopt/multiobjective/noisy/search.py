"""The search for a front under noise.

A child is on trial, and is drawn again until a member dominates it or it has enough draws to become one.
That number grows through the run. Members are drawn again too, so that luck does not last. Then the front is fixed,
and the rest of the budget gives its values. No choice of an objective rests on those draws, so they are unbiased.
"""

import functools
import operator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid.reliability.approach import UNSHOWN
from jcopt.algorithms.hybrid.reliability.verification import Tally
from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.multiobjective.archive import admit, best_of, raw
from jcopt.multiobjective.calibration import Calibration, calibrated, uncalibrated
from jcopt.multiobjective.designs import AllOutputs, Designs, known_designs, no_designs
from jcopt.multiobjective.evolution import POPULATION, first_sample, offspring, survivors
from jcopt.multiobjective.lessons import no_lessons
from jcopt.multiobjective.noisy.equalities import Secants, mended, no_secants
from jcopt.multiobjective.noisy.estimates import (
    Estimates,
    Tails,
    deviations_of,
    no_draws,
    objectives_in,
    refuted,
    with_draws,
)
from jcopt.multiobjective.noisy.plan import Plan, plan_for
from jcopt.multiobjective.repair import repaired
from jcopt.multiobjective.scaling import objective_scales
from jcopt.primitives import random
from jcopt.primitives.ordering import least
from jcopt.ranking.epsilon import tolerated_violation
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import concatenate, select, take, when_any

TRIALS = 30  # of a batch; the rest of it are members
HOPE = 0.5  # standard errors, by which a trial may lack its margin
SURE = 3.0  # and by which it must exceed that, if it is to enter early
PRECISION = 1e-3  # of the objectives' scales: a point with so small an error needs no more draws
TIED, TRADE = 2.0, 0.1  # a deficit within so many errors, and this share of a lead elsewhere, is a tie
GROWTH = 2  # the power of the progress with which the draws that are needed grow
T = TypeVar("T")


class State(NamedTuple):
    trials: Designs  # a slot that is not valid is free
    population: Designs
    members: Designs
    tails: Tails | None
    secants: Secants | None
    calibration: Calibration
    final: Tally  # the members' fresh draws
    report: dict[str, Array]


def begin(task: Task, size: int) -> State:
    trials, population, members = (_blank(task, count) for count in (TRIALS, POPULATION, size))
    if task.known is not None:
        known = _known(task)
        population = survivors(known, jnp.ones_like(known.objectives[0]), jnp.zeros((), known.x.dtype), POPULATION)
        members = admit(raw(members), raw(known), room=plan_for(task, size).room).designs
    return State(
        trials=trials,
        population=population,
        members=members,
        tails=Tails.first(task),
        secants=no_secants(task, TRIALS),
        calibration=uncalibrated(task),
        final=no_draws(task, size),
        report=_report(task, members, _draws_of(members)),
    )


def advance(task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
    """One batch of draws."""
    plan, began = plan_for(task, len(state.members.x)), ledger.evaluations
    child_key, redraw_key = random.split(key)
    progress = jnp.minimum((began - plan.start) / (plan.search_end - plan.start), 1).astype(task.lower.dtype)
    scales = computed_once(objective_scales(task, state.members, state.population, state.calibration.spreads))
    is_late, slots = began >= plan.search_end, jnp.arange(POPULATION, dtype=np.int32)
    is_final = is_late & state.members.valid.any()

    children = _children(task, child_key, state, scales, progress)
    state = state._replace(trials=select(state.trials.valid, state.trials, _untried(task, children)))
    in_turn = (began + slots) % jnp.maximum(state.members.valid.sum(dtype=np.int32), 1)
    x = select(is_final, take(state.members.x, in_turn), jnp.vstack([state.trials.x, _redrawn(redraw_key, state)]))
    points, ledger = AllOutputs(task).evaluate(ledger, x, is_late | (began + slots < plan.search_end))

    def search(carry: tuple[State, Ledger]) -> tuple[State, Ledger]:
        return _searched(task, plan, *carry, points, scales, progress)

    state, ledger = when_any(~is_final, search, (state, ledger))
    owned = is_final & (in_turn[None] == jnp.arange(len(state.members.x))[:, None])
    final = when_any(is_final, lambda final: with_draws(task, final, points, owned), state.final)
    draws = select(is_final & (ledger.remaining <= 0) & ~ledger.waits, final, _draws_of(state.members))
    return state._replace(final=final, report=_report(task, state.members, draws)), ledger


def _children(task: Task, key: Array, state: State, scales: Array, progress: Array) -> Array:
    brood_key, sample_key, repair_key = random.split(key, 3)
    brood = offspring(task, brood_key, state.population, state.members, scales, progress, no_lessons(task.lower))
    x, parents = brood.x[:TRIALS], brood.parents.x[:TRIALS]
    if state.calibration.linear is not None:
        x = repaired(task, repair_key, state.calibration.linear, x, parents, scales)
    return task.snap(jnp.where(state.population.valid.any(), x, first_sample(task, sample_key, TRIALS)))


def _redrawn(key: Array, state: State) -> Array:
    """Members with few draws are the likeliest. Until there is one, the population stands in."""
    pool = concatenate(state.members, state.population.only(~state.members.feasible.any()))
    weights = jnp.where(pool.valid, 1 / _draws_of(pool).sample.count ** 2, 0)
    x = take(pool.x, random.roulette(key, weights, POPULATION - TRIALS))
    return select(pool.valid.any(), x, state.trials.x[: len(x)])


def _searched(
    task: Task, plan: Plan, state: State, ledger: Ledger, points: Points, scales: Array, progress: Array
) -> tuple[State, Ledger]:
    """After the draws `points`, which count for every design that lies where they were made."""
    pool = concatenate(state.trials._replace(x=points.x[:TRIALS]), state.population, state.members)  # one may be x0
    in_use = (jnp.arange(len(pool.x)) < TRIALS) | pool.valid
    owned = _coincide(pool.x, in_use, points.x)
    estimates, tails = _estimated(task, pool, in_use, state.tails, points, owned, scales)
    trials, population, members = _parts(estimates.judged(task, plan).only(in_use))
    on_trial, _, of_members = _parts(estimates)
    errors = [objectives_in(task, each.errors) for each in (of_members, on_trial)]

    among_trials, in_population, in_members = _parts(owned[:, :TRIALS])
    is_new = ~in_members.any(axis=0) & ~jnp.triu(among_trials, 1).any(axis=0)
    is_mature = _is_mature(task, plan, on_trial, scales, progress)
    is_hopeless = _is_outdone(trials, errors[1], members, errors[0], scales)
    is_hopeless |= on_trial.judged(task, plan, HOPE).violation > least(members.violation)
    ends = is_mature | is_hopeless | ~is_new | ~jnp.isfinite(points.f[:TRIALS])
    following, secants = trials.only(~ends), state.secants
    if secants is not None:
        secants, moves, x = mended(task, secants, on_trial)
        following, ends = select(moves, _untried(task, x), following), ends & ~moves

    offered = concatenate(members, trials.only(is_new & ends & is_mature))
    doubts = jnp.concatenate(errors)
    stays = computed_once(offered.feasible & ~_is_outdone(offered, doubts, offered, doubts, scales))
    is_first = ledger.evaluations <= plan.start + POPULATION
    calibration, ledger = calibrated(task, state.calibration, ledger, population, trials, is_first)
    rivals = concatenate(population, trials.only(is_new & ends & ~in_population.any(axis=0)))
    return state._replace(
        trials=following,
        population=survivors(rivals, scales, tolerated_violation(calibration.first_level, progress), POPULATION),
        members=best_of(raw(offered), stays, len(members.x), plan.room).designs,
        tails=tails,
        secants=secants,
        calibration=calibration,
    ), ledger


def _estimated(
    task: Task, pool: Designs, in_use: Array, tails: Tails | None, points: Points, owned: Array, scales: Array
) -> tuple[Estimates, Tails | None]:
    draws = with_draws(task, _draws_of(pool), points, owned)
    deviations = deviations_of(task, draws, in_use, scales)
    if tails is not None:
        before = Estimates.of(task, pool.x, _draws_of(pool), deviations, tails)
        tails = tails.corrected(task, _parts(before)[-1], points, _parts(owned)[-1])
    return Estimates.of(task, pool.x, draws, deviations, tails), tails


def _is_mature(task: Task, plan: Plan, trials: Estimates, scales: Array, progress: Array) -> Array:
    """Whether each has had the draws that are needed by now, or so many that more would change nothing."""
    has_enough = trials.draws.sample.count >= jnp.round(1 + (plan.mature - 1) * progress**GROWTH)
    if task.reliability is not None:  # a few draws say nothing of a rare breach
        return has_enough
    is_precise = (objectives_in(task, trials.errors) <= PRECISION * scales[None]).all(axis=1)
    return has_enough | (is_precise & trials.judged(task, plan, hope=-SURE).feasible)


def _is_outdone(designs: Designs, errors: Array, rivals: Designs, their_errors: Array, scales: Array) -> Array:
    """Whether a feasible rival dominates each even with its standard errors against it, so not by mere luck.

    Noise breaks ties, so a rival that is far ahead in one objective may be behind in another by a few errors.
    """
    objectives = range(len(scales))
    theirs = computed_once(rivals.objectives + their_errors)
    leads = [(designs.objectives[None, :, k] - theirs[:, None, k]) / scales[k] for k in objectives]
    doubts = [TIED * (errors[None, :, k] + their_errors[:, None, k]) / scales[k] for k in objectives]
    greatest = functools.reduce(jnp.maximum, leads)
    dominates = rivals.feasible[:, None] & (greatest > 0)
    for lead, doubt in zip(leads, doubts, strict=True):
        dominates &= -lead <= jnp.minimum(doubt, TRADE * greatest)
    return dominates.any(axis=0)


def _report(task: Task, members: Designs, draws: Tally) -> dict[str, Array]:
    """The rows with a finite violation are the members, or else the least violating point."""
    estimates = jnp.hstack([members.objectives.sum(axis=1, keepdims=True), members.constraints, members.objectives])
    values, count = refuted(task, draws, estimates), draws.sample.count
    own = values[:, : 1 + len(task.floor)]
    violation = task.score(members.x, own).violation
    scatter = objectives_in(task, jax.vmap(lambda sample: sample.scatter)(draws.sample))
    report = {
        "x": members.x,
        "objectives": objectives_in(task, values),
        "constraints": own[:, 1:],
        "converged": jnp.zeros(len(count), bool),
        "standard_error": jnp.sqrt(scatter / (count * (count - 1))[:, None]),
    }
    if task.reliability is not None:
        report |= {"reliability": draws.share, "reliability_error": draws.error}
        is_shown = (count + 0.5) * (1 - task.reliability.max()) >= 1
        violation += jnp.where(is_shown, 0, UNSHOWN)
    return report | {"violation": jnp.where(members.valid & (count > 0), violation, jnp.inf)}


def _known(task: Task) -> Designs:
    """Each as one draw, and no point twice."""
    assert task.known is not None
    designs = known_designs(task)
    points = task.score(task.known.x, task.known.values).only(designs.valid)
    points = points._replace(values=jnp.hstack([points.values, task.known.components]))
    same = _coincide(designs.x, designs.valid, designs.x)
    draws = with_draws(task, no_draws(task, len(same)), points, same)
    return designs._replace(draws=draws).only(~jnp.triu(same, 1).any(axis=0))


def _coincide(x: Array, valid: Array, others: Array) -> Array:
    return computed_once((x[:, None] == others[None]).all(axis=2) & valid[:, None])


def _blank(task: Task, count: int) -> Designs:
    return no_designs(task, count)._replace(draws=no_draws(task, count))


def _untried(task: Task, x: Array) -> Designs:
    return _blank(task, len(x))._replace(x=x, violation=jnp.zeros_like(x[:, 0]))


def _draws_of(designs: Designs) -> Tally:
    assert designs.draws is not None
    return designs.draws


def _parts(pool: T) -> list[T]:
    """The rows of the trials, the population and the members."""
    parts = slice(TRIALS), slice(TRIALS, TRIALS + POPULATION), slice(TRIALS + POPULATION, None)
    return [jax.tree.map(operator.itemgetter(rows), pool) for rows in parts]
