"""The step for a sum of absolute residuals, or for the largest, inside a box (Madsen, 1975)."""

import jax.numpy as jnp
from jax import Array

from jcopt.local.least_squares.piecewise import Program, solve_piecewise
from jcopt.local.least_squares.subproblem import Step
from jcopt.local.linear import largest, norm, positive_or
from jcopt.local.qp.boxed_step import Limits
from jcopt.xla.barrier import computed_once

AT_THE_EDGE = 0.99  # of the radius
FAR = 2  # a limit that the box keeps a step from reaching is put this many times as far as the box's corner


def kinked_step(
    kind: str, jacobian: Array, residuals: Array, secant: Array, limits: Limits, radius: Array, noise: Array
) -> Step:
    """Minimises the norm of r + J d, plus d.S.d / 2 with the `secant` term S, to within the `noise` of f."""
    (n, count), m, dtype = jacobian.shape, len(limits.low), radius.dtype
    eps = jnp.finfo(dtype).eps
    # The program's unit of length is the radius, and its unit of f the most that a step can change f by.
    changes = radius * jnp.abs(jacobian).sum(axis=0)
    size = positive_or(changes.sum() if kind == "absolute" else changes.max(), 1)
    lengths = positive_or(norm(limits.jacobian), 1)
    sides = jnp.concatenate([limits.jacobian.T / lengths[None], jnp.eye(n, dtype=dtype)], axis=1)
    low = jnp.concatenate(
        [jnp.maximum(limits.low / lengths / radius, -FAR * n), jnp.maximum(limits.lower / radius, -1)]
    )
    high = jnp.concatenate(
        [jnp.minimum(limits.high / lengths / radius, FAR * n), jnp.minimum(limits.upper / radius, 1)]
    )
    prices = jnp.concatenate([jnp.full(m, eps**-0.3, dtype), jnp.full(n, eps**-0.45, dtype)])
    confined = Program(
        gradient=jnp.zeros(n, dtype),
        hessian=secant * (radius**2 / size),
        columns=jnp.concatenate([sides, -sides], axis=1),
        offsets=jnp.concatenate([-high, low]),
        least=jnp.zeros(2 * (m + n), dtype),
        most=jnp.concatenate([prices, prices]),
    )
    with_residuals = _with_sum if kind == "absolute" else _with_largest
    program = computed_once(with_residuals(confined, jacobian * (radius / size), residuals / size))
    z, multipliers = solve_piecewise(program, jnp.asarray(1 / count, dtype), jnp.clip(noise / size, eps**2, eps**0.5))

    own, upward, downward = multipliers[: -2 * (m + n)], *multipliers[-2 * (m + n) :].reshape(2, -1)
    moves = (jacobian != 0).any(axis=1) | (limits.jacobian != 0).any(axis=0)
    step = radius * jnp.where(moves, jnp.clip(z[:n], -1, 1), 0)
    step = computed_once(jnp.clip(step, limits.lower, limits.upper))
    return Step(
        step=step,
        length=largest(step),
        limited=largest(step) >= AT_THE_EDGE * radius,
        weights=own if kind == "absolute" else own[:count] - own[count:],
        multipliers=jnp.where(jnp.isfinite(limits.high), upward[:m], 0) * (size / radius / lengths)
        - jnp.where(jnp.isfinite(limits.low), downward[:m], 0) * (size / radius / lengths),
        curved=jnp.array(True),
    )


def _with_sum(program: Program, jacobian: Array, residuals: Array) -> Program:
    """|v| is max(-v, v)."""
    ones = jnp.ones_like(residuals)
    return _with_rows(program, jacobian, residuals, -ones, ones)


def _with_largest(program: Program, jacobian: Array, residuals: Array) -> Program:
    """A last variable is the change of the largest residual. The multipliers add up to 1, so any higher price holds."""
    widened = program._replace(
        gradient=jnp.pad(program.gradient, (0, 1), constant_values=1),
        hessian=jnp.pad(program.hessian, (0, 1)),
        columns=jnp.pad(program.columns, ((0, 1), (0, 0))),
    )
    columns = jnp.pad(jnp.concatenate([jacobian, -jacobian], axis=1), ((0, 1), (0, 0)), constant_values=-1)
    offsets = jnp.concatenate([residuals, -residuals]) - largest(residuals)
    return _with_rows(widened, columns, offsets, jnp.zeros_like(offsets), jnp.full_like(offsets, 2))


def _with_rows(program: Program, columns: Array, offsets: Array, least: Array, most: Array) -> Program:
    return program._replace(
        columns=jnp.concatenate([columns, program.columns], axis=1),
        offsets=jnp.concatenate([offsets, program.offsets]),
        least=jnp.concatenate([least, program.least]),
        most=jnp.concatenate([most, program.most]),
    )
