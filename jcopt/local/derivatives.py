"""Derivatives of (f, g, h), by autodiff, by finite differences, or as a black box gives them."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.differences.in_run import defined, differences
from jcopt.local.linear import dot, matvec
from jcopt.local.noise import NoiseLevel
from jcopt.modelling.tracing.formula import Formula
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import when_any

METHODS = ("auto", "finite")


def is_automatic(task: Task, method: str) -> bool:
    return method == "auto" and task.differentiable


def is_given(task: Task, method: str) -> bool:
    return method == "auto" and task.has_given_jacobian


def takes_differences(task: Task, method: str) -> bool:
    return not is_automatic(task, method) and not is_given(task, method)


def adapts_to_noise(task: Task, method: str) -> bool:
    return takes_differences(task, method) and not task.traits.precise


def can_differentiate(task: Task, method: str, ledger: Ledger) -> Array:
    """Whether the run can pay for one Jacobian."""
    return ledger.remaining >= (1 if is_given(task, method) else task.n)


def extent_of(task: Task) -> Array:
    return task.upper - task.lower if task.extent is None else task.extent


def variable_scales(task: Task, x: Array) -> Array:
    """The unit in which each variable is measured: its range, unless that dwarfs `x`; 0 if it cannot move."""
    size = jnp.maximum(jnp.abs(x), 1)
    span = extent_of(task)
    return jnp.where(task.continuous, jnp.where(jnp.isfinite(span), jnp.minimum(span, 1e4 * size), size), 0)


def first_derivatives(
    task: Task,
    ledger: Ledger,
    point: Points,
    scales: Array,
    method: str,
    central: Array,
    noise_level: NoiseLevel | None,
    weights: Array | None = None,
) -> tuple[Array, Ledger]:
    """The Jacobian, one row a variable and in units of `scales`; with `weights`, the gradient of that weighted sum.

    Finite differences step in where an automatic derivative is NaN or infinite. The run must be able to afford n
    evaluations. What stays undefined is returned as zero.
    """

    def automatic(function: Callable[[Array], Array]) -> Array:
        formula = task.function
        assert isinstance(formula, Formula)
        if weights is None:
            return formula.jacobian(formula.mode(), function, point.x)
        return formula.jacobian(formula.mode(1), lambda x: dot(weights, function(x))[None], point.x)[:, 0]

    def stand_in(carry: tuple[Array, Ledger]) -> tuple[Array, Ledger]:
        return differences(task, carry[1], point, scales, central, weights=weights, block=1)  # rare, so small

    if is_given(task, method):
        found, ledger = task.given_jacobian(ledger, point.x)
        found = jnp.where(jnp.isfinite(found), found * scales[:, None], 0)
        return computed_once(found if weights is None else matvec(found, weights)), ledger
    if not is_automatic(task, method):
        least = 0.0 if noise_level is None else noise_level.step
        return differences(task, ledger, point, scales, central | (least > 0), least, weights)
    found, _, ledger = task.differentiate(ledger, automatic)
    units = scales if weights is not None else scales[:, None]
    if task.function.smooth:  # only an overflow is left to guard against, which spares compiling the differences
        return defined(found * units), ledger
    found = computed_once(jnp.where(units > 0, found * units, 0))
    return when_any(~jnp.isfinite(found).all(), stand_in, (found, ledger))
