"""The refiner of `Problem.from_residuals`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local import noise
from jcopt.local.derivatives import adapts_to_noise, is_automatic, variable_scales
from jcopt.local.least_squares.linearisation import Differencing, Linearisation, is_entangled, linearise, reduction
from jcopt.local.least_squares.secant import Secant, updated_matrix
from jcopt.local.least_squares.trials import Search, search_step, step_to
from jcopt.local.linear import dot, largest, matvec, norm, positive_or, vecmat
from jcopt.local.refiner import FIRST_REACH, RUNNING, Progress, first_progress, first_status, kkt_error, satisfies
from jcopt.local.stepping_inside import Slopes
from jcopt.primitives.configuration import configuration
from jcopt.status import Status
from jcopt.xla.control import select

FIRST_RADIUS = 0.25  # of the reach: short first steps keep like terms of a model from changing places
SLOW = 0.2  # Gauss-Newton needs no help while each step takes more than this share off f
CRAWL, MOST_CRAWLS = 1e-3, 5  # a step that repairs less than this share of the violation, and how many may follow
MOST_RESETS = 2


class State(NamedTuple):
    progress: Progress
    first_f: Array
    first_radius: Array
    scales: Array  # the largest so far, so that a variable on its way to zero is not slowed
    radius: Array
    penalty: Array
    secant: Secant
    age: Array  # iterations since the model was reset
    crawls: Array
    resets: Array
    entangled: Array  # then differences take long steps
    noise_level: noise.NoiseLevel | None  # only for differences of functions that may be noisy
    slopes: Slopes | None


@configuration
class GaussNewton:
    """A trust-region Gauss-Newton method for all three norms, with constraints. Its settings are those of `SQP`."""

    derivatives: str = "auto"
    max_iterations: int = 500
    tolerance: float = 1e-6
    differentiated_outputs: int = 1

    def begin(self, task: Task, point: Points, reach: Array | float = FIRST_REACH) -> State:
        vector, zero, count = jnp.zeros_like(point.x), jnp.zeros_like(point.f), jnp.int32(0)
        scales, squares = variable_scales(task, point.x), task.function.combination == "squares"
        return State(
            progress=first_progress(point),
            first_f=point.f,
            first_radius=zero + FIRST_RADIUS * reach,
            scales=scales,
            radius=zero + FIRST_RADIUS * reach,
            penalty=zero,
            secant=Secant(
                matrix=jnp.zeros((task.n, task.n), zero.dtype),
                units=scales,
                step=vector,
                weights=None if squares else jnp.zeros(task.function.n_components, zero.dtype),
                multipliers=jnp.zeros_like(point.values[1:]),
                gradient=vector,
                trusted=count > 0,
            ),
            age=count,
            crawls=count,
            resets=count,
            entangled=count > 0,
            noise_level=noise.unmeasured(point) if adapts_to_noise(task, self.derivatives) else None,
            slopes=Slopes.unknown(task),
        )

    def improve(self, task: Task, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        """One iteration: linearise, learn from the last step, find the next, and judge the outcome."""
        point, affordable, first = state.progress.point, ledger.remaining > task.n, state.age == 0
        scales = jnp.maximum(state.scales, variable_scales(task, point.x))
        differencing = Differencing(
            self.derivatives, state.secant.units, state.resets > 0, state.entangled, state.noise_level
        )
        model, ledger = linearise(task, ledger, point, scales, differencing)
        matrix = jnp.where(first, 0, updated_matrix(state.secant, model))
        used = jnp.where(state.secant.trusted, matrix, 0)
        search, ledger = search_step(task, ledger, model, used, state.radius, state.penalty, first)

        plan, feasible = search.plan, satisfies(task, point)
        following = select(search.accepted & affordable, search.trial.point, point)
        crawled = (
            ~feasible & (plan.repair < CRAWL * model.violation(model.constraints)) & (search.radius <= state.radius)
        )
        crawls = jnp.where(crawled, state.crawls + 1, 0)
        stuck = search.exhausted | ~search.accepted | _has_vanished(state, model, search)
        residual, stationary = self._stationarity(task, state, model, search)
        entangled = state.entangled
        if not is_automatic(task, self.derivatives):
            entangled = is_entangled(model)
            stationary &= state.entangled | ~entangled  # the usual steps lose the slope along such a valley in rounding
        converged = stuck & feasible & stationary
        iterations = state.progress.iterations + 1
        status = first_status(
            (~affordable | (~search.accepted & ~search.exhausted & (ledger.remaining <= 0)), Status.BUDGET),
            (converged, Status.CONVERGED),
            ((stuck & (state.resets >= MOST_RESETS)) | (crawls >= MOST_CRAWLS), Status.STALLED),
            (iterations >= self.max_iterations, Status.ITERATIONS),
        )
        noise_level = state.noise_level
        if noise_level is not None:
            nearby, wanted = variable_scales(task, following.x), stuck & (status == RUNNING)
            noise_level, _, ledger = noise.measure(task, ledger, following, nearby, noise_level, wanted)
        foreseeable = feasible & ~first & ~plan.step.limited
        return State(
            progress=Progress(
                point=following,
                status=status,
                iterations=iterations,
                multipliers=plan.step.multipliers,
                kkt_residual=residual,
                predicted_reduction=jnp.where(
                    stuck, 0, jnp.where(foreseeable, jnp.maximum(plan.predicted, search.trial.gain), jnp.inf)
                ),
            ),
            first_f=state.first_f,
            first_radius=state.first_radius,
            scales=scales,
            radius=jnp.where(stuck, state.first_radius, search.radius),
            penalty=jnp.where(stuck, 0, plan.penalty),
            secant=_remember(task, model, matrix, search),
            age=jnp.where(stuck, 0, state.age + 1),
            crawls=crawls,
            resets=state.resets + stuck,
            entangled=entangled,
            noise_level=noise_level,
            slopes=state.slopes and Slopes(model.constraint_jacobian, model.units),
        ), ledger

    def _stationarity(self, task: Task, state: State, model: Linearisation, search: Search) -> tuple[Array, Array]:
        """The KKT residual, relative to f's slope and curvature, and whether that shows a stationary point."""
        kind, step = task.function.combination, search.plan.step
        if kind == "squares":
            weights, gap = 2 * model.residuals, jnp.zeros_like(model.noise)
            size = jnp.maximum(2 * largest(norm(model.jacobian)) ** 2, largest(matvec(model.jacobian, weights)))
        else:
            weights, gap = step.weights, model.point.f - dot(step.weights, model.residuals)
            size = largest(jnp.abs(model.jacobian).sum(axis=1) if kind == "absolute" else model.jacobian)
        gradient, yardstick = model.lagrangian_gradient(weights, step.multipliers), positive_or(size, 1)
        residual = jnp.maximum(kkt_error(task, model.point, model.units, gradient, step.multipliers), gap) / yardstick
        stationary = residual <= self.tolerance + jnp.sqrt(8 * search.plan.noise / yardstick)
        if is_automatic(task, self.derivatives):
            return residual, stationary
        # Differences that were zero show nothing, and ones that promised a gain in vain may have been noise.
        felt = (model.jacobian != 0).any(axis=1) | (model.constraint_jacobian != 0).any(axis=0)
        in_vain = search.promise > jnp.finfo(size.dtype).eps ** 0.6 * model.point.f + 8 * search.plan.noise
        doubtful = (state.resets == 0) & (in_vain | (task.continuous & ~felt).any())
        return residual, stationary & ~doubtful & (felt.any() | ~task.continuous.any())


def _has_vanished(state: State, model: Linearisation, search: Search) -> Array:
    """Where both x and the residuals tend to zero, so do their rounding errors, which then never end the search."""
    eps, reached = jnp.finfo(model.noise.dtype).eps, search.trial.point
    short = largest((reached.x - model.point.x) / positive_or(state.scales, 1)) <= eps**0.5
    return short & (reached.violation == 0) & (reached.f <= eps**2 * jnp.minimum(state.first_f, 1))


def _remember(task: Task, model: Linearisation, matrix: Array, search: Search) -> Secant:
    """A sum of squares gets the secant term when progress is slow, and that term would have foreseen it better."""
    kind, trial, planned = task.function.combination, search.trial, search.plan.step
    step, multipliers = step_to(model, trial.point), planned.multipliers
    fall = model.point.f - trial.point.f
    bend = trial.point.values[1:] - model.constraints - matvec(model.constraint_jacobian, step)
    shortfall = reduction(kind, model.residuals, vecmat(step, model.jacobian)) - fall + dot(multipliers, bend)
    helps = jnp.abs(shortfall - dot(step, matvec(matrix, step)) / 2) < jnp.abs(shortfall)
    squares = kind == "squares"
    return Secant(
        matrix=matrix,
        units=model.units,
        step=step,
        weights=None if squares else planned.weights,
        multipliers=multipliers,
        gradient=model.lagrangian_gradient(2 * trial.residuals if squares else planned.weights, multipliers),
        trusted=helps & (fall < SLOW * model.point.f) if squares else jnp.array(True),
    )
