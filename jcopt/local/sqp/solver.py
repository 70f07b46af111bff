"""Sequential quadratic programming for small dense problems."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local import noise
from jcopt.local.derivatives import (
    METHODS,
    adapts_to_noise,
    can_differentiate,
    first_derivatives,
    takes_differences,
    variable_scales,
)
from jcopt.local.linear import largest, matvec, norm, positive_or
from jcopt.local.refiner import FIRST_REACH, Progress, first_progress, first_status, kkt_error, satisfies
from jcopt.local.sqp.bfgs import update_factor
from jcopt.local.sqp.discontinuities import find_discontinuity
from jcopt.local.sqp.line_search import Outcome, Search, line_search
from jcopt.local.sqp.subproblem import Linearisation, Plan, plan_step
from jcopt.local.stepping_inside import Slopes
from jcopt.primitives.configuration import check_choice, check_count, check_range, configuration
from jcopt.primitives.limits import MAX_BUDGET, MAX_DENSE_ENTRIES, MAX_DENSE_VARIABLES
from jcopt.status import Status
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, select

CRAWL, MOST_CRAWLS = 1e-3, 5  # a step that achieves less than this share of its aim, and how many may come in a row
SUSPECT_LENGTH, SUSPECT_RISE = 0.1, 10  # a jump is sought after so short a step, if f rose so much past its slope
MOST_RESETS = 3
APPROACH, MOST_FRUITLESS = 0.01, 20  # the share of the violation whose removal counts, and the patience for it


Limits = tuple[Array, Array] | None  # None where the functions are smooth


class QuasiNewton(NamedTuple):
    """What the quasi-Newton model keeps from the last iteration."""

    factor: Array
    step: Array
    lagrangian_gradient: Array
    active: Array
    elastic: Array
    age: Array  # iterations since the model was reset


class DerivativeEstimate(NamedTuple):
    """What has been learnt of a black box's derivatives, which its user could not work out for free."""

    gradient: Array
    factor: Array  # the last one that came from steps long enough to trust


class Approach(NamedTuple):
    """How near the iterates have come to the feasible set."""

    violation: Array
    fruitless: Array  # iterations since it last fell, in which even the linearised constraints could not be met


class State(NamedTuple):
    progress: Progress
    scales: Array
    reach: Array  # the length of a steepest-descent step, in units of the scales
    quasi_newton: QuasiNewton
    curvature: Array  # of f nearby: the yardstick of stationarity where the gradient itself vanishes
    limits: Limits  # the bounds, drawn in to the discontinuities that have been found
    anchor: Points  # the last feasible iterate, or the start
    cautious: Array
    crawls: Array
    resets: Array
    approach: Approach
    noise_level: noise.NoiseLevel | None  # only for differences of functions that may be noisy
    estimate: DerivativeEstimate | None
    slopes: Slopes | None

    def with_multipliers(self, multipliers: Array) -> "State":
        """A warm start: the first QP begins with the constraints that they show to be active."""
        multipliers = jnp.where(self.progress.iterations > 0, self.progress.multipliers, multipliers)  # newer ones
        active = put(self.quasi_newton.active, 0, multipliers != 0)
        return self._replace(
            progress=self.progress._replace(multipliers=multipliers),
            quasi_newton=self.quasi_newton._replace(active=active),
        )


class Proposal(NamedTuple):
    """An iteration's model of the problem, and the step that it proposes."""

    model: Linearisation
    slope: Array
    factor: Array
    fresh: Array  # whether the factor has just been reset
    curvature: Array
    plan: Plan
    feasible: Array


class Verdict(NamedTuple):
    """What an iteration showed."""

    gradient: Array  # of the Lagrangian
    residual: Array
    curvature: Array
    crawls: Array
    stuck: Array
    converged: Array


@configuration
class SQP:
    """A line-search SQP with damped BFGS and elastic subproblems. It iterates until rounding stops all progress.

    Args:
        derivatives: "auto" for autodiff where the problem allows it, or "finite" for finite differences.
        max_iterations: each takes one Jacobian.
        tolerance: the KKT residual, relative to f's slope and curvature, below which the end counts as converged.
    """

    derivatives: str = "auto"
    max_iterations: int = 500
    tolerance: float = 1e-6

    differentiated_outputs = None  # it differentiates every function

    def __post_init__(self) -> None:
        check_choice(self, "derivatives", METHODS)
        check_count(self, "max_iterations", 1, MAX_BUDGET)
        check_range(self, "tolerance", 0, 1)

    def begin(self, task: Task, point: Points, reach: Array | float = FIRST_REACH) -> State:
        n, m = task.n, len(task.floor)
        if n > MAX_DENSE_VARIABLES or n * m > MAX_DENSE_ENTRIES:
            raise ValueError(
                f"{n:,} variables and {m:,} constraints are past the SQP's limit of {MAX_DENSE_VARIABLES:,} variables "
                f'and {MAX_DENSE_ENTRIES:,} Jacobian entries: use "projected-gradient"'
            )
        vector = jnp.zeros_like(point.x)
        zero = jnp.zeros_like(point.f)
        count = jnp.int32(0)
        return State(
            progress=first_progress(point),
            scales=variable_scales(task, point.x),
            reach=zero + reach,
            quasi_newton=QuasiNewton(
                factor=jnp.zeros((n, n), zero.dtype),
                step=vector,
                lagrangian_gradient=vector,
                active=jnp.zeros(m + n, bool),
                elastic=count > 0,
                age=count,
            ),
            curvature=zero,
            limits=None if task.traits.smooth else (task.lower, task.upper),
            anchor=point,
            cautious=count > 0,
            crawls=count,
            resets=count,
            approach=Approach(violation=point.violation, fruitless=count),
            noise_level=noise.unmeasured(point) if adapts_to_noise(task, self.derivatives) else None,
            estimate=DerivativeEstimate(vector, jnp.eye(n, dtype=zero.dtype)) if task.traits.on_host else None,
            slopes=Slopes.unknown(task),
        )

    def improve(self, task: Task, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        """One iteration: linearise, solve the QP, search along its step, and judge the outcome."""
        limited = task if state.limits is None else task.adjusted(lower=state.limits[0], upper=state.limits[1])
        affordable = can_differentiate(task, self.derivatives, ledger)
        model, ledger = self._linearise(limited, state, ledger)
        proposal = _propose(limited, state, model)
        search, ledger = line_search(
            limited, ledger, model, proposal.factor, proposal.plan, _futile(proposal) | ~affordable
        )
        limits = None
        if state.limits is not None:
            suspected = _met_a_discontinuity(state, proposal, search)
            limits, ledger = find_discontinuity(limited, ledger, search.best.point, search.rejected, suspected)
        verdict = self._judge(task, state, proposal, search, limits)
        following = self._next(task, state, proposal, search.best, verdict, limits, affordable)
        if state.noise_level is None:
            return following, ledger
        return _check_noise(task, state, following, verdict.stuck & affordable, ledger)

    def _linearise(self, task: Task, state: State, ledger: Ledger) -> tuple[Linearisation, Ledger]:
        point, central = state.progress.point, state.resets > 0  # after a reset, differences are central
        jacobian, ledger = first_derivatives(
            task, ledger, point, state.scales, self.derivatives, central, state.noise_level
        )
        return Linearisation(point, state.scales, *computed_once((jacobian[:, 0], jacobian[:, 1:].T))), ledger

    def _judge(self, task: Task, state: State, proposal: Proposal, search: Search, limits: Limits) -> Verdict:
        model, plan, outcome = proposal.model, proposal.plan, search.best
        gradient = model.lagrangian_gradient(plan.multipliers)
        curvature = jnp.maximum(proposal.curvature, search.curvature)
        size = jnp.maximum(curvature, largest(model.gradient))
        yardstick = positive_or(size, 1)
        residual = computed_once(kkt_error(task, model.point, state.scales, gradient, plan.multipliers) / yardstick)
        stationary = residual <= self.tolerance + jnp.sqrt(8 * plan.noise / yardstick)
        if state.noise_level is None and takes_differences(task, self.derivatives):
            stationary &= (size > 0) | ~task.continuous.any()  # differences that were all zero show nothing
        crawls = jnp.where(_crawled(model.point, plan, outcome), state.crawls + 1, 0)
        new_limit = _has_moved(state.limits, limits)
        stuck = computed_once(((outcome.rise == jnp.inf) & ~new_limit) | (crawls >= MOST_CRAWLS))
        return Verdict(
            gradient=gradient,
            residual=residual,
            curvature=curvature,
            crawls=crawls,
            stuck=stuck,
            converged=stuck & proposal.feasible & stationary,
        )

    def _next(
        self,
        task: Task,
        state: State,
        proposal: Proposal,
        outcome: Outcome,
        verdict: Verdict,
        limits: Limits,
        affordable: Array,
    ) -> State:
        """Being stuck resets the model, with a shorter reach if even a fresh one failed.

        Stuck outside the feasible set, the search goes back and takes shorter steps. If that fails too, and no
        iterate has been feasible, the problem is locally infeasible.
        """
        point, plan, feasible, stuck = proposal.model.point, proposal.plan, proposal.feasible, verdict.stuck
        iterations = state.progress.iterations + 1
        approach = _approach(state.approach, outcome.point, plan)
        was_feasible = satisfies(task, state.anchor)
        gives_up = (stuck & state.cautious) | (approach.fruitless >= MOST_FRUITLESS)
        status = first_status(
            (~affordable, Status.BUDGET),
            (verdict.converged, Status.CONVERGED),
            (gives_up & ~feasible & ~was_feasible, Status.STALLED),
            (stuck & (state.resets >= jnp.where(proposal.fresh & feasible, 1, MOST_RESETS)), Status.STALLED),
            (iterations >= self.max_iterations, Status.ITERATIONS),
        )
        retreats = stuck & ~feasible & ((state.resets > 0) | was_feasible)
        following = select(verdict.converged, point, select(retreats, state.anchor, outcome.point))
        trusted = (state.quasi_newton.age >= 2) & ~proposal.fresh
        predicted_reduction = jnp.where(
            stuck, 0, jnp.where(trusted, jnp.maximum(plan.decrease, -outcome.rise), jnp.inf)
        )
        return state._replace(
            progress=Progress(
                point=following,
                status=status,
                iterations=iterations,
                multipliers=plan.multipliers,
                kkt_residual=verdict.residual,
                predicted_reduction=predicted_reduction,
            ),
            reach=jnp.where(proposal.fresh & feasible & (outcome.rise == jnp.inf), CRAWL, 1) * state.reach,
            quasi_newton=_remember(state.quasi_newton, proposal, outcome, verdict),
            curvature=jnp.where(retreats, 0, verdict.curvature),
            limits=limits and select(stuck, (task.lower, task.upper), limits),
            anchor=select(feasible, point, state.anchor),
            cautious=state.cautious | retreats,
            crawls=jnp.where(stuck, 0, verdict.crawls),
            resets=state.resets + stuck,
            approach=approach,
            estimate=state.estimate and _estimate(state, proposal),
            slopes=state.slopes and Slopes(proposal.model.constraint_jacobian, state.scales),
        )


def _propose(task: Task, state: State, model: Linearisation) -> Proposal:
    feasible = computed_once(satisfies(task, model.point))
    slope = norm(model.gradient)
    # Where f alone is least, its slope says nothing of what it will cost to reach the constraints.
    at_start = (model.point.x == state.anchor.x).all()
    misleads = at_start & ~feasible & (slope < CRAWL * state.curvature)
    slope = computed_once(positive_or(jnp.where(misleads, 0, slope), positive_or(state.curvature, 1)))
    factor, fresh, curvature = _learn(state, model, slope)
    errors = None if state.noise_level is None else state.noise_level.noise
    plan = plan_step(task, model, factor, slope, state.cautious, state.quasi_newton.active, errors)
    return Proposal(
        model=model,
        slope=slope,
        factor=factor,
        fresh=fresh,
        curvature=curvature,
        plan=plan,
        feasible=feasible,
    )


def _learn(state: State, model: Linearisation, slope: Array) -> tuple[Array, Array, Array]:
    """The new factor, whether it is a fresh one, and the curvature seen of late."""
    quasi_newton = state.quasi_newton
    change = model.lagrangian_gradient(state.progress.multipliers) - quasi_newton.lagrangian_gradient
    updated = computed_once(update_factor(quasi_newton.factor, quasi_newton.step, change, quasi_newton.age == 1))
    fresh = computed_once((quasi_newton.age == 0) | ~jnp.isfinite(updated).all())
    factor = jnp.where(fresh, jnp.diag(jnp.where(state.scales > 0, jnp.sqrt(state.reach / slope), 0)), updated)
    seen = norm(change) / jnp.maximum(norm(matvec(quasi_newton.factor, quasi_newton.step)), CRAWL)
    return computed_once(
        (factor, fresh, jnp.maximum(state.curvature / 2, jnp.where(fresh | quasi_newton.elastic, 0, seen)))
    )


def _futile(proposal: Proposal) -> Array:
    """Whether the step is not worth an evaluation."""
    plan, eps = proposal.plan, jnp.finfo(proposal.slope.dtype).eps
    negligible = (plan.decrease <= plan.noise) | (largest(plan.direction) <= eps**0.8)
    return (proposal.feasible & negligible) | ~(plan.decrease > -plan.noise)


def _met_a_discontinuity(state: State, proposal: Proposal, search: Search) -> Array:
    reached, rejected = search.best.point, search.rejected
    gap = norm((rejected.x - reached.x) / positive_or(proposal.model.scales, 1))
    scatter = 0 if state.noise_level is None else state.noise_level.noise[0]
    return (search.best.length < SUSPECT_LENGTH) & (
        rejected.f - reached.f > SUSPECT_RISE * (proposal.slope * gap + scatter)
    )


def _has_moved(old: Limits, new: Limits) -> Array:
    if old is None or new is None:
        return jnp.array(False)
    return ((new[0] != old[0]) | (new[1] != old[1])).any()


def _crawled(start: Points, plan: Plan, outcome: Outcome) -> Array:
    still_far = plan.elastic & (-outcome.rise < CRAWL * plan.merit.penalty(start.values[1:]))
    return (outcome.length < CRAWL) | (outcome.rise > -plan.noise) | still_far


def _approach(old: Approach, reached: Points, plan: Plan) -> Approach:
    nearer = reached.violation < (1 - APPROACH) * old.violation
    return Approach(
        violation=jnp.where(nearer, reached.violation, old.violation),
        fruitless=jnp.where(nearer, 0, old.fruitless + plan.elastic),
    )


def _remember(quasi_newton: QuasiNewton, proposal: Proposal, outcome: Outcome, verdict: Verdict) -> QuasiNewton:
    plan = proposal.plan
    # Curvature learnt from the huge multipliers of an elastic step is of no use once that phase is over.
    forgets = verdict.stuck | (outcome.rise == jnp.inf) | (quasi_newton.elastic & ~plan.elastic)
    age = jnp.where(forgets, 0, jnp.where(proposal.fresh, 1, quasi_newton.age + 1))
    return QuasiNewton(
        factor=proposal.factor,
        step=outcome.step,
        lagrangian_gradient=verdict.gradient,
        active=plan.qp.active,
        elastic=plan.elastic,
        age=age,
    )


def _estimate(state: State, proposal: Proposal) -> DerivativeEstimate:
    assert state.estimate is not None
    telling = ~proposal.fresh & (norm(matvec(state.quasi_newton.factor, state.quasi_newton.step)) > CRAWL**2)
    return DerivativeEstimate(proposal.model.gradient, jnp.where(telling, proposal.factor, state.estimate.factor))


def _check_noise(task: Task, before: State, after: State, stuck: Array, ledger: Ledger) -> tuple[State, Ledger]:
    """Being stuck says nothing if the differences were lost in noise. Then the search goes on with better ones."""
    assert before.noise_level is not None
    point, progress = before.progress.point, after.progress
    noise_level, changed, ledger = noise.measure(task, ledger, point, before.scales, before.noise_level, stuck)
    blind = (progress.status == Status.CONVERGED) & ~noise_level.responds & task.continuous.any()
    if task.traits.guarded and after.estimate:  # in a corner, the line that measures the noise has no room
        blind &= ~after.estimate.gradient.any()
    status = first_status((blind & (ledger.remaining <= 0), Status.BUDGET), (blind, Status.STALLED))
    after = after._replace(progress=progress._replace(status=jnp.where(blind, status, progress.status)))
    anew = after._replace(
        progress=first_progress(point)._replace(iterations=progress.iterations, multipliers=progress.multipliers),
        curvature=jnp.zeros_like(before.curvature),
        cautious=before.cautious,
        resets=before.resets,
    )
    return select(changed & (progress.status != Status.ITERATIONS), anew, after)._replace(
        noise_level=noise_level
    ), ledger
