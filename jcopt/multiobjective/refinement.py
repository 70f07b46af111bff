"""Solves a batch of scalarised subproblems (Pascoletti and Serafini, 1984) by trust-region SQP.

With each objective measured from an anchor and in its scale, as z, a subproblem is

    minimise  max(z) + augmentation * sum(z),  subject to the constraints.

Its solutions are Pareto optimal whatever the front's shape. A large augmentation comes first, since it also settles the
variables that the greatest objective does not feel. If it has pulled the point aside, a negligible one follows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.local.derivatives import variable_scales
from jcopt.local.linear import dot, largest, matvec, norm, positive_or, vecmat
from jcopt.local.qp.boxed_step import Limits, boxed_step
from jcopt.multiobjective.designs import Designs, evaluate
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, select, take, when_any

FIRST_AUGMENTATION, LAST_AUGMENTATION = 0.03, 1e-8
TOLERANCE, END_TOLERANCE = 1e-9, 1e-15  # of the predicted reduction. At an end a tiny one still moves the point far
MARGIN = 1e-10  # of the variables' scales: how far inside its constraints a step aims
FIRST_RADIUS, LEAST_RADIUS = 0.2, 1e-9
MOST_CORRECTIONS, MOST_REJECTIONS, MOST_ITERATIONS = 3, 5, 15
SHORTEST_SECANT = 1e-6  # over a shorter step, the change of the slopes is their rounding
MOST_SHRINKAGE = 0.5  # of the Hessian, in one update
MOST_RESCALING = 10  # if the scales have shrunk by more, the differences were too coarse to show convergence
SLACK_CURVATURE = 1e-3  # given to the variable that stands for max(z), as the QP must be strictly convex


class Subproblem(NamedTuple):
    start: Designs
    anchor: Array
    scales: Array
    counted: Array  # which objectives are in the maximum: one alone leads to an end of the front


class Lane(NamedTuple):
    """A subproblem under way. Steps are in the scales of its start's variables. Outputs are z and the constraints."""

    subproblem: Subproblem
    point: Designs
    augmentation: Array
    jacobian: Array  # (outputs, n)
    hessian: Array
    cold: Array  # whether the Hessian began as a guess
    multipliers: Array  # (outputs,)
    penalties: Array  # (constraints,)
    radius: Array
    step: Array  # the last that was tried
    errors: Array  # of the linear model at that trial, while it is being corrected
    predicted: Array  # the reduction of the merit by the step before its corrections
    corrections: Array
    rejections: Array  # in a row
    iterations: Array
    moved: Array  # so that the Jacobian is out of date
    busy: Array
    converged: Array


class Proposal(NamedTuple):
    step: Array
    predicted: Array
    multipliers: Array
    penalties: Array
    elastic: Array


def open_lane(subproblem: Subproblem, hessian: Array) -> Lane:
    """A `hessian` of zeros stands for none."""
    start, zero = subproblem.start, jnp.zeros((), hessian.dtype)
    outputs = jnp.zeros(len(start.objectives) + len(start.constraints), hessian.dtype)
    return Lane(
        subproblem=subproblem,
        point=start,
        augmentation=zero + FIRST_AUGMENTATION,
        jacobian=jnp.zeros((len(outputs), len(start.x)), hessian.dtype),
        hessian=hessian,
        cold=(hessian == 0).all(),
        multipliers=outputs,
        penalties=jnp.zeros_like(start.constraints),
        radius=zero + FIRST_RADIUS,
        step=jnp.zeros_like(start.x),
        errors=outputs,
        predicted=zero,
        corrections=jnp.int32(0),
        rejections=jnp.int32(0),
        iterations=jnp.int32(0),
        moved=jnp.array(True),
        busy=start.valid,
        converged=jnp.array(False),
    )


def advance(task: Task, ledger: Ledger, lanes: Lane) -> tuple[Lane, Ledger]:
    """Each busy lane tries one point, after taking differences if it has moved."""
    units = computed_once(jax.vmap(lambda x: variable_scales(task, x))(lanes.subproblem.start.x))
    lanes, ledger = when_any((lanes.busy & lanes.moved).any(), lambda c: _linearise(task, units, *c), (lanes, ledger))

    def propose(i: Array, proposals: Proposal) -> Proposal:
        lane = take(lanes, i)
        return when_any(lane.busy & ~ledger.waits, lambda p: put(p, i, _propose(task, take(units, i), lane)), proposals)

    blank = Proposal(lanes.step, lanes.predicted, lanes.multipliers, lanes.penalties, lanes.busy)
    proposals = loops.fori_loop(np.int32(0), np.int32(len(lanes.busy)), propose, blank)
    stationary = computed_once(jax.vmap(_is_stationary)(lanes, proposals))
    trials, ledger = evaluate(task, ledger, lanes.point.x + proposals.step * units, lanes.busy & ~stationary)
    judged = jax.vmap(lambda *each: _judge(task, *each))(lanes, proposals, trials, stationary)
    return select(lanes.busy, judged, lanes), ledger


def scalarised(lane: Lane, designs: Designs) -> Array:
    z = _outputs(lane.subproblem, designs)[: len(designs.objectives)]
    return _greatest(lane, z) + lane.augmentation * z.sum()


def _greatest(lane: Lane, z: Array) -> Array:
    return jnp.where(lane.subproblem.counted, z, -jnp.inf).max()


def _outputs(subproblem: Subproblem, designs: Designs) -> Array:
    return jnp.concatenate([(designs.objectives - subproblem.anchor) / subproblem.scales, designs.constraints])


def _linearise(task: Task, units: Array, lanes: Lane, ledger: Ledger) -> tuple[Lane, Ledger]:
    """Forward differences for all lanes in one batch. A slope whose probe fails counts as zero."""
    x, due = lanes.point.x, lanes.busy & lanes.moved
    sizes = jnp.sqrt(jnp.finfo(x.dtype).eps * jnp.maximum(jnp.abs(x), units) * units)
    shifted = computed_once(jnp.where(x + sizes <= task.upper[None], x + sizes, x - sizes))
    points = jnp.where(jnp.eye(task.n, dtype=bool)[None], shifted[:, None], x[:, None])
    wanted = due[:, None] & (shifted != x)
    probes, ledger = evaluate(task, ledger, points.reshape(-1, task.n), wanted.reshape(-1))
    probes = jax.tree.map(lambda leaf: leaf.reshape(*wanted.shape, *leaf.shape[1:]), probes)

    def with_slopes(lane: Lane, probes: Designs, distances: Array, units: Array) -> Lane:
        rises = jnp.concatenate(
            [
                (probes.objectives - lane.point.objectives[None]) / lane.subproblem.scales[None],
                probes.constraints - lane.point.constraints[None],
            ],
            axis=1,
        )
        slopes = rises * (units / distances)[:, None]
        jacobian = computed_once(jnp.where(probes.valid[:, None] & jnp.isfinite(slopes), slopes, 0).T)
        return lane._replace(jacobian=jacobian, hessian=_updated_hessian(lane, jacobian), moved=jnp.array(False))

    return select(due, jax.vmap(with_slopes)(lanes, probes, shifted - x, units), lanes), ledger


def _updated_hessian(lane: Lane, jacobian: Array) -> Array:
    """Damped BFGS (Nocedal and Wright, procedure 18.2). A guess is first shrunk if it overrates the curvature."""
    step, change = lane.step, vecmat(lane.multipliers, jacobian - lane.jacobian)
    image = matvec(lane.hessian, step)
    modelled, found = dot(step, image), dot(step, change)
    shrink = jnp.where(lane.cold & (lane.iterations <= 2), jnp.clip(found / modelled, MOST_SHRINKAGE, 1), 1)
    image, modelled = shrink * image, shrink * modelled
    share = jnp.where(found < 0.2 * modelled, 0.8 * modelled / (modelled - found), 1)
    change = computed_once(share * change + (1 - share) * image)
    updated = shrink * lane.hessian + jnp.outer(change, change) / dot(step, change) - jnp.outer(image, image) / modelled
    updated = computed_once(updated)
    kept = jnp.where(
        (largest(step) > SHORTEST_SECANT) & (modelled > 0) & jnp.isfinite(updated).all(), updated, lane.hessian
    )
    slope = positive_or(norm(jacobian[: len(lane.point.objectives)]).mean(), 1)
    return jnp.where((lane.hessian != 0).any(), kept, slope * jnp.eye(len(step), dtype=step.dtype))


def _aims(task: Task, lane: Lane) -> tuple[Array, Array]:
    """The constraints' limits, drawn in so that rounding leaves a solution feasible."""
    margins = jnp.minimum(MARGIN * norm(lane.jacobian[len(lane.point.objectives) :]), (task.ceiling - task.floor) / 2)
    return task.floor + margins, task.ceiling - margins


def _merit(task: Task, lane: Lane, penalties: Array, outputs: Array) -> Array:
    z, constraints = jnp.split(outputs, [len(lane.point.objectives)])
    floor, ceiling = _aims(task, lane)
    violations = jnp.maximum(jnp.maximum(constraints - ceiling, floor - constraints), 0)
    return _greatest(lane, z) + lane.augmentation * z.sum() + dot(penalties, violations)


def _propose(task: Task, units: Array, lane: Lane) -> Proposal:
    """The QP in the step and the change of max(z). With `errors` it is a second-order correction (Fletcher, 1982)."""
    m, x, outputs = len(lane.point.objectives), lane.point.x, _outputs(lane.subproblem, lane.point)
    z, constraints = jnp.split(outputs + lane.errors, [m])
    floor, ceiling = _aims(task, lane)
    infinity, lengths = jnp.full(1, jnp.inf, x.dtype), positive_or(units, jnp.inf)
    headroom = jnp.where(lane.subproblem.counted, _greatest(lane, z) - z, jnp.inf)
    limits = Limits(
        jacobian=jnp.column_stack([lane.jacobian, -(jnp.arange(len(outputs)) < m).astype(x.dtype)]),
        low=jnp.concatenate([jnp.full_like(z, -jnp.inf), floor - constraints]),
        high=jnp.concatenate([headroom, ceiling - constraints]),
        lower=jnp.concatenate([jnp.maximum((task.lower - x) / lengths, -lane.radius), -infinity]),
        upper=jnp.concatenate([jnp.minimum((task.upper - x) / lengths, lane.radius), infinity]),
    )
    gradient = jnp.append(lane.augmentation * lane.jacobian[:m].sum(axis=0), 1)
    hessian = jnp.pad(lane.hessian, (0, 1)) + np.diag(np.r_[np.zeros(task.n), SLACK_CURVATURE]).astype(x.dtype)
    slope = 1 + largest(lane.jacobian[:m])
    solution = boxed_step(*computed_once((gradient, hessian, limits)), 1e-9 * slope, slope)
    step, multipliers = solution.step[:-1], solution.multipliers
    needed = 2 * jnp.abs(multipliers[m:])
    penalties = jnp.maximum(needed, (lane.penalties + needed) / 2)
    modelled = _merit(task, lane, penalties, outputs + matvec(lane.jacobian, step))
    multipliers = multipliers + jnp.where(jnp.arange(len(outputs)) < m, lane.augmentation, 0)
    corrects = lane.corrections > 0
    predicted = _merit(task, lane, penalties, outputs) - modelled - dot(step, matvec(lane.hessian, step)) / 2
    return Proposal(
        step=step,
        predicted=jnp.where(corrects, lane.predicted, predicted),
        # The prices of constraints that cannot be met say nothing of the curvature.
        multipliers=jnp.where(solution.elastic, 0, multipliers),
        penalties=jnp.where(corrects, lane.penalties, penalties),
        elastic=solution.elastic,
    )


def _tolerance(lane: Lane) -> Array:
    at_end = ~lane.subproblem.counted.all()
    return jnp.where(at_end, jnp.where(lane.augmentation == LAST_AUGMENTATION, END_TOLERANCE, 1e-5), TOLERANCE)


def _is_stationary(lane: Lane, proposal: Proposal) -> Array:
    return (proposal.predicted < _tolerance(lane) / 10) & (lane.point.feasible | proposal.elastic)


def _judge(task: Task, lane: Lane, proposal: Proposal, trial: Designs, stationary: Array) -> Lane:
    """Corrects, accepts or rejects the trial, and ends the subproblem when there is no more to gain."""
    before, after = _outputs(lane.subproblem, lane.point), _outputs(lane.subproblem, trial)
    gain = _merit(task, lane, proposal.penalties, before) - _merit(task, lane, proposal.penalties, after)
    ratio = jnp.where(trial.valid, gain / positive_or(proposal.predicted, jnp.inf), -1)
    length, slight = largest(proposal.step), proposal.predicted < _tolerance(lane)
    mends = (ratio < 0.25) & (lane.corrections == 0) & ~slight
    restores = ~trial.feasible & (lane.corrections < MOST_CORRECTIONS) & ((ratio > 0) | slight)
    corrects = trial.valid & ~proposal.elastic & (mends | restores)
    accepts = ~corrects & ((ratio > 0.01) | (slight & trial.feasible & ~lane.point.feasible))
    corrects, accepts = computed_once((corrects, accepts))
    rejects, unconfined = ~corrects & ~accepts, length < 0.99 * lane.radius
    grown = jnp.where(ratio > 0.5, jnp.maximum(lane.radius, 3 * length), lane.radius)
    lane = lane._replace(
        point=select(accepts, trial, lane.point),
        multipliers=proposal.multipliers,
        penalties=proposal.penalties,
        radius=jnp.where(stationary | corrects, lane.radius, jnp.where(accepts, grown, length / 4)),
        step=proposal.step,
        errors=jnp.where(corrects, after - before - matvec(lane.jacobian, proposal.step), 0),
        predicted=proposal.predicted,
        corrections=jnp.where(corrects, lane.corrections + 1, 0),
        rejections=jnp.where(accepts, 0, lane.rejections + rejects),
        iterations=lane.iterations + accepts,
        moved=accepts,
    )
    solved = stationary | (slight & ~corrects & lane.point.feasible)
    stuck = (lane.rejections >= MOST_REJECTIONS) | (lane.radius < LEAST_RADIUS)
    ended = solved | stuck | (lane.iterations >= MOST_ITERATIONS + 2 * task.continuous.sum())
    is_in_scale = variable_scales(task, lane.subproblem.start.x) <= MOST_RESCALING * variable_scales(task, lane.point.x)
    converged = solved & lane.point.feasible & unconfined & is_in_scale.all()
    return _next_stage(lane._replace(busy=~ended, converged=converged))


def _next_stage(lane: Lane) -> Lane:
    z = _outputs(lane.subproblem, lane.point)[: len(lane.point.objectives)]
    aside = ~lane.subproblem.counted.all() | ((z.max() > 0) & (z.max() - z.min() > 1e-4))
    goes_on = ~lane.busy & lane.point.feasible & aside & (lane.augmentation > LAST_AUGMENTATION)
    return lane._replace(
        augmentation=jnp.where(goes_on, LAST_AUGMENTATION, lane.augmentation),
        radius=jnp.where(goes_on, FIRST_RADIUS, lane.radius),
        rejections=jnp.where(goes_on, 0, lane.rejections),
        iterations=jnp.where(goes_on, 0, lane.iterations),
        busy=lane.busy | goes_on,
    )
