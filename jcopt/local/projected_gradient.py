"""An augmented Lagrangian whose subproblems are solved by projected gradient steps (Birgin and Martinez, 2014)."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt import random
from jcopt.budget import Ledger
from jcopt.configuration import check_choice, check_count, check_range, configuration
from jcopt.control import select, when
from jcopt.limits import MAX_BUDGET
from jcopt.local.derivatives import METHODS, slopes, variable_scales
from jcopt.local.linear import dot, largest, positive_or
from jcopt.local.refiner import FIRST_REACH, Progress, first_progress, first_status, inner_limits, kkt_error, satisfies
from jcopt.local.spectral import spectral_steps
from jcopt.points import Points
from jcopt.status import Status
from jcopt.task import Task

FIRST_PENALTY, PENALTY_GROWTH = 10.0, 5.0
ENOUGH_PROGRESS = 0.5  # the share of the constraints' error that a round must remove, or the penalty grows
ROUND_REDUCTION, LONGEST_ROUND = 0.1, 200  # a round ends when its gradient has shrunk so much, or after so many steps
REMEMBERED, MOST_TRIALS = 10, 25  # the line search is not monotone: it compares with the worst of the last few values
PROBES, PROBE_LENGTH = 4, 1e-3
MOST_IDLE_ROUNDS = 12


class Lagrangian(NamedTuple):
    multipliers: Array
    penalties: Array
    low: Array
    high: Array

    def estimates(self, point: Points) -> Array:
        """The multipliers that make the gradient at `point` that of an ordinary Lagrangian."""
        shifted = point.values[1:] + self.multipliers / self.penalties
        return self.penalties * (shifted - jnp.clip(shifted, self.low, self.high))

    def value(self, point: Points) -> Array:
        excess = (self.estimates(point) ** 2 - self.multipliers**2) / self.penalties
        return jnp.where(jnp.isfinite(point.f), point.f + excess.sum() / 2, jnp.inf)


class State(NamedTuple):
    progress: Progress
    scales: Array
    sizes: Array  # how much f and each constraint change over a unit distance
    lagrangian: Lagrangian
    optimizer: Any
    recent: Array
    round_steps: Array
    round_start: Array  # the residual with which the round began
    error: Array  # of the constraints, after the last round
    idle_rounds: Array


@configuration
class ProjectedGradient:
    """A first-order refiner whose memory grows only with variables plus constraints.

    Args:
        optimizer: any optax transformation. It sees each variable in units of its range and f in units of its slope.
            The default takes Barzilai-Borwein steps.
        derivatives: "auto" for autodiff where the problem allows it, or "finite" for finite differences.
        max_iterations: each takes one gradient.
        tolerance: the KKT residual, relative to f's slope, at which it has converged.
    """

    optimizer: Any = dataclasses.field(default=None, metadata={"static": True})
    derivatives: str = "auto"
    max_iterations: int = 20_000
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(
                f"optimizer must be an optax transformation, such as optax.adam(0.01), not {self.optimizer!r}"
            )
        check_choice(self, "derivatives", METHODS)
        check_count(self, "max_iterations", 1, MAX_BUDGET)
        check_range(self, "tolerance", 0, 1)

    def _optimizer(self) -> Any:
        import optax  # here, because it takes longer to import than a small problem takes to solve

        return optax.with_extra_args_support(self.optimizer or spectral_steps())

    def begin(self, task: Task, point: Points, reach: Array | float = FIRST_REACH) -> State:
        zero, count, ones = jnp.zeros_like(point.f), jnp.zeros((), np.int32), jnp.ones_like(point.values)
        lagrangian = Lagrangian(0 * ones[1:], ones[1:], task.floor, task.ceiling)
        optimizer, recent = self._optimizer().init(point.x), jnp.full(REMEMBERED, -jnp.inf, zero.dtype)
        scales = variable_scales(task, point.x)
        return State(
            first_progress(point), scales, ones, lagrangian, optimizer, recent, count, zero, zero + jnp.inf, count
        )

    def improve(self, task: Task, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        state, ledger = when(state.progress.iterations == 0, lambda c: _calibrate(task, *c), (state, ledger))
        point, scales, affordable = state.progress.point, state.scales, ledger.remaining >= task.n
        multipliers = state.lagrangian.estimates(point)
        weights = jnp.concatenate([jnp.ones_like(point.values[:1]), multipliers])
        gradient, ledger = slopes(task, ledger, point, scales, self.derivatives, state.idle_rounds > 0, weights)
        residual = kkt_error(task, point, scales, gradient, 0 * multipliers) / state.sizes[0]
        state = state._replace(round_start=jnp.where(state.round_steps == 0, residual, state.round_start))
        full_residual = kkt_error(task, point, scales, gradient, multipliers) / state.sizes[0]
        tolerance = jnp.maximum(self.tolerance, 1e4 * jnp.finfo(residual.dtype).eps)
        converged = satisfies(task, point) & (full_residual <= tolerance)

        state, following, ledger = self._descend(task, state, gradient, ledger)
        stuck = (following.x == point.x).all()
        round_over = (residual <= ROUND_REDUCTION * state.round_start) | stuck | (state.round_steps >= LONGEST_ROUND)
        state = select(round_over, _next_round(state, following), state)
        iterations = state.progress.iterations + 1
        status = first_status(
            (~affordable, Status.BUDGET),
            (converged, Status.CONVERGED),
            (state.idle_rounds >= MOST_IDLE_ROUNDS, Status.STALLED),
            (iterations >= self.max_iterations, Status.ITERATIONS),
        )
        progress = Progress(
            select(converged, point, following), status, iterations, multipliers, full_residual, state.progress.promise
        )
        return state._replace(progress=progress), ledger

    def _descend(self, task: Task, state: State, gradient: Array, ledger: Ledger) -> tuple[State, Points, Ledger]:
        """The optimizer's update, projected into the box, and halved until the Lagrangian accepts it."""
        import optax

        point, lagrangian, units = state.progress.point, state.lagrangian, positive_or(state.scales, 1)
        value, position, slope = lagrangian.value(point), point.x / units, gradient / state.sizes[0]
        update, optimizer = self._optimizer().update(
            slope,
            state.optimizer,
            position,
            value=value / state.sizes[0],
            grad=slope,
            new_round=state.round_steps == 0,
            value_fn=lambda moved: value / state.sizes[0] + dot(slope, moved - position),
        )
        move = optax.projections.projection_box(point.x + state.scales * update, task.lower, task.upper) - point.x
        recent = jnp.append(state.recent[1:], value)
        descent = jnp.minimum(dot(gradient, move / units), 0)
        ceiling = recent.max() + 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)

        def trial(carry: tuple[Array, Array, Points, Ledger]) -> tuple[Array, Array, Points, Ledger]:
            length, _, _, ledger = carry
            tried, ledger = task.evaluate(ledger, point.x + length * move)
            accepted = lagrangian.value(tried) <= ceiling + 1e-4 * length * descent
            return length / 2, accepted, select(accepted, tried, point), ledger

        start = jnp.ones_like(value), np.False_, point, ledger
        *_, following, ledger = lax.while_loop(lambda c: ~c[1] & (c[0] > 0.5**MOST_TRIALS), trial, start)
        return state._replace(optimizer=optimizer, recent=recent, round_steps=state.round_steps + 1), following, ledger


def _calibrate(task: Task, state: State, ledger: Ledger) -> tuple[State, Ledger]:
    """Measures the functions' sizes along a few fixed random directions, which needs no Jacobian."""
    point = state.progress.point
    signs = jnp.sign(random.uniform(np.zeros(2, np.uint32), (PROBES, task.n)) - 0.5)
    probes, ledger = task.evaluate(
        ledger, point.x[None] + PROBE_LENGTH * state.scales[None] * jnp.concatenate([signs, -signs])
    )
    changes = jnp.where(jnp.isfinite(probes.f)[:, None], probes.values - point.values[None], 0)
    sizes = positive_or(jnp.abs(changes).max(axis=0) / PROBE_LENGTH, 1)
    # The multipliers approach from outside, so the aim lies further in than the SQP's.
    low, high = inner_limits(task, jnp.finfo(sizes.dtype).eps ** 0.7 * sizes[1:])
    lagrangian = Lagrangian(0 * low.clip(0, 0), FIRST_PENALTY * (sizes[0] / sizes[1:]) / sizes[1:], low, high)
    return state._replace(sizes=sizes, lagrangian=lagrangian), ledger


def _next_round(state: State, point: Points) -> State:
    """Updates the multipliers, and raises the penalties if the constraints are not closing fast enough."""
    old = state.lagrangian
    multipliers = old.estimates(point)
    error = largest((multipliers - old.multipliers) / old.penalties / state.sizes[1:])
    slow = (error > ENOUGH_PROGRESS * state.error) & (error > jnp.finfo(error.dtype).eps ** 0.75)
    lagrangian = old._replace(multipliers=multipliers, penalties=jnp.where(slow, PENALTY_GROWTH, 1) * old.penalties)
    idle = (state.round_steps <= 1) | (slow & (error > 0.99 * state.error))
    return state._replace(
        lagrangian=lagrangian,
        recent=jnp.full_like(state.recent, -jnp.inf),
        round_steps=jnp.zeros_like(state.round_steps),
        error=error,
        idle_rounds=jnp.where(idle, state.idle_rounds + 1, 0),
    )
