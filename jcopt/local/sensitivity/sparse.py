"""Derivatives of a large problem's solution, from its KKT conditions, with the sparse factorisation."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcopt.core.points import Points
from jcopt.local.linear import largest, positive_or
from jcopt.local.sensitivity.conditions import verdict
from jcopt.local.sparse import kkt
from jcopt.local.sparse.condensed import Matrix, System
from jcopt.local.sparse.structure import Structure
from jcopt.modelling.model import Model
from jcopt.xla import loops
from jcopt.xla.batching.sequential import in_turn_on_a_cpu

RESTARTS = 3  # of the iterative solve


@functools.partial(jax.jit, static_argnums=0)
def tangents(
    structure: Structure, model: Model, model_dot: Model, best: Points, guess: Array
) -> tuple[Array, Array, Array]:
    """Those of x and of (f, g, h), and the `Regularity`. Active bounds and constraints follow their limits.

    Where they are dependent, the multipliers are those nearest to the solver's `guess`.
    """
    system = structure.system
    x = best.x
    box = model.box
    n = len(best.x)
    eps = jnp.finfo(best.x.dtype).eps
    assert structure.hessian is not None
    # Units in which x, f and every row are of order one, so that fixed thresholds make sense.
    units = lax.stop_gradient(positive_or(jnp.minimum(box.upper - box.lower, jnp.maximum(jnp.abs(x), 1)), 1))

    def values(model: Model, x: Array) -> Array:
        return model.plain_values(x, None)

    gradient, jacobian = _first_derivatives(structure, model, x)
    lengths = lax.stop_gradient(jnp.sqrt(positive_or(system.jacobian.times(jacobian**2, units**2), 1)))
    gradient = gradient * units
    jacobian = jacobian * system.jacobian.outer(1 / lengths, units)
    at_ceiling, active = _contacts(best.values[1:], model.floor, model.ceiling, lengths)
    at_upper, bounded = _contacts(x, box.lower, box.upper, units)
    equality = model.floor > -jnp.inf
    active, free = active | equality, box.continuous & ~bounded
    none, rows = jnp.zeros((0, n), x.dtype), jnp.zeros_like(lengths)
    kept = jnp.where(system.jacobian.outer(active, free), jacobian, 0)
    plain = Matrix(
        hessian=jnp.zeros(system.hessian.stored, x.dtype),
        diagonal=jnp.ones_like(x),
        jacobian=kept,
        softness=1 - active + rows,
        vectors=none,
        signs=none[:, 0],
    )

    project, _ = _solver(system, plain, 0)
    guess = jnp.where(active & jnp.isfinite(guess), guess * lengths, 0)
    unbalanced = jnp.where(free, gradient + system.jacobian.transposed_times(jacobian, guess), 0)
    multipliers = guess + jnp.where(active, project(jnp.concatenate([-unbalanced, rows]))[n:], 0)
    weights = jnp.concatenate([jnp.ones(1, x.dtype), multipliers / lengths])
    hessian = structure.hessian(functools.partial(values, model), x, weights) * system.hessian.outer(units, units)
    size = lax.stop_gradient(positive_or(jnp.maximum(largest(hessian), largest(gradient)), 1))
    hessian = jnp.where(system.hessian.outer(free, free), hessian / size, 0)
    solve, curved = _solver(system, plain._replace(hessian=hessian, diagonal=(~free).astype(x.dtype)), eps**0.5)

    def conditions(model: Model, x: Array) -> Array:
        found, pull = jax.vjp(functools.partial(values, model), x)
        limits = jnp.where(active, jnp.where(at_ceiling, model.ceiling, model.floor), 0)
        stationarity = jnp.where(free, pull(weights)[0] * units / size, 0)
        return jnp.concatenate([stationarity, jnp.where(active, (found[1:] - limits) / lengths, 0)])

    follows = jnp.where(box.continuous, bounded, box.upper == box.lower)
    carried = jnp.where(follows, jnp.where(at_upper, model_dot.box.upper, model_dot.box.lower), 0)
    breach, change = jax.jvp(conditions, (model, x), (model_dot, carried))
    x_dot = carried + jnp.where(free, units * solve(-change)[:n], 0)

    bound_multipliers = -(gradient + system.jacobian.transposed_times(jacobian, multipliers))
    pressed = (jnp.where(at_ceiling, multipliers, -multipliers) > -(eps**0.33) * size) | equality | ~active
    pressing = (
        (jnp.where(at_upper, bound_multipliers, -bound_multipliers) > -(eps**0.33) * size) | free | ~box.continuous
    )
    step = jnp.where(curved, solve(jnp.concatenate([breach[:n], rows]))[:n], breach[:n])
    converged = (largest(step) <= eps**0.33) & pressed.all() & pressing.all()
    values_dot = jax.jvp(values, (model, x), (model_dot, x_dot))[1]
    return x_dot, values_dot, verdict(best.violation == 0, converged, curved)


def _first_derivatives(structure: Structure, model: Model, x: Array) -> tuple[Array, Array]:
    function = functools.partial(model.plain_values, key=None)
    if structure.jacobian:
        return structure.jacobian(function, x)
    found = model.function.jacobian(model.function.mode(), function, x)  # type: ignore[union-attr]
    return found[:, 0], structure.system.jacobian.from_dense(found[:, 1:].T)


def _contacts(values: Array, low: Array, high: Array, units: Array) -> tuple[Array, Array]:
    """Whether the upper limit is the nearer, and whether the nearer is touched."""
    return high - values <= values - low, jnp.minimum(high - values, values - low) / units <= jnp.finfo(
        units.dtype
    ).eps ** 0.4


def _solver(system: System, matrix: Matrix, least_curvature: float) -> tuple[Callable[[Array], Array], Array]:
    """A solve that JAX can transpose and differentiate, and whether the matrix is curved by at least so much."""
    frozen = lax.stop_gradient(matrix)
    # A wide band goes to LAPACK, and a batch of such calls can hang a CPU.
    factor = in_turn_on_a_cpu(functools.partial(kkt.factor, system))
    factored = factor(frozen._replace(diagonal=frozen.diagonal - least_curvature))
    factored = factored._replace(matrix=factored.matrix._replace(diagonal=frozen.diagonal))

    @in_turn_on_a_cpu
    def solve(factored: kkt.Factored, right: Array) -> Array:
        def improved(_: Array, solution: Array) -> Array:
            left = right - kkt.times(system, factored.matrix, solution)
            return solution + kkt.solve(system, factored, left, jnp.finfo(right.dtype).eps ** 0.5)[0]

        solution = loops.fori_loop(0, RESTARTS, improved, jnp.zeros_like(right))
        return jnp.where(factored.regular & right.any(), solution, 0 * right)  # zero stays zero, for a masked member

    def differentiable(right: Array) -> Array:
        times = functools.partial(kkt.times, system, matrix)
        return lax.custom_linear_solve(times, right, lambda _, right: solve(factored, right), symmetric=True)

    return differentiable, factored.regular
