"""Sequential quadratic programming for small dense problems."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local import noise
from jcopt.local.bfgs import update_factor
from jcopt.local.derivatives import METHODS, adapts_to_noise, is_automatic, slopes, variable_scales
from jcopt.local.line_search import Outcome, Search, line_search
from jcopt.local.linear import largest, matmul, matvec, norm, positive_or
from jcopt.local.refiner import FIRST_REACH, Progress, first_progress, first_status, kkt_error, satisfies
from jcopt.local.subproblem import Linearisation, Plan, plan_step
from jcopt.local.walls import find_wall
from jcopt.primitives.configuration import check_choice, check_count, check_range, configuration
from jcopt.primitives.limits import MAX_BUDGET, MAX_DENSE_ENTRIES, MAX_DENSE_VARIABLES
from jcopt.status import Status
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select

CRAWL, MOST_CRAWLS = 1e-3, 5  # a step that achieves less than this share of its aim, and how many may come in a row
SUSPECT_LENGTH, SUSPECT_RISE = 0.1, 10  # a wall is sought after so short a step, if f rose so much past its slope
MOST_SETBACKS = 3


class Memory(NamedTuple):
    """What the quasi-Newton model keeps from the last iteration."""

    factor: Array
    step: Array
    lagrangian_gradient: Array
    active: Array
    elastic: Array
    age: Array  # iterations since the model was reset


class Sketch(NamedTuple):
    """What has been learnt of a black box's derivatives, which its user could not work out for free."""

    gradient: Array
    factor: Array  # the last one that came from steps long enough to trust

    def in_own_units(self, scales: Array) -> dict[str, Array]:
        factor = scales[:, None] * self.factor
        return {"gradient": self.gradient / positive_or(scales, 1), "inverse_hessian": matmul(factor, factor.T)}


class State(NamedTuple):
    progress: Progress
    scales: Array
    reach: Array  # the length of a steepest-descent step, in units of the scales
    memory: Memory
    curvature: Array  # of f nearby: the yardstick of stationarity where the gradient itself vanishes
    walls: tuple[Array, Array]
    anchor: Points  # the last feasible iterate, or the start
    cautious: Array
    crawls: Array
    setbacks: Array
    resolution: noise.Resolution | None  # only for differences of functions that may be noisy
    sketch: Sketch | None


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

    _outputs = None  # it differentiates every function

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
        vector, zero, count = jnp.zeros_like(point.x), jnp.zeros_like(point.f), jnp.int32(0)
        return State(
            progress=first_progress(point),
            scales=variable_scales(task, point.x),
            reach=zero + reach,
            memory=Memory(jnp.zeros((n, n), zero.dtype), vector, vector, jnp.zeros(m + n, bool), count > 0, count),
            curvature=zero,
            walls=(task.lower, task.upper),
            anchor=point,
            cautious=count > 0,
            crawls=count,
            setbacks=count,
            resolution=noise.unmeasured(point) if adapts_to_noise(task, self.derivatives) else None,
            sketch=Sketch(vector, jnp.eye(n, dtype=zero.dtype)) if task._model.taped else None,
        )

    def improve(self, task: Task, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        """One iteration: linearise, solve the QP, search along its step, and judge the outcome."""
        walled, affordable = task.adjusted(lower=state.walls[0], upper=state.walls[1]), ledger.remaining >= task.n
        model, ledger = self._linearise(walled, state, ledger)
        proposal = _propose(walled, state, model)
        search, ledger = line_search(
            walled, ledger, model, proposal.factor, proposal.plan, _futile(proposal) | ~affordable
        )
        walls, ledger = find_wall(
            walled, ledger, search.best.point, search.rejected, _hit_a_wall(state, proposal, search)
        )
        verdict = self._judge(task, state, proposal, search, walls)
        following = self._next(task, state, proposal, search.best, verdict, walls, affordable)
        if state.resolution is None:
            return following, ledger
        return _check_noise(task, state, following, verdict.stuck & affordable, ledger)

    def _linearise(self, task: Task, state: State, ledger: Ledger) -> tuple[Linearisation, Ledger]:
        point, central = state.progress.point, state.setbacks > 0  # after a setback, differences are central
        jacobian, ledger = slopes(task, ledger, point, state.scales, self.derivatives, central, state.resolution)
        return Linearisation(point, state.scales, *computed_once((jacobian[:, 0], jacobian[:, 1:].T))), ledger

    def _judge(
        self, task: Task, state: State, proposal: Proposal, search: Search, walls: tuple[Array, Array]
    ) -> Verdict:
        model, plan, outcome = proposal.model, proposal.plan, search.best
        gradient, curvature = (
            model.lagrangian_gradient(plan.multipliers),
            jnp.maximum(proposal.curvature, search.curvature),
        )
        size = jnp.maximum(curvature, largest(model.gradient))
        yardstick = positive_or(size, 1)
        residual = computed_once(kkt_error(task, model.point, state.scales, gradient, plan.multipliers) / yardstick)
        stationary = residual <= self.tolerance + jnp.sqrt(8 * plan.noise / yardstick)
        if state.resolution is None and not is_automatic(task, self.derivatives):
            stationary &= (size > 0) | ~task.continuous.any()  # differences that were all zero show nothing
        crawls = jnp.where(_crawled(model.point, plan, outcome), state.crawls + 1, 0)
        new_wall = ((walls[0] != state.walls[0]) | (walls[1] != state.walls[1])).any()
        stuck = computed_once(((outcome.rise == jnp.inf) & ~new_wall) | (crawls >= MOST_CRAWLS))
        return Verdict(gradient, residual, curvature, crawls, stuck, stuck & proposal.feasible & stationary)

    def _next(
        self,
        task: Task,
        state: State,
        proposal: Proposal,
        outcome: Outcome,
        verdict: Verdict,
        walls: tuple[Array, Array],
        affordable: Array,
    ) -> State:
        """A setback resets the model, with a shorter reach if even a fresh one failed.

        Stuck outside the feasible set, the search goes back and takes shorter steps.
        """
        point, plan, feasible, stuck = proposal.model.point, proposal.plan, proposal.feasible, verdict.stuck
        iterations = state.progress.iterations + 1
        status = first_status(
            (~affordable, Status.BUDGET),
            (verdict.converged, Status.CONVERGED),
            (stuck & (state.setbacks >= jnp.where(proposal.fresh & feasible, 1, MOST_SETBACKS)), Status.STALLED),
            (iterations >= self.max_iterations, Status.ITERATIONS),
        )
        retreats = stuck & ~feasible & ((state.setbacks > 0) | satisfies(task, state.anchor))
        following = select(verdict.converged, point, select(retreats, state.anchor, outcome.point))
        trusted = (state.memory.age >= 2) & ~proposal.fresh
        promise = jnp.where(stuck, 0, jnp.where(trusted, jnp.maximum(plan.decrease, -outcome.rise), jnp.inf))
        return state._replace(
            progress=Progress(following, status, iterations, plan.multipliers, verdict.residual, promise),
            reach=jnp.where(proposal.fresh & feasible & (outcome.rise == jnp.inf), CRAWL, 1) * state.reach,
            memory=_remember(state.memory, proposal, outcome, verdict),
            curvature=jnp.where(retreats, 0, verdict.curvature),
            walls=state.walls if task._smooth else select(stuck, (task.lower, task.upper), walls),
            anchor=select(feasible, point, state.anchor),
            cautious=state.cautious | retreats,
            crawls=jnp.where(stuck, 0, verdict.crawls),
            setbacks=state.setbacks + stuck,
            sketch=state.sketch and _sketch(state, proposal),
        )


def _propose(task: Task, state: State, model: Linearisation) -> Proposal:
    slope = computed_once(positive_or(norm(model.gradient), positive_or(state.curvature, 1)))
    factor, fresh, curvature = _learn(state, model, slope)
    errors = None if state.resolution is None else state.resolution.noise
    plan = plan_step(task, model, factor, slope, state.cautious, state.memory.active, errors)
    return Proposal(model, slope, factor, fresh, curvature, plan, computed_once(satisfies(task, model.point)))


def _learn(state: State, model: Linearisation, slope: Array) -> tuple[Array, Array, Array]:
    """The new factor, whether it is a fresh one, and the curvature seen of late."""
    memory = state.memory
    change = model.lagrangian_gradient(state.progress.multipliers) - memory.lagrangian_gradient
    updated = computed_once(update_factor(memory.factor, memory.step, change, memory.age == 1))
    fresh = computed_once((memory.age == 0) | ~jnp.isfinite(updated).all())
    factor = jnp.where(fresh, jnp.diag(jnp.where(state.scales > 0, jnp.sqrt(state.reach / slope), 0)), updated)
    seen = norm(change) / jnp.maximum(norm(matvec(memory.factor, memory.step)), CRAWL)
    return computed_once((factor, fresh, jnp.maximum(state.curvature / 2, jnp.where(fresh | memory.elastic, 0, seen))))


def _futile(proposal: Proposal) -> Array:
    """Whether the step is not worth an evaluation."""
    plan, eps = proposal.plan, jnp.finfo(proposal.slope.dtype).eps
    negligible = (plan.decrease <= plan.noise) | (largest(plan.direction) <= eps**0.8)
    return (proposal.feasible & negligible) | ~(plan.decrease > -plan.noise)


def _hit_a_wall(state: State, proposal: Proposal, search: Search) -> Array:
    reached, rejected = search.best.point, search.rejected
    gap = norm((rejected.x - reached.x) / positive_or(proposal.model.scales, 1))
    scatter = 0 if state.resolution is None else state.resolution.noise[0]
    return (search.best.length < SUSPECT_LENGTH) & (
        rejected.f - reached.f > SUSPECT_RISE * (proposal.slope * gap + scatter)
    )


def _crawled(start: Points, plan: Plan, outcome: Outcome) -> Array:
    still_far = plan.elastic & (-outcome.rise < CRAWL * plan.merit.penalty(start.values[1:]))
    return (outcome.length < CRAWL) | (outcome.rise > -plan.noise) | still_far


def _remember(memory: Memory, proposal: Proposal, outcome: Outcome, verdict: Verdict) -> Memory:
    plan = proposal.plan
    # Curvature learnt from the huge multipliers of an elastic step is of no use once that phase is over.
    forgets = verdict.stuck | (outcome.rise == jnp.inf) | (memory.elastic & ~plan.elastic)
    age = jnp.where(forgets, 0, jnp.where(proposal.fresh, 1, memory.age + 1))
    return Memory(proposal.factor, outcome.step, verdict.gradient, plan.qp.active, plan.elastic, age)


def _sketch(state: State, proposal: Proposal) -> Sketch:
    assert state.sketch is not None
    telling = ~proposal.fresh & (norm(matvec(state.memory.factor, state.memory.step)) > CRAWL**2)
    return Sketch(proposal.model.gradient, jnp.where(telling, proposal.factor, state.sketch.factor))


def _check_noise(task: Task, before: State, after: State, stuck: Array, ledger: Ledger) -> tuple[State, Ledger]:
    """Being stuck says nothing if the differences were lost in noise. Then the search goes on with better ones."""
    assert before.resolution is not None
    point, progress = before.progress.point, after.progress
    resolution, changed, ledger = noise.measure(task, ledger, point, before.scales, before.resolution, stuck)
    blind = (progress.status == Status.CONVERGED) & ~resolution.responds & task.continuous.any()
    status = first_status((blind & (ledger.remaining <= 0), Status.BUDGET), (blind, Status.STALLED))
    after = after._replace(progress=progress._replace(status=jnp.where(blind, status, progress.status)))
    anew = after._replace(
        progress=first_progress(point)._replace(iterations=progress.iterations, multipliers=progress.multipliers),
        curvature=jnp.zeros_like(before.curvature),
        cautious=before.cautious,
        setbacks=before.setbacks,
    )
    return select(changed & (progress.status != Status.ITERATIONS), anew, after)._replace(resolution=resolution), ledger
