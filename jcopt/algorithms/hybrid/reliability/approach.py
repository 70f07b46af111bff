"""From a point that suits the means to the best one near it whose inequalities hold on their share of draws.

1. The survey models each function's mean and noise, and moves to the best point that the models' quantiles allow.
2. The calibration keeps the models' shape, draws at that point alone, and moves it as the quantiles are corrected.
3. Settling takes single draws, until the constraints that have no noise hold exactly.
4. The verification counts fresh draws at the last point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid.reliability import levels, quadratics, survey
from jcopt.algorithms.hybrid.reliability.levels import Level
from jcopt.algorithms.hybrid.reliability.plan import Plan, is_inequality, risks
from jcopt.algorithms.hybrid.reliability.quadratics import values_at
from jcopt.algorithms.hybrid.reliability.subproblem import Choice, Subproblem, best_point
from jcopt.algorithms.hybrid.reliability.survey import Surface, Survey
from jcopt.algorithms.hybrid.reliability.verification import Tally
from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import dot, matvec, norm, positive_or
from jcopt.xla.control import select, take, when_any

SURVEYING, CALIBRATING, SETTLING, VERIFYING = map(np.int32, range(4))
LEAST_CORRECTIONS = 10  # of the calibration, however many workers there are
LEAST_SETTLING = 3
DAMPING, SETTLING_DAMPING = 1e-6, 1e3
SURPRISE_MARGIN, ROUNDING_MARGIN = 0.5, 64  # by which an exact inequality is met
UNSHOWN = 1  # the violation of a point that has had too few draws to tell whether it is reliable


class State(NamedTuple):
    stage: Array
    choice: Choice
    trusted: Array  # the last point at which a draw succeeded
    surveyed: Array  # the point to which the survey has led
    reach: Array  # in radii
    survey: Survey
    surface: Surface
    level: Level  # of each function
    tally: Tally
    ranking_cost: Array  # f before the verification,
    ranking_error: Array  # and how far the errors of the quantiles may have moved it


class Approach:
    def __init__(self, task: Task, plan: Plan) -> None:
        self._task, self._plan, self._risks, self._is_inequality = task, plan, risks(task), is_inequality(task)
        self._size = survey.round_size(task)
        self._passes = -(-task.traits.workers // self._size)  # at a time

    def init(self, point: Points) -> State:
        task, zeros = self._task, jnp.zeros_like(point.values)
        first = survey.first_survey(task, point, self._plan.survey - self._plan.search)
        flat = jnp.zeros((len(quadratics.kinds(task.n)), len(zeros)), zeros.dtype)
        return State(
            stage=jnp.array(SURVEYING),
            choice=Choice(x=point.x, multipliers=zeros[1:], elastic=jnp.array(False)),
            trusted=point.x,
            surveyed=point.x,
            reach=zeros[0] + survey.REACH,
            survey=first,
            surface=Surface(anchor=point.x, radius=first.radius, mean=flat, noise=flat, error=zeros),
            level=Level._make(zeros for _ in Level._fields),
            tally=Tally.none(task, zeros),
            ranking_cost=zeros[0] + jnp.nan,
            ranking_error=zeros[0] + jnp.nan,
        )

    def step(self, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        """One batch of draws."""
        task, surveys = self._task, state.stage == SURVEYING
        left = take(jnp.stack(self._plan[1:]), state.stage) - ledger.evaluations

        def open_round(old: Survey) -> Survey:
            return survey.open_round(task, task.key(ledger), old, state.choice.x, left)

        state = state._replace(survey=when_any(surveys & (state.survey.passes == 0), open_round, state.survey))
        spread = take(state.survey.x, jnp.minimum(state.survey.round, survey.ROUNDS - 1))
        x = jnp.tile(jnp.where(surveys, spread, state.choice.x[None]), (self._passes, 1))
        wanted = jnp.arange(len(x), dtype=np.int32) < jnp.clip(self._batch(state), 1, jnp.maximum(left, 1))
        points, ledger = task.evaluate(ledger, x, wanted)
        points = points._replace(values=jnp.where(wanted[:, None], points.values, jnp.nan))
        return when_any(~ledger.waits, lambda carry: self._learn(points, *carry), (state, ledger))

    def _batch(self, state: State) -> Array:
        most = self._passes * self._size
        correction = jnp.maximum((self._plan.calibration - self._plan.survey) // LEAST_CORRECTIONS, survey.AT_CENTRE)
        sizes = jnp.minimum(state.survey.passes, self._passes) * self._size, correction, np.int32(1), np.int32(most)
        return take(jnp.stack(sizes), state.stage)

    def _learn(self, points: Points, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        stage, left = state.stage, Plan._make(end - ledger.evaluations for end in self._plan)
        state = when_any(stage == SURVEYING, lambda state: self._surveyed(state, points, left), state)
        corrects = (stage == CALIBRATING) | (stage == SETTLING)
        state = when_any(corrects, lambda state: self._corrected(state, points, left), state)
        state = state._replace(tally=select(stage == VERIFYING, state.tally.add(self._task, points), state.tally))

        is_modelled = (stage != SURVEYING) | (state.survey.passes == 0)
        moves = is_modelled & (state.stage != VERIFYING)
        state = when_any(moves, lambda state: self._moved(state, stage == SURVEYING, left), state)
        state = self._ranked(state)
        return state, select(is_modelled, self._estimated(state, ledger), ledger)

    def _surveyed(self, state: State, points: Points, left: Plan) -> State:
        by_pass = jax.tree.map(lambda leaf: leaf.reshape(self._passes, self._size, *leaf.shape[1:]), points)
        drawn = survey.with_draws(state.survey, by_pass)

        def close_round(state: State) -> State:
            succeeded = (take(drawn.draws.count, drawn.round)[: survey.AT_CENTRE] > 0).any()
            whole = jnp.maximum(self._plan.survey - self._plan.search, 1).astype(points.f.dtype)
            progress = 1 - left.survey.astype(whole.dtype) / whole
            closed, surface, level = survey.close_round(self._task, drawn._replace(passes=jnp.int32(0)), progress)
            is_last = (left.survey < self._size) | (closed.round == survey.ROUNDS)
            state = state._replace(stage=jnp.where(is_last, CALIBRATING, SURVEYING), surface=surface, level=level)
            return self._trusting(state._replace(survey=closed), succeeded)

        return when_any((drawn.passes == 0) | (left.survey <= 0), close_round, state._replace(survey=drawn))

    def _corrected(self, state: State, points: Points, left: Plan) -> State:
        task, s, valid = self._task, state.surface.offset(state.choice.x), jnp.isfinite(points.f)
        values, quantiles = points.values.T, self._quantiles(state)
        # A shortfall that is cut off at 0 holds there, wherever its quantile is thought to lie.
        is_beyond = (valid[None] & (values > quantiles[:, None]) & (values != 0)) | (values == jnp.inf)
        residuals = values - values_at(state.surface.mean, s)[:, None]
        relative = jnp.maximum(values_at(state.surface.noise, s), survey.LEAST_RELATIVE)
        level = jax.vmap(levels.corrected, (0, 0, None, 0, 0, 0))(
            state.level, residuals, valid, relative, is_beyond.astype(values.dtype).sum(axis=1), self._risks
        )

        settles, is_exact = state.stage == SETTLING, level.scale == 0
        holds = ((task.violations(take(points, 0)) == 0) | ~is_exact[1:]).all() & valid[0]
        is_near = (left.calibration <= -LEAST_SETTLING) | ~is_exact[1:].any()
        is_over = jnp.where(settles, (holds & is_near) | (left.settling <= 0), left.calibration <= 0)
        state = state._replace(stage=state.stage + is_over, level=select(is_exact | ~settles, level, state.level))
        return self._trusting(state, valid.any())

    def _trusting(self, state: State, succeeded: Array) -> State:
        """Where every draw has failed, the next point is chosen nearer to the last good one."""
        x = jnp.where(succeeded, state.choice.x, state.trusted)
        distance = jnp.abs(state.surface.offset(state.choice.x) - state.surface.offset(x)).max()
        reach = jnp.where(succeeded | (distance == 0), jnp.minimum(2 * state.reach, survey.REACH), distance / 2)
        return state._replace(choice=state.choice._replace(x=x), trusted=x, reach=reach)

    def _moved(self, state: State, surveys: Array, left: Plan) -> State:
        """To the best point of the models. If the run `surveys`, they are new, and else they have been corrected."""
        task, surface, old = self._task, state.surface, state.choice
        settles = state.stage == SETTLING
        start = old._replace(multipliers=jnp.where(old.elastic, 0, old.multipliers))

        # Draws at one point cannot check a slope, so the models are trusted only near the survey's point.
        stiffness = dot(jnp.abs(jnp.append(1, start.multipliers)), surface.error) * ~surveys
        tether = stiffness * quadratics.squared_distance_from(surface.offset(state.surveyed))
        aims = self._aims(state)
        models = jnp.concatenate([aims[:, :1] + tether[:, None], aims[:, 1:]], axis=1)
        damping = jnp.where(settles, SETTLING_DAMPING, DAMPING).astype(old.x.dtype)
        new = best_point(task, Subproblem(surface, models, damping), start, *self._region(state, left))

        def resized(state: State) -> State:
            following = survey.resized(task, state.survey, surface, new.x, new.multipliers)
            return state._replace(survey=following, surveyed=new.x)

        distance = norm(surface.offset(new.x) - surface.offset(old.x))
        return when_any(surveys, resized, state)._replace(
            choice=select(settles, new._replace(multipliers=old.multipliers), new),
            level=levels.moved(state.level, surface.error, distance),
        )

    def _region(self, state: State, left: Plan) -> tuple[Array, Array]:
        """A late step on the grid would leave the calibration too few draws, so only a violation allows one."""
        task, reach = self._task, state.reach * state.surface.radius
        may_step = (left.calibration > (self._plan.calibration - self._plan.survey) // 2) | state.choice.elastic
        whole_steps = jnp.floor(reach / positive_or(task.steps, 1)) * task.steps
        lower, upper = survey.within(task, state.choice.x, jnp.where(task.steps > 0, whole_steps * may_step, reach))
        return task.snap(lower), task.snap(upper)

    def _models(self, state: State, margins: Array | float = 0) -> Array:
        """Of the inequalities' quantiles, and the other functions' means."""
        surface, level = state.surface, state.level
        heights = jnp.where(self._is_inequality, level.scale * (level.tail + margins), 0)
        return _raised(surface.mean + heights[None] * surface.noise, level.shift)

    def _quantiles(self, state: State) -> Array:
        return values_at(self._models(state), state.surface.offset(state.choice.x))

    def _aims(self, state: State) -> Array:
        """The models with their margins, less the tolerances."""
        task, surface, level = self._task, state.surface, state.level
        models = self._models(state, level.margin(self._risks, self._planned_draws(level)))
        sizes = jnp.abs(state.choice.x) / positive_or(surface.radius, 1)
        rounding = jnp.finfo(sizes.dtype).eps * matvec(jnp.abs(models[2 : 2 + task.n]).T, sizes)
        exact = jnp.where(level.scale == 0, SURPRISE_MARGIN * jnp.abs(level.surprise) + ROUNDING_MARGIN * rounding, 0)
        return _raised(models, jnp.where(self._is_inequality, exact - jnp.append(0, task.ceiling), 0))

    def _planned_draws(self, level: Level) -> Array:
        return level.surveyed + (self._plan.calibration - self._plan.survey).astype(level.surveyed.dtype)

    def _ranked(self, state: State) -> State:
        level, prices = state.level, jnp.where(state.choice.elastic, 0, state.choice.multipliers)
        errors = level.scale * level.decay * levels.log_odds_error(self._risks, self._planned_draws(level))
        variance = level.doubt[0] + dot(prices**2, errors[1:] ** 2)
        return state._replace(ranking_cost=self._quantiles(state)[0], ranking_error=jnp.sqrt(variance))

    def _estimated(self, state: State, ledger: Ledger) -> Ledger:
        task, tally, level = self._task, state.tally, state.level
        estimate = task.score(task.snap(state.choice.x), tally.values(task, self._quantiles(state)))
        is_shown = (level.draws[0] + tally.sample.count) * self._risks.min() >= 1
        estimate = estimate._replace(violation=estimate.violation + jnp.where(is_shown, 0, UNSHOWN))
        error = jnp.where(tally.sample.count > 1, tally.sample.standard_error, jnp.sqrt(level.doubt[0]))
        may_hit = ledger.remaining <= 0
        estimated = task.recommend(ledger, estimate, jnp.where(may_hit, error, jnp.nan), jnp.array(False))
        return select(level.surveyed[0] > 0, estimated._replace(error=error), ledger)


def _raised(models: Array, heights: Array) -> Array:
    return jnp.concatenate([models[:1] + heights[None], models[1:]])
