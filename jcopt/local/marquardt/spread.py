"""How far the parameters of a fit could move unseen: the inverse of J'J, worked out inside a run."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.local.derivatives import variable_scales
from jcopt.local.elimination import inverse_factor
from jcopt.local.linear import matvec, norm, positive_or
from jcopt.local.marquardt.equations import DenseEquations, Function, Normal, for_each
from jcopt.local.marquardt.solver import sparse_equations_of
from jcopt.modelling.tracing.formula import Formula
from jcopt.xla import loops
from jcopt.xla.arrays import SharedArray
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, take

if TYPE_CHECKING:
    from jcopt.local.marquardt.sparse_equations import SparseEquations

EXACT_RANK, DIFFERENCED_RANK = 1e-11, 1e-7  # singular values below these shares of the largest count as zero
ROUNDINGS = 30  # and so do those of so few rounding errors
FLOOR = 64  # rounding errors added to the diagonal of J'J, so that a singular one has a factor
INVOLVED = 1e-4  # the least part that a parameter has in a direction that the data do not see
NEAR = 1e-3  # of its scale: a bound this close holds a parameter that presses on it


class Spread(NamedTuple):
    """For residuals with a variance of 1."""

    root: SharedArray  # root @ root.T is the covariance. A column that is `unseen` is huge
    unseen: SharedArray  # the columns along which the residuals do not change
    errors: SharedArray  # NaN for a parameter that is held, and inf for one that has a part in an unseen column
    on_bounds: SharedArray
    rank: SharedArray


class Measurement(NamedTuple):
    spread: Spread
    residuals: Array
    observations: Array  # a residual that is zero and has no slope is none


def measure(task: Task, ledger: Ledger, x: Array) -> tuple[Measurement, Ledger]:
    """Parameters on bounds are held, and the others keep to the active constraints."""

    def at_x(function: Function) -> Measurement:
        if equations := sparse_equations_of(task.function, task.n):
            return _from_sparse_equations(task, equations, lambda x: function(x)[1:], x)
        return _from_the_jacobian(task, lambda x: function(x)[1:], x)

    measurement, _, ledger = task.differentiate(ledger, at_x, components=True)
    return measurement, ledger


def spread_of(task: Task, normal: Normal, x: Array) -> Spread:
    """From dense normal equations that are at hand. Only a variable with no slope at all may make them singular."""
    on_bounds = _is_on_a_bound(task, x, normal.gradient, normal.diagonal)
    free = computed_once(task.continuous & ~on_bounds)
    felt = computed_once(free & (normal.diagonal > 0))
    units = computed_once(jnp.where(free, lax.rsqrt(positive_or(normal.diagonal, 1)), 0))
    gram = jnp.where(np.eye(task.n, dtype=bool), 1, units[:, None] * normal.matrix * units[None])
    directions = jnp.where(free[:, None], inverse_factor(gram)[0].T, 0)
    return _spread(directions, felt.astype(x.dtype), units, on_bounds, _threshold(task))


def _threshold(task: Task) -> float:
    assert isinstance(task.function, Formula)
    least = DIFFERENCED_RANK if task.function.has_callbacks else EXACT_RANK
    return max(least, ROUNDINGS * float(jnp.finfo(task.lower.dtype).eps))


def _from_sparse_equations(task: Task, equations: "SparseEquations", function: Function, x: Array) -> Measurement:
    """By Cholesky's method, which is far quicker where J is sparse, and sees only half as many digits."""
    normal, layout, residuals = equations.at(function, x), equations.layout, function(x)
    on_bounds = _is_on_a_bound(task, x, normal.gradient, normal.diagonal)
    free = task.continuous & ~on_bounds
    units = jnp.where(free, lax.rsqrt(positive_or(normal.diagonal, 1)), 0)
    entries, floor = jnp.where(jnp.isfinite(normal.matrix), normal.matrix, 0), FLOOR * jnp.finfo(x.dtype).eps
    gram = units[:, None] * layout.gram(entries, jnp.ones_like(residuals)) * units[None]
    lower = lax.linalg.cholesky(gram + jnp.diag(jnp.where(free, floor, 1)), symmetrize_input=False)
    chosen = free.astype(x.dtype)
    directions = lax.linalg.triangular_solve(lower, jnp.diag(chosen), left_side=True, lower=True)
    observed = (residuals != 0) | (layout.times(jnp.abs(entries), jnp.ones_like(x)) > 0)
    spread = _spread(directions, chosen, units, on_bounds, (ROUNDINGS * floor) ** 0.5)
    return Measurement(spread, residuals, observed.sum(dtype=np.int32))


def _from_the_jacobian(task: Task, function: Function, x: Array) -> Measurement:
    formula, count, n = task.function, len(task.floor), task.n
    assert isinstance(formula, Formula)
    rows, values = DenseEquations(formula).linearised(function, x)
    slopes, residuals = rows[:, count:], values[count:]
    lengths = computed_once(norm(slopes))
    on_bounds = _is_on_a_bound(task, x, matvec(slopes, residuals), lengths**2)
    free = computed_once(task.continuous & ~on_bounds)
    units = computed_once(jnp.where(free, 1 / positive_or(lengths, 1), 0))
    threshold = _threshold(task)

    # Each row is a direction, after the change that it makes in the constraints and the residuals.
    changes = jnp.where(free[:, None], units[:, None] * rows, 0)
    table = jnp.concatenate([changes, jnp.where(np.eye(n, dtype=bool), free[None], 0).astype(x.dtype)], axis=1)
    if count:
        table = _along_constraints(table, _is_active(task, x, values[:count], rows[:, :count]), threshold)
    directions, sizes = _orthogonalised(computed_once(table[:, count:]), threshold)
    observations = ((slopes != 0).any(axis=0) | (residuals != 0)).sum(dtype=np.int32)
    return Measurement(_spread(directions, sizes, units, on_bounds, threshold), residuals, observations)


def _is_on_a_bound(task: Task, x: Array, gradient: Array, curvature: Array) -> Array:
    room = jnp.where(gradient > 0, x - task.lower, task.upper - x)
    presses = (room <= NEAR * variable_scales(task, x)) & (room * curvature < jnp.abs(gradient))
    if len(task.floor):  # a constraint may bear the slope
        presses &= room <= jnp.finfo(x.dtype).eps ** 0.6 * variable_scales(task, x)
    return task.continuous & (presses | (x <= task.lower) | (x >= task.upper))


def _is_active(task: Task, x: Array, values: Array, normals: Array) -> Array:
    terms = matvec(jnp.abs(normals).T, jnp.abs(x))
    return jnp.isfinite(task.floor) | (values >= -(jnp.finfo(x.dtype).eps ** 0.5) * terms)


def _along_constraints(table: Array, active: Array, threshold: float) -> Array:
    """Each active constraint uses up the direction that changes it most, to cancel its change along the others."""
    index, least = jnp.arange(len(table), dtype=np.int32), threshold * norm(table[:, : len(active)].T)

    def eliminate(k: Array, table: Array) -> Array:
        changes = computed_once(take(table.T, k))
        chosen = jnp.argmax(jnp.abs(changes)).astype(np.int32)
        binds = take(active, k) & (jnp.abs(take(changes, chosen)) > take(least, k))
        reduced = table - (changes / take(changes, chosen))[:, None] * computed_once(take(table, chosen))[None]
        return jnp.where(binds, jnp.where((index == chosen)[:, None], 0, reduced), table)

    return loops.fori_loop(np.int32(0), np.int32(len(active)), eliminate, table)


def _orthogonalised(table: Array, threshold: float) -> tuple[Array, Array]:
    """Directions whose changes are at right angles, by modified Gram-Schmidt, and the lengths of those changes."""
    n = len(table)
    index = jnp.arange(n, dtype=np.int32)

    def project(k: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, squares = carry
        row = computed_once(take(table, k))
        overlaps = matvec(table[:, :-n], row[:-n])
        square = take(overlaps, k)
        is_seen = square > threshold**2 * jnp.sum(row[-n:] ** 2)
        shares = computed_once(jnp.where(is_seen & (index > k), overlaps / square, 0))
        return computed_once(table - shares[:, None] * row[None]), put(squares, k, square)

    table, squares = for_each(n, project, (table, jnp.zeros(n, table.dtype)))
    return table[:, -n:], jnp.sqrt(squares)


def _spread(directions: Array, sizes: Array, units: Array, on_bounds: Array, threshold: float) -> Spread:
    lengths = norm(directions)
    seen = computed_once(sizes > threshold * lengths)
    unseen = ~seen & (lengths > 0)
    reach = computed_once(1 / positive_or(jnp.maximum(sizes, threshold * lengths), 1))
    root = computed_once((directions * reach[:, None]).T * units[:, None])
    involved = unseen[:, None] & (jnp.abs(directions) > max(INVOLVED, threshold**0.5) * lengths[:, None])
    errors = jnp.where(involved.any(axis=0), jnp.inf, norm(jnp.where(seen[None], root, 0)))
    return Spread(
        root=root,
        unseen=unseen,
        errors=jnp.where(units != 0, errors, jnp.nan),
        on_bounds=on_bounds,
        rank=seen.sum(dtype=np.int32),
    )
