"""The residuals and constraints of a fit, linearised at a point. Steps are measured in the model's `units`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.derivatives import is_automatic, variable_scales
from jcopt.local.differences.in_run import differences
from jcopt.local.differences.steps import FEATURE_SHARE
from jcopt.local.least_squares.orthogonal import coordinates
from jcopt.local.linear import dot, largest, matvec, norm, positive_or, vecmat
from jcopt.local.noise import NoiseLevel
from jcopt.local.refiner import short_of_bound, step_limits
from jcopt.modelling.tracing.formula import Formula
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import when_any

ENTANGLED = 1e-5  # a column with less than this share of its own is told from the others only by exact slopes
LONG_STEP = 1e-4  # of the units: over it, rounding leaves a slope about twelve digits


class Differencing(NamedTuple):
    """How derivatives are taken."""

    method: str
    units: Array  # those of the last model, by which difference steps are sized
    central: Array
    entangled: Array  # whether the last model's columns were all but dependent
    noise_level: NoiseLevel | None


class Linearisation(NamedTuple):
    point: Points
    residuals: Array
    units: Array  # (n,): 0 for a variable that cannot move
    jacobian: Array  # (n, residuals)
    constraint_jacobian: Array  # (constraints, n)
    lengths: Array  # of its rows
    low: Array  # the constraints' limits
    high: Array
    lower: Array  # the bounds of a step
    upper: Array
    noise: Array  # the rounding error of f
    constraint_noise: Array

    @property
    def constraints(self) -> Array:
        return self.point.values[1:]

    def violation(self, constraints: Array) -> Array:
        """The sum of the distances to the constraints' limits."""
        outside = jnp.maximum(jnp.maximum(constraints - self.high, self.low - constraints), 0)
        return jnp.sum(outside / positive_or(self.lengths, jnp.inf))

    def lagrangian_gradient(self, weights: Array, multipliers: Array) -> Array:
        """`weights` are the derivatives of f by the residuals."""
        return computed_once(matvec(self.jacobian, weights) + vecmat(multipliers, self.constraint_jacobian))


def reduction(kind: str, residuals: Array, change: Array) -> Array:
    """How much f falls when the residuals `change`, under the norm of this `kind`."""
    if kind == "squares":
        return -dot(2 * residuals + change, change)
    if kind == "absolute":
        return jnp.sum(jnp.abs(residuals) - jnp.abs(residuals + change))
    return largest(residuals) - largest(residuals + change)


def linearise(
    task: Task, ledger: Ledger, point: Points, longest: Array, differencing: Differencing
) -> tuple[Linearisation, Ledger]:
    """The model at `point`, in units of at most the `longest`."""
    x, m, eps = point.x, len(task.floor), jnp.finfo(point.x.dtype).eps
    noise_level = differencing.noise_level
    residuals, slopes, ledger = _derivatives(task, ledger, point, differencing)

    # No unit is so long that a step of one would change the residuals by more than the size of their terms.
    terms = computed_once(vecmat(jnp.abs(x), jnp.abs(slopes[:, 1 + m :])) + jnp.abs(residuals))
    units = computed_once(jnp.fmin(longest, positive_or(norm(terms) / norm(slopes[:, 1 + m :]), jnp.inf)))
    jacobian, constraint_jacobian = computed_once(
        (units[:, None] * slopes[:, 1 + m :], (units[:, None] * slopes[:, 1 : 1 + m]).T)
    )

    scatter = jnp.zeros_like(point.values) if noise_level is None else noise_level.noise
    lengths = computed_once(norm(constraint_jacobian))
    errors = eps * (vecmat(jnp.abs(x), jnp.abs(slopes[:, 1 : 1 + m])) + jnp.abs(point.values[1:]))
    low, high = step_limits(task, errors, lengths, scatter)
    model = Linearisation(
        point=point,
        residuals=residuals,
        units=units,
        jacobian=jacobian,
        constraint_jacobian=constraint_jacobian,
        lengths=lengths,
        low=low,
        high=high,
        lower=-_room(x - task.lower, units),
        upper=_room(task.upper - x, units),
        noise=eps * point.f + _rounding_error(task.function.combination, residuals, eps * terms) + scatter[0],
        constraint_noise=errors + scatter[1:],
    )
    return computed_once(model), ledger


def is_entangled(model: Linearisation) -> Array:
    """Whether some variable does all but the same as others, as a line's slope and offset do over timestamps."""
    own = jnp.abs(jnp.diag(coordinates(model.jacobian, model.residuals)[0]))
    return (own < ENTANGLED * norm(model.jacobian)).any()


def _room(distance: Array, units: Array) -> Array:
    return jnp.where(units > 0, short_of_bound(distance / positive_or(units, 1)), jnp.inf)


def _rounding_error(kind: str, residuals: Array, errors: Array) -> Array:
    """That of f, from the residuals' own."""
    if kind == "squares":
        return 2 * norm(residuals * errors) + dot(errors, errors)
    return norm(errors) if kind == "absolute" else largest(errors)


def _derivatives(task: Task, ledger: Ledger, point: Points, differencing: Differencing) -> tuple[Array, Array, Ledger]:
    """The residuals, and the Jacobian of (f, g, h, residuals) with one row a variable."""
    method, units, central, entangled, noise_level = differencing
    scales = variable_scales(task, point.x)
    fine = jnp.minimum(scales, units / FEATURE_SHARE)
    sizes = fine if noise_level is None else jnp.where(noise_level.step > 0, scales, fine)

    least = jnp.where(entangled, LONG_STEP * jnp.minimum(units, scales) / positive_or(sizes, 1), 0)
    least = least if noise_level is None else jnp.maximum(least, noise_level.step)

    def automatic(function: Callable[[Array], Array]) -> tuple[Array, Array]:
        outputs, formula = function(point.x), task.function
        assert isinstance(formula, Formula)
        return outputs[len(point.values) :], formula.jacobian(formula.mode(len(outputs)), function, point.x)

    def differenced(residuals: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        stacked = point._replace(values=jnp.concatenate([point.values, residuals]))
        found, ledger = differences(_stacking(task), ledger, stacked, sizes, central | (least > 0).any(), least)
        return found / positive_or(sizes, 1)[:, None], ledger

    if not is_automatic(task, method):
        _, residuals, ledger = task.evaluate_components(ledger, point.x)  # which a black box's cache answers
        return residuals, *differenced(residuals, ledger)
    (residuals, slopes), _, ledger = task.differentiate(ledger, automatic, components=True)
    residuals, slopes = computed_once((residuals, jnp.where(scales[:, None] > 0, slopes, 0)))
    if task.traits.smooth:
        return residuals, jnp.where(jnp.isfinite(slopes), slopes, 0), ledger
    undefined = ~jnp.isfinite(slopes[:, 1:]).all()
    return residuals, *when_any(undefined, lambda carry: differenced(residuals, carry[1]), (slopes, ledger))


def _stacking(task: Task) -> Task:
    """A view whose points have the residuals after their other values."""

    def evaluate(ledger: Ledger, x: Array, wanted: Array | None = None) -> tuple[Points, Ledger]:
        points, residuals, ledger = task.evaluate_components(ledger, x, wanted)
        return points._replace(values=jnp.concatenate([points.values, residuals], axis=-1)), ledger

    view = task.adjusted()
    vars(view)["evaluate"] = evaluate
    return view
