"""Sequential quadratic programming for small dense problems."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.barrier import computed_once
from jcopt.budget import Ledger
from jcopt.configuration import check_choice, check_count, check_range, configuration
from jcopt.control import select
from jcopt.limits import MAX_BUDGET, MAX_DENSE_ENTRIES, MAX_DENSE_VARIABLES
from jcopt.local.bfgs import update_factor
from jcopt.local.derivatives import METHODS, slopes, variable_scales
from jcopt.local.line_search import Outcome, line_search
from jcopt.local.linear import largest, matvec, norm, positive_or
from jcopt.local.refiner import FIRST_REACH, Progress, first_progress, first_status, kkt_error, satisfies
from jcopt.local.subproblem import Linearisation, Plan, plan_step
from jcopt.local.walls import find_wall
from jcopt.points import Points
from jcopt.status import Status
from jcopt.task import Task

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
        memory = Memory(jnp.zeros((n, n), zero.dtype), vector, vector, jnp.zeros(m + n, bool), count > 0, count)
        scales, walls = variable_scales(task, point.x), (task.lower, task.upper)
        return State(first_progress(point), scales, zero + reach, memory, zero, walls, point, count > 0, count, count)

    def improve(self, task: Task, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        point, memory, affordable = state.progress.point, state.memory, ledger.remaining >= task.n
        walled = task.adjusted(lower=state.walls[0], upper=state.walls[1])
        # After a setback, finite differences are central.
        jacobian, ledger = slopes(walled, ledger, point, state.scales, self.derivatives, state.setbacks > 0)
        model = Linearisation(point, state.scales, *computed_once((jacobian[:, 0], jacobian[:, 1:].T)))
        slope = computed_once(positive_or(norm(model.gradient), positive_or(state.curvature, 1)))
        factor, fresh, curvature = _learn(state, model, slope)
        plan = plan_step(walled, model, factor, slope, state.cautious, memory.active)

        feasible = computed_once(satisfies(task, point))
        negligible = (plan.decrease <= plan.noise) | (largest(plan.direction) <= jnp.finfo(slope.dtype).eps ** 0.8)
        futile = (feasible & negligible) | ~(plan.decrease > -plan.noise) | ~affordable
        search, ledger = line_search(walled, ledger, model, factor, plan, futile)
        outcome, curvature = search.best, jnp.maximum(curvature, search.curvature)
        gap = norm((search.rejected.x - outcome.point.x) / positive_or(state.scales, 1))
        suspected = (outcome.length < SUSPECT_LENGTH) & (
            search.rejected.f - outcome.point.f > SUSPECT_RISE * slope * gap
        )
        walls, ledger = find_wall(walled, ledger, outcome.point, search.rejected, suspected)
        new_wall = ((walls[0] != walled.lower) | (walls[1] != walled.upper)).any()

        gradient = model.lagrangian_gradient(plan.multipliers)
        yardstick = positive_or(jnp.maximum(curvature, largest(model.gradient)), 1)
        residual = computed_once(kkt_error(task, point, state.scales, gradient, plan.multipliers) / yardstick)
        stationary = residual <= self.tolerance + jnp.sqrt(8 * plan.noise / yardstick)
        crawls = jnp.where(_crawled(point, plan, outcome), state.crawls + 1, 0)
        stuck = computed_once(((outcome.rise == jnp.inf) & ~new_wall) | (crawls >= MOST_CRAWLS))
        converged, iterations = stuck & feasible & stationary, state.progress.iterations + 1
        status = first_status(
            (~affordable, Status.BUDGET),
            (converged, Status.CONVERGED),
            (stuck & (state.setbacks >= jnp.where(fresh & feasible, 1, MOST_SETBACKS)), Status.STALLED),
            (iterations >= self.max_iterations, Status.ITERATIONS),
        )

        # A setback resets the model. Stuck outside the feasible set, the search goes back and takes shorter steps.
        retreats = stuck & ~feasible & ((state.setbacks > 0) | satisfies(task, state.anchor))
        following = select(converged, point, select(retreats, state.anchor, outcome.point))
        # Curvature learnt from the huge multipliers of an elastic step is of no use once that phase is over.
        forgets = stuck | (outcome.rise == jnp.inf) | (memory.elastic & ~plan.elastic)
        promise = jnp.where(
            stuck, 0, jnp.where((memory.age >= 2) & ~fresh, jnp.maximum(plan.decrease, -outcome.rise), jnp.inf)
        )
        age = jnp.where(forgets, 0, jnp.where(fresh, 1, memory.age + 1))
        return State(
            progress=Progress(following, status, iterations, plan.multipliers, residual, promise),
            scales=state.scales,
            reach=state.reach,
            memory=Memory(factor, outcome.step, gradient, plan.qp.active, plan.elastic, age),
            curvature=jnp.where(retreats, 0, curvature),
            walls=state.walls if task._smooth else select(stuck, (task.lower, task.upper), walls),
            anchor=select(feasible, point, state.anchor),
            cautious=state.cautious | retreats,
            crawls=jnp.where(stuck, 0, crawls),
            setbacks=state.setbacks + stuck,
        ), ledger


def _learn(state: State, model: Linearisation, slope: Array) -> tuple[Array, Array, Array]:
    """The new factor, whether it is a fresh one, and the curvature seen of late."""
    memory = state.memory
    change = model.lagrangian_gradient(state.progress.multipliers) - memory.lagrangian_gradient
    updated = computed_once(update_factor(memory.factor, memory.step, change, memory.age == 1))
    fresh = computed_once((memory.age == 0) | ~jnp.isfinite(updated).all())
    factor = jnp.where(fresh, jnp.diag(jnp.where(state.scales > 0, jnp.sqrt(state.reach / slope), 0)), updated)
    seen = norm(change) / jnp.maximum(norm(matvec(memory.factor, memory.step)), CRAWL)
    return computed_once((factor, fresh, jnp.maximum(state.curvature / 2, jnp.where(fresh | memory.elastic, 0, seen))))


def _crawled(start: Points, plan: Plan, outcome: Outcome) -> Array:
    still_far = plan.elastic & (-outcome.rise < CRAWL * plan.merit.penalty(start.values[1:]))
    return (outcome.length < CRAWL) | (outcome.rise > -plan.noise) | still_far
