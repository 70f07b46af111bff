"""The KKT conditions at a solution, factored once by the null-space method (Nocedal and Wright, section 16.2).

The rows are the constraints, and then the variables. Of those that touch their limits an independent set is held, with
multipliers of the right sign. Where there is a choice, each gives the derivative on one side of a kink.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.local import reverse_only
from jcopt.local.elimination import swept
from jcopt.local.linear import dot, largest, matvec, norm, positive_or, vecmat
from jcopt.local.qp.projection import project
from jcopt.modelling.model import Model
from jcopt.modelling.tracing.formula import Formula
from jcopt.status import Regularity
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import take

ROUNDING_ERRORS = 100  # of f, within which a refiner cannot see that a step would gain


class Factor(NamedTuple):
    """Of [[H, A'], [A, 0]], in which A has the rows that are held. Each other row's multiplier stands alone."""

    slot_rows: Array  # the row in each slot, or -1
    basis: Array  # for each slot, its row's dual vector; or a unit vector that no held row feels
    hessian: Array
    inverse: Array  # of the Hessian between the free slots, and zero elsewhere

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        taken = self.slot_rows >= 0
        across = vecmat(jnp.where(taken, take(bottom, jnp.maximum(self.slot_rows, 0)), 0), self.basis)
        along = matvec(self.inverse, matvec(self.basis, top - matvec(self.hessian, across)))
        u = across + vecmat(along, self.basis)
        return u, _by_row(self.slot_rows, matvec(self.basis, top - matvec(self.hessian, u)), bottom)


class Scaling(NamedTuple):
    """Units in which x, f and every row are of order one, so that fixed thresholds make sense."""

    units: Array
    lengths: Array
    size: Array  # of f's slope and curvature


class Conditions(NamedTuple):
    scaling: Scaling
    held: Array
    at_upper: Array
    multipliers: Array  # of the scaled rows, and zero unless they are held
    factor: Factor
    regularity: Array


def rows_at(model: Model, x: Array) -> Array:
    """f, the constraints and the variables."""
    forward = _formula(model).supports("forward")
    return jnp.concatenate([model.plain_values(x, None) if forward else reverse_only.values(model, x), x])


def slopes(model: Model, weights: Array, x: Array) -> Array:
    """The gradient of a weighted sum of f and the rows, in a form that JAX can differentiate again."""
    both_modes = _formula(model).supports("forward") and _formula(model).supports("reverse")
    return (jax.grad if both_modes else jax.jacfwd)(lambda x: dot(weights, rows_at(model, x)))(x)


def limits(model: Model) -> tuple[Array, Array]:
    return jnp.concatenate([model.floor, model.box.lower]), jnp.concatenate([model.ceiling, model.box.upper])


def examine(model: Model, x: Array, feasible: Array, guess: Array) -> Conditions:
    """`guess` has the constraints' multipliers, or zeros. It only saves work."""
    formula, m, eps = _formula(model), len(model.floor), jnp.finfo(x.dtype).eps
    values, (low, high) = rows_at(model, x), limits(model)
    above, below = jnp.maximum(high - values[1:], 0), jnp.maximum(values[1:] - low, 0)
    at_upper = above <= below
    natural = positive_or(jnp.minimum(model.box.upper - model.box.lower, jnp.maximum(jnp.abs(x), 1)), 1)
    fixed, is_equality = ~model.box.continuous, np.arange(m) >= formula.n_ineq
    two_sided = jnp.concatenate([is_equality, fixed])
    stays = fixed | (jnp.minimum(above, below)[m:] <= eps * natural)

    mode = formula.mode() if formula.supports("forward") else "forward"
    jacobian = _jacobian(formula, mode, lambda x: rows_at(model, x)[: 1 + m], x).T
    hessian = _hessian(model, x, jnp.zeros(m, x.dtype), stays)
    defined = (jnp.isfinite(jacobian) | stays[None]).all(axis=1)
    # An infinite slope holds its variable on a bound, and must not hide the other slopes.
    steep = jnp.where(jnp.isinf(jacobian[0]), jnp.sign(jacobian[0]), 0)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    scaling = _scaling(natural, jacobian, hessian)
    units, lengths, size = scaling
    gradient = jacobian[0] * units / size + steep
    rows = computed_once(jacobian[1:] * units[None] / lengths[:m, None])
    margins = np.pad(np.full(m, eps**0.6, x.dtype), (0, len(x)))  # a refiner stops a little inside a constraint
    above, below = (jnp.where(room / lengths > margins, room / lengths, 0) for room in (above, below))
    gaps = jnp.where(two_sided, 0, jnp.minimum(above, below))
    guess = jnp.where(is_equality & jnp.isfinite(guess) & feasible, guess * lengths[:m] / size, 0)
    descent = -gradient - vecmat(jnp.clip(guess, -ROUNDING_ERRORS, ROUNDING_ERRORS), rows)

    def attempt(pull: Array) -> Conditions:
        step = descent - vecmat(pull[:m], rows) - pull[m:]
        work = project(step, rows, -below, above, formula.n_eq, fixed)
        multipliers = _by_row(work.slots.row, -matvec(work.basis, gradient), jnp.zeros_like(gaps))
        curved = hessian if not m else _hessian(model, x, multipliers[:m] * size / lengths[:m], stays)
        curved = computed_once(curved * (units[:, None] * units[None] / size))
        residual = gradient + vecmat(multipliers[:m], rows) + multipliers[m:]
        factor, isolated = _factored(work.slots.row, work.basis, curved, largest(residual))

        along = factor.solve(residual, jnp.zeros_like(gaps))[0]
        distance = largest(jnp.where(isolated, along, residual) * units / natural)
        rounding = ROUNDING_ERRORS * eps * (jnp.abs(values[0]) + dot(jnp.abs(jacobian[0]), jnp.abs(x))) / size
        lost_in_rounding = (dot(along, residual) <= rounding) & (distance <= eps**0.2)
        touches = (~work.active | (gaps <= eps**0.2)).all()
        smooth = defined[0] & (defined[1:] | ~work.active[:m]).all() & jnp.isfinite(curved).all()
        converged = ((distance <= eps**0.33) | lost_in_rounding) & touches & smooth
        return Conditions(scaling, work.active, at_upper, multipliers, factor, verdict(feasible, converged, isolated))

    def pull_on(found: Conditions) -> Array:
        """Draws the point unevenly off the rows it touches. Those that pin it without a multiplier then get one."""
        touched = ~two_sided & (gaps <= eps**0.4)
        pull = (1.5 + np.cos(np.arange(len(gaps)) ** 2) / 2).astype(x.dtype) * eps**0.3
        pull = jnp.where(found.held, jnp.minimum(pull, jnp.abs(found.multipliers) / 2), pull)
        return jnp.where(touched & (touched & ~found.held).any(), jnp.where(at_upper, pull, -pull), 0)

    def again(carry: tuple[Array, Array, Conditions]) -> Array:
        count, pull, found = carry
        return (count == 0) | ((count == 1) & (found.regularity == Regularity.NOT_ISOLATED) & (pull != 0).any())

    def following(carry: tuple[Array, Array, Conditions]) -> tuple[Array, Array, Conditions]:
        found = attempt(carry[1])
        # The pull may carry the step far enough to meet other rows, which says nothing against the point.
        failed = (carry[0] > 0) & (found.regularity != Regularity.REGULAR)
        return (
            carry[0] + 1,
            pull_on(found),
            found._replace(regularity=jnp.where(failed, carry[2].regularity, found.regularity)),
        )

    start = jnp.int32(0), jnp.zeros_like(gaps), _blank(scaling, at_upper)
    found = loops.while_loop(again, following, start)[2]
    # What is left of a failure must be finite, so that a member of a batch can be masked out.
    regular = found.regularity == Regularity.REGULAR
    blank = _blank(jax.tree.map(jnp.ones_like, scaling), at_upper)._replace(regularity=found.regularity)
    return jax.tree.map(functools.partial(jnp.where, regular), found, blank)


def verdict(feasible: Array, converged: Array, isolated: Array) -> Array:
    code = jnp.where(isolated, np.int32(Regularity.REGULAR), np.int32(Regularity.NOT_ISOLATED))
    code = jnp.where(converged, code, np.int32(Regularity.UNCONVERGED))
    return jnp.where(feasible, code, np.int32(Regularity.INFEASIBLE))


def _formula(model: Model) -> Formula:
    assert isinstance(model.function, Formula)
    return model.function


def _jacobian(formula: Formula, mode: str, function: Callable[[Array], Array], x: Array) -> Array:
    return formula.differentiating(lambda: formula.jacobian(mode, function, x))


def _blank(scaling: Scaling, at_upper: Array) -> Conditions:
    n = len(scaling.units)
    square = jnp.zeros((n, n), scaling.units.dtype)
    factor = Factor(slot_rows=jnp.full(n, -1, np.int32), basis=square, hessian=square, inverse=square)
    return Conditions(
        scaling, jnp.zeros_like(at_upper), at_upper, jnp.zeros_like(scaling.lengths), factor, jnp.int32(0)
    )


def _hessian(model: Model, x: Array, multipliers: Array, stays: Array) -> Array:
    """Of the Lagrangian. It may be undefined for a variable that `stays` on its bound, as that of x^1.5 is at zero."""
    weights = jnp.concatenate([jnp.ones(1, x.dtype), multipliers, jnp.zeros_like(x)])
    hessian = _jacobian(_formula(model), "forward", functools.partial(slopes, model, weights), x)
    return computed_once(jnp.where(jnp.isfinite(hessian) | ~(stays[:, None] | stays[None]), hessian, 0))


def _scaling(natural: Array, jacobian: Array, hessian: Array) -> Scaling:
    """A variable that f hardly feels gets a longer unit, within limits."""
    diagonal = jnp.where(jnp.eye(len(natural), dtype=bool), jnp.abs(hessian), 0).sum(axis=1)
    felt = jnp.maximum(diagonal * natural**2, jnp.abs(jacobian[0]) * natural)
    size = positive_or(jnp.maximum(largest(felt), largest(hessian * natural[:, None] * natural[None])), 1)
    units = natural * jnp.sqrt(jnp.minimum(size / positive_or(felt, size), jnp.finfo(size.dtype).eps ** -0.5))
    lengths = jnp.concatenate([positive_or(norm(jacobian[1:] * units[None]), 1), units])
    return computed_once(Scaling(units=units, lengths=lengths, size=size))


def _by_row(slot_rows: Array, by_slot: Array, otherwise: Array) -> Array:
    in_slot = jnp.arange(len(otherwise), dtype=np.int32)[:, None] == slot_rows[None]
    return jnp.where(in_slot.any(axis=1), jnp.where(in_slot, by_slot[None], 0).sum(axis=1), otherwise)


def _factored(slot_rows: Array, basis: Array, hessian: Array, residual: Array) -> tuple[Factor, Array]:
    """The factor, and whether the curvature between the held rows is more than errors could explain."""
    free, eps = slot_rows < 0, jnp.finfo(basis.dtype).eps
    product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    inverse, definite = _inverse_among(free, product(product(basis, hessian), basis.T))
    index = jnp.arange(len(free))
    softness = jnp.where(index[:, None] == index[None], inverse, 0).sum(axis=1)
    terms = matvec(basis**2, jnp.abs(hessian).sum(axis=1))
    # On a ring of optima, a point that is slightly off sees as much curvature as it has slope.
    least = eps**0.8 * terms + jnp.minimum(4 * residual, eps**0.6) + eps**1.5
    return Factor(slot_rows, basis, hessian, inverse), definite & (softness * least < 1).all()


def _inverse_among(chosen: Array, matrix: Array) -> tuple[Array, Array]:
    """The inverse of the `chosen` rows and columns, with zeros around it, and whether they are positive definite."""

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, rows, _ = carry
        k = lax.argmax(left, 0, np.int32)
        return left & (jnp.arange(len(left), dtype=np.int32) != k), swept(k, rows), take(take(rows, k), k) > 0

    start = chosen, jnp.where(chosen[:, None] & chosen[None], matrix, 0), jnp.ones((), bool)
    _, rows, definite = loops.while_loop(lambda carry: carry[0].any() & carry[2], sweep, start)
    return -rows, definite
