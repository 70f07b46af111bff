"""Derivatives of a solution with respect to the problem's data, by implicit differentiation of the KKT conditions.

Where they do not exist, or the point is not close enough to a solution to tell, they are NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcopt.core.points import Points
from jcopt.local import reverse_only
from jcopt.local.linear import largest, norm, positive_or
from jcopt.modelling.model import Model
from jcopt.primitives.limits import MAX_DENSE_VARIABLES

MOST_ALWAYS_DENSE = 300  # variables plus constraints


class _Contacts(NamedTuple):
    """Each constraint, then each variable, against its nearer limit."""

    at_upper: Array
    active: Array
    two_sided: Array  # an equality or a variable that cannot move: its multiplier may have either sign, or be zero


@jax.custom_jvp
def with_derivatives(model: Model, best: Points) -> Points:
    """`best`, with the derivatives that it has as a solution of `model`."""
    return best


@with_derivatives.defjvp
def _with_derivatives_jvp(primals: tuple[Model, Points], tangents: tuple[Model, Points]) -> tuple[Points, Points]:
    (model, best), model_dot = primals, tangents[0]
    if not model.function.differentiable or model.function.noisy:
        raise TypeError("the solution of a black-box, noisy or non-differentiable problem cannot be differentiated")
    differentiate = _method(model.function, len(best.x), len(model.floor))
    best = with_derivatives(model, best)  # so that a second derivative follows the solution too
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
        x_dot, values_dot = differentiate(model, model_dot, best)
    return best, Points(x_dot, values_dot[0], jnp.zeros_like(best.violation), values_dot)


def _method(function: Any, n: int, m: int) -> Callable[[Model, Model, Points], tuple[Array, Array]]:
    """Sparse where a band makes that cheaper, or where nothing else would fit."""
    too_large = n + m > 2 * MAX_DENSE_VARIABLES
    if n + m > MOST_ALWAYS_DENSE and function.supports("forward"):
        from jcopt.local.sparse import sensitivity, structure  # small problems never wait for these

        found = structure.analyse(function, n, True, True)
        if found.hessian and (too_large or found.banded):
            return functools.partial(sensitivity.tangents, found)
    if too_large:
        raise ValueError(
            f"differentiating a solution is limited to {2 * MAX_DENSE_VARIABLES:,} variables plus constraints, unless "
            "JAX has both modes of differentiation for the functions and their second derivatives fit in memory"
        )
    return _tangents


@jax.jit
def _tangents(model: Model, model_dot: Model, best: Points) -> tuple[Array, Array]:
    x, box, n = best.x, model.box, len(best.x)
    eps, forward = jnp.finfo(x.dtype).eps, model.function.supports("forward")  # type: ignore[union-attr]
    span = box.upper - box.lower
    # Units in which x, f and every row are of order one, so that fixed thresholds make sense.
    units = jax.lax.stop_gradient(
        positive_or(
            jnp.minimum(span, jnp.maximum(jnp.abs(x), jnp.where(span < jnp.inf, 1e-3 * span, 1).clip(None, 1))), 1
        )
    )

    def rows(model: Model, u: Array) -> Array:
        """f, the constraints and the variables, at a scaled offset from the solution."""
        moved = x + units * u
        return jnp.concatenate(
            [model.plain_values(moved, None) if forward else reverse_only.values(model, moved), moved]
        )

    def limits(model: Model) -> tuple[Array, Array]:
        return jnp.concatenate([model.floor, model.box.lower]), jnp.concatenate([model.ceiling, model.box.upper])

    origin = jnp.zeros_like(x)
    values, jacobian = rows(model, origin), jax.jacfwd(rows, 1)(model, origin)
    gradient, lengths = jacobian[0], positive_or(norm(jacobian[1:]), 1)
    low, high = limits(model)
    stepped = jnp.concatenate([jnp.zeros(len(model.floor), bool), ~box.continuous])
    two_sided = stepped | jnp.concatenate([model.floor > -jnp.inf, jnp.zeros(n, bool)])
    at_upper = high - values[1:] <= values[1:] - low
    gap = jnp.where(at_upper, high - values[1:], values[1:] - low) / lengths
    contacts = _Contacts(at_upper, two_sided | (gap <= eps**0.4), two_sided)
    normals = jnp.where(contacts.active[:, None], jacobian[1:] / lengths[:, None], 0)
    inverse = jnp.linalg.pinv(normals, rtol=eps**0.5)
    multipliers = -gradient @ inverse  # of the unit normals

    def lagrangian_gradient(model: Model, u: Array) -> Array:
        return jnp.concatenate([jnp.ones(1, x.dtype), multipliers / lengths]) @ jax.jacfwd(rows, 1)(model, u)

    def residuals(model: Model) -> tuple[Array, Array]:
        low, high = limits(model)
        limit = jnp.where(contacts.active & ~(stepped & (high > low)), jnp.where(at_upper, high, low), 0)
        return lagrangian_gradient(model, origin), jnp.where(
            contacts.active, (rows(model, origin)[1:] - limit) / lengths, 0
        )

    hessian = jax.jacfwd(lagrangian_gradient, 1)(model, origin)
    size = positive_or(jnp.maximum(largest(hessian), largest(gradient)), 1)
    free = jnp.eye(n, dtype=x.dtype) - inverse @ normals  # projects onto the directions that no active row feels
    reduced = free @ (hessian / size) @ free + (jnp.eye(n, dtype=x.dtype) - free)
    (stationarity, _), (stationarity_dot, rows_dot) = jax.jvp(residuals, (model,), (model_dot,))
    across = -inverse @ rows_dot
    u_dot = across - jnp.linalg.solve(reduced, free @ (stationarity_dot + hessian @ across) / size)

    valid = (best.violation == 0) & _is_regular(
        contacts, normals, inverse, multipliers / size, reduced, stationarity / size
    )
    poison = jnp.where(valid, 1, jnp.nan).astype(x.dtype)
    values_dot = jax.jvp(rows, (model, origin), (model_dot, u_dot))[1]
    return poison * units * u_dot, poison * values_dot[: len(best.values)]


def _is_regular(
    contacts: _Contacts, normals: Array, inverse: Array, multipliers: Array, reduced: Array, stationarity: Array
) -> Array:
    """Independent active rows, each pressed upon; positive curvature between them; and no Newton step left to take."""
    normals, inverse, multipliers, reduced, stationarity = jax.lax.stop_gradient(
        (normals, inverse, multipliers, reduced, stationarity)
    )
    eps = jnp.finfo(reduced.dtype).eps
    independent = jnp.abs(jnp.trace(inverse @ normals) - contacts.active.sum()) < 0.5
    pressed = jnp.where(contacts.at_upper, multipliers, -multipliers) > eps**0.4
    strict = (pressed | contacts.two_sided | ~contacts.active).all()
    curved = jnp.linalg.eigvalsh(reduced)[0] > eps**0.6
    return independent & strict & curved & (largest(jnp.linalg.solve(reduced, stationarity)) <= eps**0.33)
