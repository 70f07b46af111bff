"""Rounds of draws around a moving centre, from which the mean and the noise of every function are modelled.

The region is kept as wide as the models allow, since slopes drown in noise in a narrow one. A few draws at the centre
itself tell that noise from the models' own error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid.estimates import Sample
from jcopt.algorithms.hybrid.regions import near_origin, origin
from jcopt.algorithms.hybrid.reliability import quadratics
from jcopt.algorithms.hybrid.reliability.levels import Level, first_level
from jcopt.algorithms.hybrid.reliability.plan import is_inequality, risks
from jcopt.algorithms.hybrid.reliability.quadratics import Design, regress
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import dot, matvec, norm, positive_or, vecmat
from jcopt.primitives import random
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, take

ROUNDS, AT_CENTRE, SPARE = 32, 3, 3  # a round has so many points at the centre, and one a variable and some spare
WIDEST_START, ROUNDS_A_FOLD = 0.25, 14  # of the box; a survey with so many more rounds starts e times as narrow
ROOM, LEAST_ZOOM = 20, 1e-3
WIDEST, LEAST_STEPS = 0.25, 0.75  # of the box; and of a variable's step
REACH = 1.5  # of the centre's move, in radii
OUTLYING, OUTLYING_MEAN = 3, 20  # mean errors. A rare, large value belongs to a mean, but does not move a quantile
LEAST_RELATIVE = 0.3  # of the noise at a point, to that at the centre
FIRST_CAUTION, LAST_CAUTION = 2, 6  # standard errors by which a model is raised at one radius
MEMORY = 0.7  # of running means, from round to round
MOST_MISFIT, CHANGE_SHARE = 1.3, 0.12  # the error that a model may have: times the noise, and of what a move changes
BALANCE, LEAST_BEND = 0.4, 0.5  # the power by which bends even out the radii; and in errors
IN_SIGHT, LEAST_SLOPE = 4, 1.2  # times the size of the noise
SURFACING = 1.8  # the growth of the radii while a limit in sight has less slope than that
CLEAR = 0.4  # the share of a positive variable that one round or move leaves of it
REMAINDER = 0.5  # the variance of a model's own error at one radius, over that of the noise
SHRINK, GROW = 0.6, 1.5  # the most that a radius usually changes in a round


class Surface(NamedTuple):
    """Models with a column for each function, of the offset from `anchor` in radii."""

    anchor: Array
    radius: Array
    mean: Array
    noise: Array  # relative to that at the anchor
    error: Array  # the mean size of a draw's residual

    def offset(self, x: Array) -> Array:
        return (x - self.anchor) / positive_or(self.radius, 1)


class Survey(NamedTuple):
    x: Array  # (rounds, points, n)
    draws: Sample  # at each of those
    round: Array
    passes: Array  # how often the round's points have still to be drawn; 0 between rounds
    radius: Array
    last_move: Array  # in radii
    scatter: Array  # the mean size of each function's noise, at the last few centres
    importance: Array  # each one's share in the error of the Lagrangian


def round_size(task: Task) -> int:
    return AT_CENTRE + task.n + SPARE


def first_survey(task: Task, point: Points, evaluations: Array) -> Survey:
    """Around `point`, for so many `evaluations`."""
    shape, zeros = (ROUNDS, round_size(task)), jnp.zeros_like(point.values)
    rounds = jnp.minimum(evaluations // round_size(task), ROUNDS).astype(point.x.dtype)
    extent = near_origin(task, point.x).extent
    # A point that is tiny beside its box in every variable shows the problem's own scale.
    size = (jnp.abs(point.x - origin(task)) / positive_or(extent, 1)).max()
    extent *= jnp.clip(ROOM * positive_or(size, 1), LEAST_ZOOM, 1)
    return Survey(
        x=jnp.zeros((*shape, task.n), point.x.dtype),
        draws=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape), Sample.none(zeros)),
        round=jnp.int32(0),
        passes=jnp.int32(0),
        radius=_allowed(task, point.x, WIDEST_START * jnp.exp(-rounds / ROUNDS_A_FOLD) * extent),
        last_move=jnp.zeros_like(point.x),
        scatter=zeros,
        importance=zeros,
    )


def open_round(task: Task, key: Array, survey: Survey, centre: Array, left: Array) -> Survey:
    """Later rounds get more of the evaluations that are `left`, since they are nearer to the answer."""
    size, number = round_size(task), survey.round
    lower, upper = within(task, centre, survey.radius)
    uniform = random.uniform(key, (size - AT_CENTRE, task.n))
    outward = uniform**2 * (3 - 2 * uniform)  # points near the faces tell more of a slope
    spread = lower[None] + (upper - lower)[None] * outward
    x = task.snap(jnp.concatenate([jnp.tile(centre, (AT_CENTRE, 1)), spread]))
    later = (ROUNDS - number) * (ROUNDS + number + 1) // 2  # the sum of the numbers of the rounds to come
    passes = (left // size).astype(np.float32) * (number + 1).astype(np.float32) / later.astype(np.float32)
    return survey._replace(x=put(survey.x, number, x), passes=jnp.maximum(passes.astype(np.int32), 1))


def with_draws(survey: Survey, points: Points) -> Survey:
    """`points` has the axes (passes, points of the round)."""
    draws = jax.vmap(Sample.add, (0, 1))(take(survey.draws, survey.round), points)
    draws = draws._replace(first=jnp.where(draws.count[:, None] > 0, draws.first, 0))  # not a failure's NaN
    passes = jnp.maximum(survey.passes - len(points.f), 0)
    return survey._replace(draws=put(survey.draws, survey.round, draws), passes=passes)


def close_round(task: Task, survey: Survey, progress: Array) -> tuple[Survey, Surface, Level]:
    """The models about the round's centre, when this share of the survey is over."""
    draws, anchor = survey.draws, take(survey.x, survey.round)[0]
    survey = survey._replace(round=survey.round + 1, scatter=_with_scatter_at_centre(survey))
    used = draws.count > 0
    offsets = jnp.where(used[..., None], (survey.x - anchor[None, None]) / positive_or(survey.radius, 1)[None, None], 0)
    nearness = jnp.where(used, 1 / (1 + REMAINDER * (offsets**6).mean(axis=-1)), 0)
    design = Design.of(computed_once(offsets), computed_once(nearness), draws.count, survey.round)
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws._replace(count=_at_least_one(draws)))
    outlying = jnp.where(is_inequality(task), OUTLYING, OUTLYING_MEAN).astype(anchor.dtype)
    variances = jax.vmap(lambda row: row.scatter / row.count)(rows)
    columns = jax.vmap(lambda row: row.mean)(rows).T, variances.T, rows.first.T, outlying, survey.scatter, risks(task)
    mean, noise, error, level = loops.map(lambda column: _model(design, task.n, *column), columns)

    # Where the data say little, a step then stays short, and a late one does not undo what many rounds have found.
    doubt = error / jnp.sqrt(positive_or(dot(design.nearness, design.counts), 1))
    caution = (FIRST_CAUTION + (LAST_CAUTION - FIRST_CAUTION) * progress**2) * doubt
    mean += jnp.where(quadratics.kinds(task.n)[None] == quadratics.ROUND, caution[:, None], 0)
    return survey, Surface(anchor=anchor, radius=survey.radius, mean=mean.T, noise=noise.T, error=error), level


def resized(task: Task, survey: Survey, surface: Surface, x: Array, multipliers: Array) -> Survey:
    """With the radii for a round about `x`, to which the models have led.

    They aim at an error that is a little more than the noise, or small beside what the move has changed.
    """
    prices, move = jnp.abs(jnp.append(1, multipliers)), surface.offset(x)
    error = positive_or(dot(prices, surface.error), float(jnp.finfo(x.dtype).tiny))
    importance = MEMORY * survey.importance + prices * surface.error / error
    per_error = importance / positive_or(importance.sum(), 1) / positive_or(surface.error, 1)
    noise = dot(per_error, jnp.minimum(survey.scatter, 2 * surface.error))
    change = dot(prices, jnp.abs(quadratics.values_at(surface.mean, move) - surface.mean[0])) / error
    factor = jnp.clip(MOST_MISFIT * noise + CHANGE_SHARE * change, SHRINK, GROW)

    # The variables along which the functions bend most are the likeliest cause of an error that is not noise.
    bends = LEAST_BEND + matvec(jnp.abs(quadratics.bends(surface.mean, task.n)), per_error)
    balance = (bends.mean() / bends) ** (BALANCE * jnp.clip(1 - noise, 0, 0.5))
    factor = jnp.clip(factor * balance, SHRINK, GROW)

    # A limit that is in sight has to rise above its own noise, though it may have no price yet.
    slopes = norm(surface.mean[1:].T)
    is_drowned = (surface.mean[0] > -IN_SIGHT * survey.scatter) & (slopes < LEAST_SLOPE * survey.scatter)
    factor = jnp.where((is_drowned & is_inequality(task)).any(), SURFACING, factor)

    travels = (jnp.abs(move) > 0.9 * REACH) & (move * survey.last_move > REACH)
    radius = _allowed(task, x, jnp.where(travels, jnp.maximum(GROW, factor), factor) * survey.radius)
    return survey._replace(radius=radius, last_move=move, importance=importance)


def within(task: Task, x: Array, reach: Array) -> tuple[Array, Array]:
    """The box about `x`. It keeps a positive variable clear of 0, where functions often blow up."""
    clear = jnp.where(task.lower > 0, jnp.minimum(x * CLEAR, x - task.steps), -jnp.inf)
    return jnp.maximum(jnp.maximum(x - reach, clear), task.lower), jnp.minimum(x + reach, task.upper)


def _allowed(task: Task, x: Array, radius: Array) -> Array:
    least = jnp.maximum(LEAST_STEPS * task.steps, jnp.finfo(x.dtype).eps ** 0.6 * jnp.abs(x))
    return jnp.maximum(jnp.minimum(radius, WIDEST * near_origin(task, x).extent), least) * (task.upper > task.lower)


def _at_least_one(draws: Sample) -> Array:
    return jnp.maximum(draws.count, 1)


def _with_scatter_at_centre(survey: Survey) -> Array:
    """From the gaps between its draws, which are about the root of 2 times the noise's size."""
    rows = jax.tree.map(lambda leaf: leaf[:AT_CENTRE], take(survey.draws, survey.round))
    means = jax.vmap(lambda row: row.mean)(rows._replace(count=_at_least_one(rows)))
    counts = jnp.minimum(rows.count, jnp.roll(rows.count, 1))
    gaps = jnp.abs(means - jnp.roll(means, 1, axis=0))
    scatter = vecmat(jnp.sqrt(counts / 2), gaps) / positive_or((counts > 0).astype(gaps.dtype).sum(), 1)
    weight = jnp.maximum(1 - MEMORY, 1 / (1 + survey.round.astype(gaps.dtype))) * (counts > 0).any()
    return survey.scatter + weight * (scatter - survey.scatter)


def _model(
    design: Design, n: int, means: Array, variances: Array, firsts: Array, outlying: Array, scatter: Array, risk: Array
) -> tuple[Array, Array, Array, Level]:
    """One function's part of a `Surface`, and its level."""

    def fit_and_sizes(values: Array, outlying: Array) -> tuple[Array, quadratics.Fit]:
        fit = regress(design, values, outlying, n)
        sizes = jnp.sqrt(variances + (fit.inflation * (values - fit.fitted)) ** 2)
        return sizes / (1 - 0.2 / jnp.maximum(design.counts, 1)), fit  # the size of few draws falls short by so much

    _, fits = loops.scan(fit_and_sizes, means, jnp.stack([outlying, jnp.full_like(outlying, OUTLYING)]))
    mean, noise = take(fits, 0), take(fits, 1)
    at_anchor = jnp.maximum(noise.coefficients[0], LEAST_RELATIVE * design.mean(noise.fitted))
    is_constant = quadratics.kinds(n) == quadratics.CONSTANT
    relative = jnp.maximum(noise.fitted / positive_or(at_anchor, 1), LEAST_RELATIVE)
    inflation = 1 + (mean.inflation - 1) / jnp.maximum(design.counts, 1)
    level = first_level(inflation * (firsts - mean.fitted) / relative, design.nearness, mean.error, scatter > 0, risk)
    return (
        mean.coefficients,
        jnp.where(is_constant, 1, noise.coefficients / positive_or(at_anchor, 1)),
        mean.error,
        level,
    )
