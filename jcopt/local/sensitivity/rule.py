"""Gives a solution its derivatives, or NaN where its `Regularity` says that it has none."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.points import Points
from jcopt.local.sensitivity.conditions import Conditions, examine, limits, rows_at, slopes
from jcopt.modelling.model import Function, Model
from jcopt.modelling.tracing.formula import Formula
from jcopt.primitives.limits import MAX_DENSE_VARIABLES
from jcopt.status import Regularity
from jcopt.xla.arrays import PyTree
from jcopt.xla.inlining import traced_once

MOST_ALWAYS_DENSE = 300  # variables plus constraints
Examiner: TypeAlias = Callable[[Model, Array, Array, Array], Conditions]
Placement: TypeAlias = Callable[[Examiner], Examiner]  # says how the members of a batch are executed
_examine = traced_once()(examine)


def has_derivatives(function: Function) -> bool:
    return isinstance(function, Formula) and function.differentiable and not function.noisy


def regularity_of(place: Placement, model: Model, x: Array, feasible: Array, guess: Array) -> Array:
    """What differentiating would find, if that costs little and calls no Python."""
    function = model.function
    assert isinstance(function, Formula)
    if len(x) + len(guess) <= MOST_ALWAYS_DENSE and function.supports("forward") and not function.calls_python:
        with _exactly(), contextlib.suppress(NotImplementedError):  # there may be no second derivatives
            return place(_examine)(*lax.stop_gradient((model, x, feasible, guess))).regularity
    return jnp.where(feasible, np.int32(Regularity.UNCHECKED), np.int32(Regularity.INFEASIBLE))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(place: Placement, model: Model, best: Points, guess: Array) -> tuple[Points, Array | None]:
    """`best`, with the derivatives that it has as a solution of `model`, and its `Regularity`.

    `guess` has the multipliers that the solver found, or zeros.
    """
    if not has_derivatives(model.function):
        return best, None
    return best, regularity_of(place, model, best.x, best.violation == 0, guess)


@with_derivatives.defjvp
def _with_derivatives_jvp(
    place: Placement, primals: tuple[Model, Points, Array], tangents: PyTree
) -> tuple[PyTree, PyTree]:
    (model, best, guess), model_dot = primals, tangents[0]
    if not has_derivatives(model.function):
        raise TypeError("the solution of a black-box, noisy or non-differentiable problem cannot be differentiated")
    assert isinstance(model.function, Formula)
    with _exactly():
        if sparse_tangents := _sparse_method(model.function, len(best.x), len(guess)):
            best = with_derivatives(place, model, best, guess)[0]  # so that a second derivative follows the solution
            x_dot, values_dot, regularity = sparse_tangents(model, model_dot, best, guess)
            best_dot = _as_tangent(best, x_dot, values_dot, regularity)
        else:
            found = place(_examine)(*lax.stop_gradient((model, best.x, best.violation == 0, guess)))
            (best, _), (best_dot, _) = _followed_jvp((model, best, found), (model_dot,))
            regularity = found.regularity
    return (best, regularity), (best_dot, np.zeros((), jax.dtypes.float0))


@contextlib.contextmanager
def _exactly() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
        yield


def _sparse_method(function: Formula, n: int, m: int) -> Callable[..., tuple[Array, Array, Array]] | None:
    """Where a band makes it cheaper, or where nothing else would fit."""
    too_large = n + m > 2 * MAX_DENSE_VARIABLES
    if n + m > MOST_ALWAYS_DENSE and function.supports("forward"):
        from jcopt.local.sensitivity import sparse  # small problems never wait for these
        from jcopt.local.sparse import structure

        found = structure.analyse(function, n, True, True)
        if found.hessian and (too_large or found.banded):
            return functools.partial(sparse.tangents, found)
    if too_large:
        raise ValueError(
            f"differentiating a solution is limited to {2 * MAX_DENSE_VARIABLES:,} variables plus constraints, unless "
            "JAX has both modes of differentiation for the functions and their second derivatives fit in memory"
        )
    return None


@jax.custom_jvp
def _followed(model: Model, best: Points, found: Conditions) -> tuple[Points, Array]:
    """The solution and its multipliers, which a second derivative has to follow too."""
    return best, found.multipliers


def _followed_jvp(
    primals: tuple[Model, Points, Conditions], tangents: PyTree
) -> tuple[tuple[Points, Array], tuple[Points, Array]]:
    model, _, found = primals
    best, multipliers = _followed(*primals)
    assert isinstance(model.function, Formula)
    with _exactly():
        differentiate = functools.partial(_tangents, model, tangents[0], best.x, multipliers, found)
        x_dot, values_dot, multipliers_dot = model.function.differentiating(differentiate)
    return (best, multipliers), (_as_tangent(best, x_dot, values_dot, found.regularity), multipliers_dot)


_followed.defjvp(_followed_jvp)


@jax.jit
def _tangents(
    model: Model, model_dot: Model, x: Array, multipliers: Array, found: Conditions
) -> tuple[Array, Array, Array]:
    """Those of x, of (f, g, h) and of the multipliers."""
    units, lengths, size = found.scaling
    m, n = len(model.floor), len(x)

    def residuals(model: Model, unknowns: Array) -> Array:
        moved, multipliers = x + units * unknowns[:n], unknowns[n:]
        low, high = limits(model)
        stepped = jnp.pad(~model.box.continuous, (m, 0)) & (high > low)
        limit = jnp.where(found.held & ~stepped, jnp.where(found.at_upper, high, low), 0)
        weights = jnp.concatenate([1 / size[None], jnp.where(found.held, multipliers / lengths, 0)])
        breach = (rows_at(model, moved)[1:] - limit) / lengths
        return jnp.concatenate([units * slopes(model, weights, moved), jnp.where(found.held, breach, multipliers)])

    def times(change: Array) -> Array:
        return jax.jvp(functools.partial(residuals, model), (at,), (change,))[1]

    def solve(_: object, right: Array) -> Array:
        return jnp.concatenate(found.factor.solve(right[:n], right[n:]))

    at = jnp.pad(multipliers, (n, 0))
    change = jax.jvp(lambda model: residuals(model, at), (model,), (model_dot,))[1]
    unknowns_dot = lax.custom_linear_solve(times, -change, solve, symmetric=True)
    x_dot = units * unknowns_dot[:n]
    return x_dot, jax.jvp(rows_at, (model, x), (model_dot, x_dot))[1][: 1 + m], unknowns_dot[n:]


def _as_tangent(best: Points, x_dot: Array, values_dot: Array, regularity: Array) -> Points:
    """NaN unless the point is regular. A cotangent of zero stays zero, so that a loss may leave the point out."""
    irregular = regularity != Regularity.REGULAR

    def forward(_: object, tangent: Array) -> Array:
        return jnp.where(irregular, jnp.nan, tangent)

    def backward(_: object, cotangent: Array) -> Array:
        return jnp.where(irregular & (cotangent != 0).any(), jnp.nan, cotangent)

    both = lax.custom_linear_solve(lambda same: same, jnp.concatenate([x_dot, values_dot]), forward, backward)
    x_dot, values_dot = jnp.split(both, [len(x_dot)])
    return Points(x=x_dot, f=values_dot[0], violation=jnp.zeros_like(best.violation), values=values_dot)
