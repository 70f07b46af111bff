"""An augmented Lagrangian whose subproblems are solved by projected gradient steps (Birgin and Martinez, 2014)."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
from jcopt.local.linear import dot, largest, norm, positive_or
from jcopt.local.projected_gradient.spectral import spectral_steps
from jcopt.local.refiner import (
    FIRST_REACH,
    Progress,
    first_progress,
    first_status,
    inner_limits,
    kkt_error,
    satisfies,
    unbalanced,
)
from jcopt.primitives import random
from jcopt.primitives.configuration import check_choice, check_count, check_range, configuration
from jcopt.primitives.limits import MAX_BUDGET
from jcopt.status import Status
from jcopt.xla import loops
from jcopt.xla.arrays import PyTree
from jcopt.xla.control import select, when_any
from jcopt.xla.inlining import as_usual

if TYPE_CHECKING:
    import optax

FIRST_PENALTY, PENALTY_GROWTH = 100.0, 5.0
ENOUGH_PROGRESS = 0.5  # the share of the constraints' error that a round must remove, or the penalty grows
ROUND_ACCURACY, LONGEST_ROUND = 1.0, 300
REMEMBERED, MOST_TRIALS = 10, 25  # the line search is not monotone: it compares with the worst of the last few values
PROBES, PROBE_LENGTH = 4, 1e-3
MARGIN_SHARE = 0.01  # of the tolerance
MOST_IDLE_ROUNDS = 20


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
    optimizer: PyTree
    recent: Array
    round_steps: Array
    error: Array  # of the constraints, after the last round
    least_residual: Array
    idle_rounds: Array
    noise_level: noise.NoiseLevel | None  # only for differences of functions that may be noisy

    def with_multipliers(self, multipliers: Array) -> "State":
        """A warm start: the first round's Lagrangian has them."""
        return self._replace(lagrangian=self.lagrangian._replace(multipliers=multipliers))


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

    optimizer: "optax.GradientTransformation | None" = dataclasses.field(default=None, metadata={"static": True})
    derivatives: str = "auto"
    max_iterations: int = 20_000
    tolerance: float = 1e-7

    differentiated_outputs = 1  # it differentiates one weighted sum

    def __post_init__(self) -> None:
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(
                f"optimizer must be an optax transformation, such as optax.adam(0.01), not {self.optimizer!r}"
            )
        check_choice(self, "derivatives", METHODS)
        check_count(self, "max_iterations", 1, MAX_BUDGET)
        check_range(self, "tolerance", 0, 1)

    def _optimizer(self) -> "optax.GradientTransformation":
        import optax  # here, because it takes longer to import than a small problem takes to solve

        return optax.with_extra_args_support(self.optimizer or spectral_steps())

    def begin(self, task: Task, point: Points, reach: Array | float = FIRST_REACH) -> State:
        ones = jnp.ones_like(point.values)
        unknown = jnp.full_like(point.f, jnp.inf)
        return State(
            progress=first_progress(point),
            scales=variable_scales(task, point.x),
            sizes=ones,
            lagrangian=Lagrangian(multipliers=0 * ones[1:], penalties=ones[1:], low=task.floor, high=task.ceiling),
            optimizer=self._optimizer().init(point.x),
            recent=jnp.full(REMEMBERED, -unknown),
            round_steps=jnp.int32(0),
            error=unknown,
            least_residual=unknown,
            idle_rounds=jnp.int32(0),
            noise_level=noise.unmeasured(point) if adapts_to_noise(task, self.derivatives) else None,
        )

    def improve(self, task: Task, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        """One gradient, then either a step or, once a round's subproblem is solved well enough, new multipliers."""
        tolerance = jnp.maximum(self.tolerance, 1e3 * jnp.finfo(state.error.dtype).eps)
        state, ledger = when_any(
            state.progress.iterations == 0, lambda c: _calibrate(task, tolerance, *c), (state, ledger)
        )
        point = state.progress.point
        scales = state.scales
        sizes = state.sizes
        affordable = can_differentiate(task, self.derivatives, ledger)
        multipliers = state.lagrangian.estimates(point)
        weights = jnp.concatenate([jnp.ones_like(sizes[:1]), multipliers])
        gradient, ledger = first_derivatives(
            task, ledger, point, scales, self.derivatives, state.idle_rounds > 0, state.noise_level, weights
        )
        residual = kkt_error(task, point, scales, gradient, multipliers) / sizes[0]
        converged = satisfies(task, point) & (residual <= tolerance)
        if state.noise_level is not None:  # a slope that looks like zero may have been lost in noise
            doubtful = converged | (state.idle_rounds > 0) | (state.progress.iterations == 0)
            noise_level, changed, ledger = noise.measure(task, ledger, point, scales, state.noise_level, doubtful)
            converged &= ~changed & (noise_level.responds | ~task.continuous.any())
            state = state._replace(noise_level=noise_level)
        elif takes_differences(task, self.derivatives):
            converged &= gradient.any() | ~task.continuous.any()

        # A subproblem is solved to a share of the constraints' error. The share must not follow the penalties: a loose
        # solution looks like a reason to raise them, and they would run away.
        errors = (multipliers - state.lagrangian.multipliers) / state.lagrangian.penalties / sizes[1:]
        slope = norm(unbalanced(task, point.x, scales, gradient)) / sizes[0]
        solved = slope <= ROUND_ACCURACY * norm(errors)
        steps = ~(solved & (state.round_steps > 0)) & ~converged & (state.round_steps < LONGEST_ROUND)
        state, ledger = when_any(steps, lambda c: self._descend(task, gradient, *c), (state, ledger))
        stuck = (state.progress.point.x == point.x).all()
        # An optimizer that has failed to move may hold a ruined model.
        optimizer = select(stuck & ~solved, self._optimizer().init(point.x), state.optimizer)
        state = select(stuck, _next_round(state, residual, largest(errors), solved), state)._replace(
            optimizer=optimizer
        )
        iterations = state.progress.iterations + 1
        status = first_status(
            (~affordable, Status.BUDGET),
            (converged, Status.CONVERGED),
            (state.idle_rounds >= MOST_IDLE_ROUNDS, Status.STALLED),
            (iterations >= self.max_iterations, Status.ITERATIONS),
        )
        progress = Progress(
            point=state.progress.point,
            status=status,
            iterations=iterations,
            multipliers=multipliers,
            kkt_residual=residual,
            predicted_reduction=state.progress.predicted_reduction,
        )
        return state._replace(progress=progress), ledger

    def _descend(self, task: Task, gradient: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        """The optimizer's update, projected into the box, and halved until the Lagrangian accepts it."""
        import optax

        point = state.progress.point
        lagrangian = state.lagrangian
        units = positive_or(state.scales, 1)
        value = lagrangian.value(point)
        position = point.x / units
        slope = gradient / state.sizes[0]
        free_slope = unbalanced(task, point.x, state.scales, slope)
        height = value / state.sizes[0]

        def model(moved: Array) -> Array:
            """For optax's line searches, which must not evaluate the problem uncounted. It passes their first try."""
            return lax.stop_gradient(height + dot(free_slope, moved - position) / 2)

        extras = {"value": height, "grad": free_slope, "value_fn": model}
        update, optimizer = as_usual(self._optimizer().update)(free_slope, state.optimizer, position, **extras)

        def projected(update: Array) -> Array:
            return optax.projections.projection_box(point.x + state.scales * update, task.lower, task.upper) - point.x

        steepest = projected(-slope * positive_or(norm(update), 1) / positive_or(norm(free_slope), 1))
        move = jnp.where(dot(gradient, projected(update) / units) < 0, projected(update), steepest)
        descent = dot(gradient, move / units)
        recent = jnp.append(state.recent[1:], value)
        ceiling = recent.max() + 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)

        def trial(carry: tuple[Array, Array, Points, Ledger]) -> tuple[Array, Array, Points, Ledger]:
            length, _, _, ledger = carry
            tried, ledger = task.evaluate(ledger, point.x + length * move)
            accepted = lagrangian.value(tried) <= ceiling + 1e-4 * length * descent
            return length / 2, accepted, select(accepted, tried, point), ledger

        start = jnp.ones_like(value), descent == 0, point, ledger
        *_, following, ledger = loops.while_loop(lambda c: ~c[1] & (c[0] > 0.5**MOST_TRIALS), trial, start)
        progress = state.progress._replace(point=following)
        return state._replace(
            progress=progress, optimizer=optimizer, recent=recent, round_steps=state.round_steps + 1
        ), ledger


def _calibrate(task: Task, tolerance: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
    """Measures the functions' sizes along a few fixed random directions, which needs no Jacobian."""
    point = state.progress.point
    signs = jnp.sign(random.uniform(jnp.zeros(2, np.uint32), (PROBES, task.n)) - 0.5)
    moves = PROBE_LENGTH * state.scales[None] * jnp.concatenate([signs, -signs])
    probes, ledger = task.evaluate(ledger, point.x[None] + moves)
    changes = jnp.where(jnp.isfinite(probes.f)[:, None], probes.values - point.values[None], 0)
    sizes = positive_or(jnp.abs(changes).max(axis=0) / PROBE_LENGTH, 1)
    # The iterates approach from outside, so the aim lies further in than the SQP's.
    low, high = inner_limits(task, tolerance * MARGIN_SHARE * sizes[1:])
    lagrangian = Lagrangian(
        multipliers=state.lagrangian.multipliers,
        penalties=FIRST_PENALTY * (sizes[0] / sizes[1:]) / sizes[1:],
        low=low,
        high=high,
    )
    return state._replace(sizes=sizes, lagrangian=lagrangian), ledger


def _next_round(state: State, residual: Array, error: Array, solved: Array) -> State:
    """Updates the multipliers. Penalties rise if the constraints stay nearly as far, and fall if the round was long."""
    old, point = state.lagrangian, state.progress.point
    too_low = solved & (error > ENOUGH_PROGRESS * state.error)
    too_high = ~solved & (state.round_steps >= LONGEST_ROUND)
    penalties = jnp.where(too_low, PENALTY_GROWTH, jnp.where(too_high, 1 / PENALTY_GROWTH, 1)) * old.penalties
    residual = jnp.maximum(residual, error)
    return state._replace(
        lagrangian=old._replace(multipliers=old.estimates(point), penalties=penalties),
        recent=jnp.full_like(state.recent, -jnp.inf),
        round_steps=jnp.int32(0),
        error=error,
        least_residual=jnp.minimum(residual, state.least_residual),
        idle_rounds=jnp.where(residual < 0.99 * state.least_residual, 0, state.idle_rounds + 1),
    )
