"""Solves a strictly convex quadratic program in one step, with its exact Hessian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger, derivative_cost
from jcopt.core.task import Task
from jcopt.local.derivatives import first_derivatives, is_automatic, variable_scales
from jcopt.local.elimination import inverse_factor
from jcopt.local.linear import largest, matmul, matvec, norm, positive_or, vecmat
from jcopt.local.qp.active_set import solve_qp
from jcopt.local.refiner import RUNNING, Progress, first_progress, kkt_error, satisfies, step_limits, unbalanced
from jcopt.local.sqp.subproblem import Linearisation
from jcopt.modelling.tracing.degree import is_quadratic_program
from jcopt.modelling.tracing.formula import Formula
from jcopt.status import Status
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select, when_masked


def is_quadratic(task: Task, derivatives: str) -> bool:
    formula = task.function
    if not isinstance(formula, Formula) or formula.noisy or not is_automatic(task, derivatives):
        return False
    return is_quadratic_program(formula.jaxpr, formula.position)


def solve_quadratic(task: Task, ledger: Ledger) -> tuple[Progress, Ledger]:
    """From the best point so far. Unless the status says that it has converged, a refiner should go on from there."""
    cost = derivative_cost(task.n, 2) + 2 * task.n + 1
    start = first_progress(ledger.best)
    affordable = (start.status == RUNNING) & (ledger.remaining >= 2 * cost)  # since it may be in vain
    return when_masked(affordable, lambda carry: _step(task, *carry), (start, ledger))


def _step(task: Task, start: Progress, ledger: Ledger) -> tuple[Progress, Ledger]:
    x, m, eps = start.point.x, len(task.floor), jnp.finfo(start.point.x.dtype).eps
    scales = jnp.minimum(variable_scales(task, x), jnp.maximum(jnp.abs(x), 1))
    units = positive_or(scales, 1)
    jacobian, ledger = first_derivatives(task, ledger, start.point, scales, "auto", jnp.array(False), None)
    model = Linearisation(start.point, scales, *computed_once((jacobian[:, 0], jacobian[:, 1:].T)))
    hessian, ledger = _hessian(task, ledger, x, scales)
    factor, definite = inverse_factor(hessian)
    definite &= largest(norm(factor) ** 2 * jnp.abs(hessian).max(axis=1)) < eps**-0.75

    constraints, lengths = start.point.values[1:], norm(model.constraint_jacobian)
    errors = eps * (matvec(jnp.abs(model.constraint_jacobian), jnp.abs(x) / units) + jnp.abs(constraints))
    low, high = step_limits(task, errors, lengths, None)
    qp = solve_qp(
        jnp.where(definite, vecmat(model.gradient, factor), 0),
        jnp.where(definite, jnp.concatenate([matmul(model.constraint_jacobian, factor), factor]), 0),
        jnp.concatenate([jnp.where(lengths > 0, low - constraints, -jnp.inf), (task.lower - x) / units]),
        jnp.concatenate([jnp.where(lengths > 0, high - constraints, jnp.inf), (task.upper - x) / units]),
        jnp.full(m + task.n, jnp.inf, x.dtype),
    )
    qp = computed_once(qp)
    step, multipliers, pressure = matvec(factor, qp.y), qp.multipliers[:m], qp.multipliers[m:]
    landed = jnp.where(pressure > 0, task.upper, jnp.where(pressure < 0, task.lower, x + scales * step))
    point, ledger = task.evaluate(ledger, landed, definite & qp.solved)

    # From afar, rounding spoils the step. So the slopes are taken afresh, and compared with the size of their terms.
    jacobian, checked = first_derivatives(task, ledger, point, scales, "auto", jnp.array(False), None)
    gradient = computed_once(jacobian[:, 0] + matvec(jacobian[:, 1:], multipliers))
    sizes = (jnp.abs(point.x) + jnp.minimum(jnp.abs(point.x - x), 1)) / units
    terms = jnp.abs(jacobian[:, 0]) + matvec(jnp.abs(hessian), sizes)
    stationary = largest(unbalanced(task, point.x, scales, gradient)) <= eps**0.75 * largest(terms)
    yardstick = jnp.maximum(largest(jacobian[:, 0]), largest(hessian))
    residual = kkt_error(task, point, scales, gradient, multipliers) / yardstick
    converged = satisfies(task, point) & stationary & (residual <= eps**0.6)
    converged &= largest((ledger.best.x - point.x) / units) <= eps**0.33  # the run returns its best point
    reached = Progress(
        point=point,
        status=jnp.where(converged, np.int32(Status.CONVERGED), RUNNING),
        iterations=jnp.int32(1),
        multipliers=multipliers,
        kkt_residual=residual,
        predicted_reduction=jnp.where(converged, 0, start.predicted_reduction),
    )
    return select(jnp.isfinite(point.f), reached, start), checked


def _hessian(task: Task, ledger: Ledger, x: Array, scales: Array) -> tuple[Array, Ledger]:
    """That of f in units of the `scales`, with ones on the diagonal for the variables that cannot move."""
    formula = task.function
    assert isinstance(formula, Formula)

    def second(function: Callable[[Array], Array]) -> Array:
        return formula.jacobian("forward", jax.grad(lambda x: function(x)[0]), x)

    hessian, _, ledger = task.differentiate(ledger, second, order=2)
    return computed_once(hessian * scales[:, None] * scales[None] + jnp.diag((scales == 0).astype(x.dtype))), ledger
