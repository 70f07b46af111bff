"""One iteration: differentiate, test, lower the barrier, factor, search, and choose the next stage."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.local.interior import curvature, newton, restoration, schedule
from jcopt.local.interior.barrier import heeded, inward, longest_step, movable, narrow
from jcopt.local.interior.curvature import Hessian
from jcopt.local.interior.iterate import Measure, Trial, errors_at, measure_at
from jcopt.local.interior.linearisation import Derivatives, differentiate, scaled
from jcopt.local.interior.search import Goal, Step, search
from jcopt.local.interior.start import set_out, step_inside
from jcopt.local.interior.state import Stage, State
from jcopt.local.linear import dot, largest, positive_or
from jcopt.local.refiner import Progress, first_status, satisfies
from jcopt.local.sparse.structure import Structure
from jcopt.status import Status
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import when_any

CENTRAL_FROM = 1e-5  # the barrier's weight below which differences are central
LAST_BARRIER = 1e-4  # of the tolerance
ACCEPTABLE = 100  # times the tolerance, for a search that can get no further
WILD_ESTIMATE = 1e3
MOST_IDLE = 8
CUT_SHORT, BLOCKED, GAIN, EASING = 0.2, 0.1, 4.0, 10.0
FLAT = 1e-4  # in units


class Settings(NamedTuple):
    derivatives: str
    max_iterations: int
    tolerance: float


class _Local(NamedTuple):
    """The problem near an iterate. In restoration its objective is the squared residuals."""

    derivatives: Derivatives
    measure: Measure
    here: Trial
    weight: Array  # of the squared residuals
    force: Array  # the gradient of the Lagrangian without the bounds


def iterate(settings: Settings, structure: Structure, task: Task, state: State, ledger: Ledger) -> tuple[State, Ledger]:
    state, local, affordable, ledger = _look(settings, structure, task, state, ledger)
    errors = errors_at(structure.system.jacobian, state, local.derivatives, local.measure, local.here, local.force)
    tolerance = _tolerance(settings, task)
    point = local.here.point
    usual = state.stage == Stage.NEWTON
    least_barrier = jnp.maximum(LAST_BARRIER * tolerance, jnp.finfo(tolerance.dtype).eps) * errors.size
    is_open = state.opened | ~narrow(task, state.scaling.units).any()
    testable = usual & local.derivatives.defined & satisfies(task, point) & is_open
    converged = testable & (errors.kkt_residual <= tolerance) & (errors.highest <= 10 * least_barrier)
    stepping = computed_once((state.stage != Stage.ESTIMATE) & ~converged & affordable)

    before, state = state.barrier, schedule.lower_barrier(state, errors, least_barrier)
    opens = schedule.is_time_to_open(task, state, state.barrier < before, least_barrier) & ~is_open
    state, local = when_any(opens, lambda both: _open(structure, task, *both), (state, local))

    state, hessian, ledger = _curvature(structure, task, state, local, stepping, ledger)
    goal, force = _goal(task, state, local)
    system = _factor(structure, task, state, local, hessian)
    step, ledger = search(
        structure.system, task, ledger, system, force, local.here, local.measure, goal, state.filter, stepping
    )
    predicted_reduction = _predicted_reduction(state, local, goal, step, usual & (system.shift == 0))
    state = _advance(structure, task, state._replace(shift=positive_or(system.shift, state.shift)), local, goal, step)

    nearly_feasible = errors.primal <= ACCEPTABLE * tolerance
    state, stuck = restoration.next_stage(
        state, local.measure.bounds, goal, local.here, step, nearly_feasible, tolerance
    )
    state = schedule.raise_barrier(state, errors, step)
    stuck |= state.idle >= MOST_IDLE
    iterations = state.progress.iterations + 1
    status = first_status(
        (~jnp.isfinite(point.f), Status.NO_FINITE_VALUE),
        (~affordable, Status.BUDGET),
        (converged | (stuck & testable & (errors.kkt_residual <= ACCEPTABLE * tolerance)), Status.CONVERGED),
        (stuck, Status.STALLED),
        (iterations >= settings.max_iterations, Status.ITERATIONS),
    )
    multipliers = state.multipliers / state.scaling.units[task.n :] / state.scaling.objective
    residual = jnp.where(usual, errors.kkt_residual, jnp.inf)
    return state._replace(
        progress=Progress(
            point=step.trial.point,
            status=status,
            iterations=iterations,
            multipliers=multipliers,
            kkt_residual=residual,
            predicted_reduction=predicted_reduction,
        )
    ), ledger


def _tolerance(settings: Settings, task: Task) -> Array:
    """No finer than the derivatives can be."""
    eps = jnp.finfo(task.lower.dtype).eps
    automatic = settings.derivatives == "auto" and task.differentiable
    return jnp.maximum(settings.tolerance, 100 * eps if automatic else eps**0.38).astype(eps.dtype)


def _look(
    settings: Settings, structure: Structure, task: Task, state: State, ledger: Ledger
) -> tuple[State, _Local, Array, Ledger]:
    """Differentiates, and says whether the run could pay for that."""
    layout, first = structure.system.jacobian, state.progress.iterations == 0
    point, ledger = step_inside(task, state, ledger, first)
    affordable = ledger.remaining >= task.n
    central = (state.resets > 0) | (state.barrier < CENTRAL_FROM)
    derivatives, ledger = differentiate(structure, settings.derivatives, task, ledger, point, central)
    state = when_any(first, lambda state: set_out(structure, task, state, point, derivatives), state)
    derivatives = scaled(structure, derivatives, state.scaling)
    measure = measure_at(layout, task, state, point, derivatives)
    here = measure(task, point, state.slacks)
    weight = restoration.residuals_weight(state, here)
    restoring = state.stage == Stage.RESTORATION
    multipliers = computed_once(jnp.where(restoring, weight * here.residual, state.multipliers))
    derivatives = derivatives._replace(gradient=jnp.where(restoring, 0, derivatives.gradient))
    force = jnp.concatenate(
        [derivatives.gradient + layout.transposed_times(derivatives.jacobian, multipliers), -multipliers]
    )
    return (
        state._replace(multipliers=multipliers),
        _Local(derivatives=derivatives, measure=measure, here=here, weight=weight, force=computed_once(force)),
        affordable,
        ledger,
    )


def _open(structure: Structure, task: Task, state: State, local: _Local) -> tuple[State, _Local]:
    point = local.here.point
    state = schedule.open_equalities(task, state, point.x)
    measure = measure_at(structure.system.jacobian, task, state, point, local.derivatives)
    return state, local._replace(measure=measure, here=measure(task, point, state.slacks))


def _curvature(
    structure: Structure, task: Task, state: State, local: _Local, stepping: Array, ledger: Ledger
) -> tuple[State, Hessian, Ledger]:
    """The estimate of the multipliers takes the identity. Restoration is damped, and has no use for what f taught."""
    estimating = state.stage == Stage.ESTIMATE
    restoring = state.stage == Stage.RESTORATION
    units, row_units = jnp.split(state.scaling.units, [task.n])
    exact = curvature.can_pay(task, ledger) & (structure.hessian is not None)
    learnt = curvature.learn(structure, state.curvature, local.force[: task.n], ~exact & ~restoring)
    weights = jnp.concatenate([jnp.where(restoring, 0, state.scaling.objective)[None], state.multipliers / row_units])
    x, units = local.here.point.x, jnp.where(movable(task), units, 0)
    learnt, ledger = curvature.exact(structure, task, ledger, learnt, x, weights, units, exact & stepping)
    entries, multiple, vectors, signs = curvature.as_hessian(learnt)
    multiple = jnp.where(estimating, 1, jnp.where(restoring, state.restoration.damping, multiple + state.damping))
    ignored = estimating | (restoring & ~exact)
    hessian = Hessian(
        entries=jnp.where(ignored, 0, entries), multiple=multiple, vectors=jnp.where(ignored, 0, vectors), signs=signs
    )
    return state._replace(curvature=learnt), computed_once(hessian), ledger


def _goal(task: Task, state: State, local: _Local) -> tuple[Goal, Array]:
    """What the step is to lower, and the force that it is to cancel."""
    restoring, bounds, here = state.stage == Stage.RESTORATION, local.measure.bounds, local.here
    barrier = jnp.where(restoring, state.restoration.barrier, state.barrier)
    objective = jnp.where(restoring, 0, state.scaling.objective)
    pressed = -inward(state.bound_multipliers).sum(axis=0)
    from_bounds = jnp.where(state.stage == Stage.ESTIMATE, pressed, barrier * bounds.slope(here.gaps))
    own = jnp.where(restoring, local.force, jnp.pad(local.derivatives.gradient, (0, len(state.slacks))))
    gradient, force = (jnp.where(bounds.free, part + from_bounds, 0) for part in (own, local.force))
    sizes = jnp.abs(objective * here.point.f) + barrier * (jnp.abs(here.barrier) + bounds.felt.size)
    sizes += dot(jnp.abs(local.derivatives.gradient), jnp.abs(here.point.x / bounds.units[: task.n])) / 10
    noise = 10 * jnp.finfo(force.dtype).eps * sizes + local.weight * dot(jnp.abs(here.residual), local.measure.rounding)
    return computed_once(
        (Goal(objective=objective, barrier=barrier, residuals=local.weight, gradient=gradient, noise=noise), force)
    )


def _factor(structure: Structure, task: Task, state: State, local: _Local, hessian: Hessian) -> newton.Newton:
    on_slacks = jnp.pad(jnp.ones_like(state.slacks), (task.n, 0))
    stiffness = jnp.where(
        state.stage == Stage.ESTIMATE, on_slacks, (state.bound_multipliers / local.here.gaps).sum(axis=0)
    )
    looseness = jnp.where(heeded(task), 1 / positive_or(local.weight, jnp.inf), 1)
    bounds = local.measure.bounds
    sizes = jnp.maximum(jnp.abs(local.here.point.x) / bounds.units[: task.n], 1)  # a variable may outgrow its unit
    return newton.factor(
        structure.system,
        hessian,
        local.derivatives.jacobian,
        bounds.free,
        sizes,
        *computed_once((stiffness, looseness)),
        state.shift,
    )


def _advance(structure: Structure, task: Task, state: State, local: _Local, goal: Goal, step: Step) -> State:
    """Equations 12 and 14 to 16."""
    bounds = local.measure.bounds
    bound_multipliers = state.bound_multipliers
    restoring = state.stage == Stage.RESTORATION
    wanted = (goal.barrier - bound_multipliers * inward(step.direction.position[None])) / local.here.gaps
    change = computed_once(jnp.where(bounds.felt, wanted - bound_multipliers, 0))
    moved = bounds.near_central(
        bound_multipliers + longest_step(bound_multipliers, change, goal.barrier) * change,
        step.trial.gaps,
        goal.barrier,
    )
    estimate = state.multipliers + step.direction.multipliers
    multipliers = state.multipliers + jnp.where(step.accepted, step.length * step.direction.multipliers, 0)
    multipliers = jnp.where(
        state.stage == Stage.ESTIMATE, jnp.where(largest(estimate) <= WILD_ESTIMATE, estimate, 0), multipliers
    )
    multipliers = computed_once(jnp.where(restoring, 0, multipliers))
    learnt = state.curvature._replace(
        step=jnp.where(restoring, 0, (step.trial.point.x - local.here.point.x) / bounds.units[: task.n]),
        gradient=local.derivatives.gradient
        + structure.system.jacobian.transposed_times(local.derivatives.jacobian, multipliers),
    )
    return state._replace(
        slacks=step.trial.slacks,
        multipliers=multipliers,
        bound_multipliers=jnp.where(step.accepted, moved, bound_multipliers),
        curvature=learnt,
        damping=jnp.where(state.stage == Stage.NEWTON, _damping(task, state.damping, step), 0),
        idle=jnp.where(~restoring & (step.failed | (step.accepted & step.negligible)), state.idle + 1, 0),
    )


def _damping(task: Task, damping: Array, step: Step) -> Array:
    """A step that had to be cut short ran along a flat direction. The next gets the curvature that it lacked."""
    direction = step.direction.position[: task.n]
    lacking = jnp.abs(step.slope) / positive_or(dot(direction, direction), jnp.inf)
    cut = step.accepted & (step.length < jnp.maximum(CUT_SHORT * step.longest, BLOCKED))
    cut &= largest(direction) > FLAT  # damping a step that is short already would only call for more damping
    eased = jnp.where(step.length < 0.5 * step.longest, damping, damping / EASING)
    return jnp.where(cut, jnp.maximum(GAIN * lacking, damping), jnp.where(eased > 1e-12, eased, 0))


def _predicted_reduction(state: State, local: _Local, goal: Goal, step: Step, convex: Array) -> Array:
    """What the step foresaw, what the residuals are worth, and what the barrier holds back at bounds that press."""
    bound_multipliers, gaps = state.bound_multipliers, local.here.gaps
    held_back = jnp.sum(bound_multipliers * gaps * bound_multipliers / (bound_multipliers + gaps))
    foreseen = jnp.abs(step.slope) + dot(jnp.abs(state.multipliers), jnp.abs(local.here.residual)) + held_back
    trusted = convex & step.accepted & (step.length > 0.5)
    return jnp.where(trusted, (foreseen + goal.noise) / state.scaling.objective, jnp.inf)
