"""Derivatives of a solution with respect to the problem's data, by implicit differentiation of the KKT conditions.

Where they do not exist, or the point is not close enough to a solution to tell, they are NaN.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcopt.core.points import Points
from jcopt.local import reverse_only
from jcopt.local.linear import largest, norm, positive_or
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.formula import Formula
from jcopt.primitives.limits import MAX_DENSE_VARIABLES
from jcopt.xla import loops

MOST_ALWAYS_DENSE = 300  # variables plus constraints
ROUNDING_ERRORS = 100  # of f, within which a refiner cannot see that a step would gain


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
    assert isinstance(model.function, Formula)
    differentiate = _method(model.function, len(best.x), len(model.floor))
    best = with_derivatives(model, best)  # so that a second derivative follows the solution too
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
        x_dot, values_dot = differentiate(model, model_dot, best)
    return best, Points(x=x_dot, f=values_dot[0], violation=jnp.zeros_like(best.violation), values=values_dot)


def _method(function: Formula, n: int, m: int) -> Callable[[Model, Model, Points], tuple[Array, Array]]:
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


class _Conditions(NamedTuple):
    """The KKT conditions at a solution, with the variables in some `units` and every row of length one."""

    units: Array
    lengths: Array  # of the rows, before they were scaled
    contacts: _Contacts
    inverse: Array  # the pseudo-inverse of the active rows
    multipliers: Array
    hessian: Array  # of the Lagrangian
    size: Array  # of f's slope and curvature
    free: Array  # projects onto the directions that no active row feels
    reduced: Array  # the Hessian on those, and the identity on the others
    regular: Array


@jax.jit
def _tangents(model: Model, model_dot: Model, best: Points) -> tuple[Array, Array]:
    """The tangents of x and of (f, g, h), by the null-space method (Nocedal and Wright, section 16.2)."""
    x, origin = best.x, jnp.zeros_like(best.x)
    # Fixed thresholds need units in which x is of order one. An x near zero may be a small quantity, or an ordinary
    # one that happens to be there, so both readings are tried.
    span = model.box.upper - model.box.lower
    floors = jnp.stack([jnp.minimum(1e-3 * span, 1), jnp.ones_like(span)])
    candidates = lax.stop_gradient(positive_or(jnp.minimum(span[None], jnp.maximum(jnp.abs(x)[None], floors)), 1))
    both = loops.map(functools.partial(_conditions, model, x), candidates)
    found = jax.tree.map(lambda pair: jnp.where(both.regular[0], pair[0], pair[1]), both)
    contacts, rows = found.contacts, functools.partial(_rows, x, found.units)

    def residuals(model: Model) -> tuple[Array, Array]:
        low, high = _limits(model)
        follows = contacts.active & ~(_stepped(model) & (high > low))
        limit = jnp.where(follows, jnp.where(contacts.at_upper, high, low), 0)
        breach = jnp.where(contacts.active, (rows(model, origin)[1:] - limit) / found.lengths, 0)
        return _lagrangian_gradient(rows, found.multipliers / found.lengths, model, origin), breach

    stationarity_dot, rows_dot = jax.jvp(residuals, (model,), (model_dot,))[1]
    across = -found.inverse @ rows_dot
    along = jnp.linalg.solve(found.reduced, found.free @ (stationarity_dot + found.hessian @ across) / found.size)
    u_dot = across - along

    poison = jnp.where((best.violation == 0) & found.regular, 1, jnp.nan).astype(x.dtype)
    values_dot = jax.jvp(rows, (model, origin), (model_dot, u_dot))[1]
    return poison * found.units * u_dot, poison * values_dot[: len(best.values)]


def _rows(x: Array, units: Array, model: Model, u: Array) -> Array:
    """f, the constraints and the variables, at a scaled offset `u` from the solution."""
    moved, forward = x + units * u, model.function.supports("forward")  # type: ignore[union-attr]
    return jnp.concatenate([model.plain_values(moved, None) if forward else reverse_only.values(model, moved), moved])


def _limits(model: Model) -> tuple[Array, Array]:
    return jnp.concatenate([model.floor, model.box.lower]), jnp.concatenate([model.ceiling, model.box.upper])


def _stepped(model: Model) -> Array:
    return jnp.concatenate([jnp.zeros(len(model.floor), bool), ~model.box.continuous])


def _lagrangian_gradient(rows: Callable[[Model, Array], Array], multipliers: Array, model: Model, u: Array) -> Array:
    return jnp.concatenate([jnp.ones(1, u.dtype), multipliers]) @ jax.jacfwd(rows, 1)(model, u)


def _conditions(model: Model, x: Array, units: Array) -> _Conditions:
    eps = jnp.finfo(x.dtype).eps
    origin = jnp.zeros_like(x)
    identity = jnp.eye(len(x), dtype=x.dtype)
    rows = functools.partial(_rows, x, units)
    values, jacobian = rows(model, origin), jax.jacfwd(rows, 1)(model, origin)
    gradient, lengths = jacobian[0], positive_or(norm(jacobian[1:]), 1)

    low, high = _limits(model)
    two_sided = _stepped(model) | jnp.concatenate([model.floor > -jnp.inf, jnp.zeros(len(x), bool)])
    at_upper = high - values[1:] <= values[1:] - low
    gap = jnp.where(at_upper, high - values[1:], values[1:] - low) / lengths
    contacts = _Contacts(at_upper=at_upper, active=two_sided | (gap <= eps**0.4), two_sided=two_sided)
    active_rows = jnp.where(contacts.active[:, None], jacobian[1:] / lengths[:, None], 0)
    inverse = jnp.linalg.pinv(active_rows, rtol=eps**0.5)
    multipliers = -gradient @ inverse

    stationarity = jnp.concatenate([jnp.ones(1, x.dtype), multipliers / lengths]) @ jacobian
    hessian = jax.jacfwd(_lagrangian_gradient, 3)(rows, multipliers / lengths, model, origin)
    size = positive_or(jnp.maximum(largest(hessian), largest(gradient)), 1)
    free = identity - inverse @ active_rows
    reduced = free @ (hessian / size) @ free + (identity - free)
    evidence = inverse @ active_rows, multipliers / size, reduced, stationarity / size, values[0] / size
    return _Conditions(
        units=units,
        lengths=lengths,
        contacts=contacts,
        inverse=inverse,
        multipliers=multipliers,
        hessian=hessian,
        size=size,
        free=free,
        reduced=reduced,
        regular=_is_regular(contacts, *lax.stop_gradient(evidence)),
    )


def _is_regular(
    contacts: _Contacts, projection: Array, multipliers: Array, reduced: Array, stationarity: Array, f: Array
) -> Array:
    """Independent active rows, each pressed upon; positive curvature between them; and no Newton step left to take."""
    eps = jnp.finfo(reduced.dtype).eps
    independent = jnp.abs(jnp.trace(projection) - contacts.active.sum()) < 0.5
    pressed = jnp.where(contacts.at_upper, multipliers, -multipliers) > eps**0.4
    strict = (pressed | contacts.two_sided | ~contacts.active).all()
    curved = jnp.linalg.eigvalsh(reduced)[0] > eps**0.6
    step = jnp.linalg.solve(reduced, stationarity)
    lost_in_rounding = (step @ stationarity <= ROUNDING_ERRORS * eps * jnp.abs(f)) & (largest(step) <= eps**0.2)
    return independent & strict & curved & ((largest(step) <= eps**0.33) | lost_in_rounding)
