"""Levenberg-Marquardt steps from the normal equations, for a sum of squares with bounds and no other constraints.

An iteration is one pass for the residuals and their slopes, and one factorisation. The damping follows Nielsen (1999).
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import dot, largest, positive_or
from jcopt.local.marquardt.equations import DenseEquations, Equations, Normal
from jcopt.local.refiner import FIRST_REACH, Progress, first_progress, first_status
from jcopt.modelling.model import Function
from jcopt.modelling.tracing.formula import Formula
from jcopt.primitives.configuration import configuration
from jcopt.primitives.limits import MAX_RESIDUALS
from jcopt.status import Status
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select, when_any, zeros_like_result

if TYPE_CHECKING:
    from jcopt.local.marquardt.sparse_equations import SparseEquations

FIRST_DAMPING = 0.01  # beside the diagonal of J'J
USUAL_FALL, FASTEST_FALL = 0.05, 1e-4  # of the damping, after a good step and after one that was foreseen exactly
LEAST_DAMPING = 16  # rounding errors, which keep dependent columns from breaking the factorisation
NEGLIGIBLE, LOST, SINGULAR = 0.85, 0.5, 0.6  # powers of the rounding error: two shares of f, and one of the diagonal


class Plan(NamedTuple):
    x: Array  # inside the box
    predicted: Array  # the fall of f on the way there
    promise: Array  # and the fall if the box did not cut the step short
    pivots: Array


class State(NamedTuple):
    progress: Progress
    normal: Normal
    plan: Plan
    steepest: Array  # the largest diagonal so far, by which the damping is scaled (Moré, 1978)
    damping: Array
    growth: Array  # of the damping, if the next step fails
    probed: Array  # whether an undamped step has been tried from this point


@configuration
class Marquardt:
    """With `sparse`, it finds and factors only the Jacobian's entries."""

    max_iterations: int = 200
    sparse: bool = False

    derivatives = "auto"
    differentiated_outputs = MAX_RESIDUALS  # so many that forward passes find them

    def begin(self, task: Task, point: Points, reach: Array | float = FIRST_REACH) -> State:
        """The first iteration visits the `point` itself."""
        zero, vector = jnp.zeros_like(point.f), jnp.zeros_like(point.x)
        residuals = jnp.zeros(task.function.n_components, zero.dtype)
        return State(
            progress=first_progress(point),
            normal=zeros_like_result(lambda: self._equations(task).at(lambda x: residuals + x[0], point.x)),
            plan=Plan(x=point.x, predicted=zero, promise=zero, pivots=vector),
            steepest=vector,
            damping=zero + FIRST_DAMPING,
            growth=zero + 2,
            probed=jnp.array(False),
        )

    def improve(self, task: Task, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        """Tries the planned step, and plans the next."""
        equations, start, first = self._equations(task), state.progress.point, state.progress.iterations == 0
        affordable = ledger.remaining > task.n
        trial, normal, ledger = self._visit(task, state, ledger)
        accepted = affordable & (first | (trial.f < start.f))
        point, normal = computed_once(select(accepted, (trial, normal), (start, state.normal)))

        ratio = (start.f - trial.f) / state.plan.predicted
        fastest = jnp.clip(jnp.abs(1 - ratio), FASTEST_FALL, USUAL_FALL)
        fall = jnp.where(first, 1, jnp.clip(1 - (2 * ratio - 1) ** 3, fastest, 2))
        eps = jnp.finfo(ratio.dtype).eps
        damping = jnp.maximum(state.damping * jnp.where(accepted, fall, state.growth), eps**2)
        steepest = jnp.maximum(state.steepest, normal.diagonal)
        free = computed_once(_can_move(task, point.x, normal))

        # A damped step that promises nothing shows nothing. Only an undamped one can tell that the fit has ended.
        rounding = eps**2 * dot(point.x**2, jnp.where(free, normal.diagonal, 0))
        noise = eps**LOST * point.f + 2 * jnp.sqrt(point.f * rounding)
        in_vain, probed = ~accepted & ~(state.plan.promise > noise), state.probed & ~accepted
        negligible = eps**NEGLIGIBLE * point.f + 4 * rounding

        def replan(carry: tuple[Plan, Array, Array]) -> tuple[Plan, Array, Array]:
            _, undamped, _ = carry
            plan = _plan(task, equations, point.x, normal, free, jnp.where(undamped, 0, damping) * steepest)
            return plan, undamped | ~(plan.promise > negligible), undamped | (plan.promise > negligible)

        plan, spent, _ = loops.while_loop(lambda carry: ~carry[2], replan, (state.plan, in_vain, jnp.array(False)))
        converged = spent & (plan.promise <= negligible + jnp.where(in_vain, noise, 0))

        iterations = state.progress.iterations + 1
        slopes = jnp.where(free, normal.gradient / jnp.sqrt(normal.diagonal), 0)
        progress = state.progress._replace(
            point=point,
            status=first_status(
                (~affordable, Status.BUDGET),
                (~jnp.isfinite(point.f), Status.NO_FINITE_VALUE),
                (~jnp.isfinite(normal.diagonal.sum()), Status.STALLED),
                (converged, Status.CONVERGED),
                (spent & probed, Status.STALLED),
                (iterations >= self.max_iterations, Status.ITERATIONS),
            ),
            iterations=iterations,
            kkt_residual=largest(slopes) / positive_or(jnp.sqrt(point.f + rounding / eps), 1),
            predicted_reduction=jnp.where(spent, plan.promise, jnp.inf),
        )
        return State(
            progress=progress,
            normal=normal,
            plan=plan,
            steepest=steepest,
            damping=damping,
            growth=jnp.where(accepted, 2, 2 * state.growth),
            probed=probed | spent,
        ), ledger

    def _equations(self, task: Task) -> Equations:
        assert isinstance(task.function, Formula)
        return (self.sparse and sparse_equations_of(task.function, task.n)) or DenseEquations(task.function)

    def _visit(self, task: Task, state: State, ledger: Ledger) -> tuple[Points, Normal, Ledger]:
        """The planned point, and the equations there. A costly function is differentiated only if it has fallen."""
        x, equations = state.plan.x, self._equations(task)

        def linearise(ledger: Ledger) -> tuple[Normal, Ledger]:
            normal, _, ledger = task.differentiate(
                ledger, lambda function: equations.at(lambda x: function(x)[1:], x), components=True
            )
            return normal, ledger

        if task.traits.cheap and not self.sparse:
            normal, ledger = linearise(ledger)
            trial = task.score(x, normal.f[None])
            stack = jax.tree.map(lambda leaf: leaf[None], trial)
            return trial, normal, task.speculator().enter(ledger, stack, jnp.ones(1, bool), calls=1)
        trial, ledger = task.evaluate(ledger, x)
        wanted = (trial.f < state.progress.point.f) | (state.progress.iterations == 0)
        return trial, *when_any(wanted, lambda carry: linearise(carry[1]), (state.normal, ledger))


def sparse_equations_of(function: Function, n: int) -> "SparseEquations | None":
    """Those of a large fit by squares that has no constraints, if it is sparse. Only then is SciPy imported."""
    if not isinstance(function, Formula) or function.combination != "squares" or not function.outline:
        return None
    if function.n_ineq or function.n_eq or function.noisy or not function.differentiable:
        return None
    from jcopt.local.marquardt.sparse_equations import sparse_equations

    return sparse_equations(function, n)


def is_singular(state: State) -> Array:
    """Whether the normal equations have lost a direction, or a variable has lost the effect that it had."""
    eps, diagonal = jnp.finfo(state.damping.dtype).eps, state.normal.diagonal
    return ((state.plan.pivots < eps**SINGULAR * diagonal) | (diagonal < eps * state.steepest)).any()


def _can_move(task: Task, x: Array, normal: Normal) -> Array:
    pressed = jnp.where(normal.gradient > 0, x <= task.lower, x >= task.upper)
    return task.continuous & (normal.diagonal > 0) & ~pressed


def _plan(task: Task, equations: Equations, x: Array, normal: Normal, free: Array, damping: Array) -> Plan:
    damping = damping + LEAST_DAMPING * jnp.finfo(x.dtype).eps * normal.diagonal
    step, pivots = equations.solve(normal, free, damping)
    target = computed_once(jnp.clip(x + jnp.where(jnp.isfinite(step), step, 0), task.lower, task.upper))
    taken = target - x
    return computed_once(
        Plan(
            x=target,
            predicted=-2 * dot(normal.gradient, taken) - equations.curvature(normal, taken),
            promise=dot(step, damping * step - normal.gradient),
            pivots=jnp.where(free, pivots, jnp.inf),
        )
    )
