"""The best move by an `Approximation`, which costs no evaluation.

Newton's method solves it between the steps. The stepped variables are then rounded a quarter at a time, the dearest
first, and the others make up for it. Last, single steps repair what is left.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.algorithms.hybrid.parts.sizing.approximation import Approximation
from jcopt.algorithms.hybrid.parts.sizing.axes import Axes
from jcopt.core.task import Task
from jcopt.local.linear import dot, matvec, norm, positive_or, vecmat
from jcopt.local.qp.active_set import solve_qp
from jcopt.local.refiner import inner_limits
from jcopt.primitives.ordering import order
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import take

NEWTON_STEPS, ROUNDINGS = 3, 4
NEAR_A_VARIABLE = 4  # how many constraints are heeded
PRICE = 100  # of a violation, in slopes of f
LEAST_CURVATURE = 1e-3  # and the same


class Aim(NamedTuple):
    reach: Array  # (n,): how far each variable may move
    margins: Array  # (constraints,)
    damping: Array  # in typical slopes of f: the more, the shorter the move that repairs the constraints
    on_grid: Array  # (n,)


class _Program(NamedTuple):
    model: Approximation
    low: Array
    high: Array
    prices: Array
    damping: Array

    def cost(self, values: Array, squared_move: Array) -> Array:
        """Of the moves that give these columns of `values`."""
        excess = jnp.maximum(values[1:] - self.high[:, None], self.low[:, None] - values[1:]).clip(0)
        return values[0] + vecmat(self.prices, excess) + self.damping * squared_move / 2


class _Iterate(NamedTuple):
    move: Array
    multipliers: Array
    lower: Array
    upper: Array
    unrounded: Array


def best_move(task: Task, axes: Axes, model: Approximation, aim: Aim, multipliers: Array) -> tuple[Array, Array]:
    """The new coordinates, and the multipliers from before any rounding."""
    u = axes.of(model.point.x)
    lower, upper = _move_limits(task, axes, u, aim)
    program, near = _program(task, model, aim)

    def one_pass(number: Array, carry: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        iterate, relaxed_multipliers = carry
        if task.traits.discrete:
            left = ROUNDINGS + 1 - number // NEWTON_STEPS
            due = (number > 0) & (number % NEWTON_STEPS == 0)
            iterate = _round_some(axes, u, program, iterate, jnp.where(due, -(-iterate.unrounded.sum() // left), 0))
        iterate = _newton_step(program, iterate)
        return iterate, jnp.where(number < NEWTON_STEPS, iterate.multipliers, relaxed_multipliers)

    heeded = take(multipliers, near) if len(near) else multipliers
    start = _Iterate(jnp.clip(0, lower, upper), heeded, lower, upper, aim.on_grid)
    passes = NEWTON_STEPS * (1 + ROUNDINGS * aim.on_grid.any().astype(np.int32))
    iterate, heeded = loops.fori_loop(jnp.int32(0), passes, one_pass, (start, heeded))
    move = iterate.move
    if task.traits.discrete:
        move = _take_single_steps(axes, u, program, move, aim.on_grid, lower, upper)
    is_heeded = np.arange(len(multipliers))[:, None] == near[None]
    return u + move, jnp.where(is_heeded, heeded[None], 0).sum(axis=1)


def _move_limits(task: Task, axes: Axes, u: Array, aim: Aim) -> tuple[Array, Array]:
    """On the grid they are grid points too, and always allow one step."""
    lower, upper = jnp.clip(u - aim.reach, axes.lower, axes.upper), jnp.clip(u + aim.reach, axes.lower, axes.upper)
    if task.traits.discrete:
        centre = axes.rounded(u)
        lower = jnp.where(aim.on_grid, jnp.minimum(axes.rounded(lower), axes.beside(centre, -1)), lower)
        upper = jnp.where(aim.on_grid, jnp.maximum(axes.rounded(upper), axes.beside(centre, 1)), upper)
    return computed_once((lower - u, upper - u))


def _program(task: Task, model: Approximation, aim: Aim) -> tuple[_Program, Array]:
    """With only the constraints that a move is likeliest to meet, and their numbers."""
    low, high = inner_limits(task, aim.margins)
    values, lengths = model.point.values[1:], model.lengths
    slope = positive_or(lengths[0], 1)
    low, high = jnp.where(lengths[1:] > 0, low, -jnp.inf), jnp.where(lengths[1:] > 0, high, jnp.inf)
    prices, near = PRICE * slope / positive_or(lengths[1:], 1), jnp.arange(len(values), dtype=np.int32)
    if len(near) > NEAR_A_VARIABLE * task.n:
        swings = positive_or(matvec(jnp.abs(model.slopes[1:]), aim.reach), 1)
        near = order(jnp.minimum(high - values, values - low) / swings, count=NEAR_A_VARIABLE * task.n)
        kept_values, slopes = take((model.point.values, model.slopes), jnp.append(np.int32(0), near + 1))
        model = Approximation(model.point._replace(values=kept_values), slopes)
        low, high, prices = take((low, high, prices), near)
    return computed_once(_Program(model, low, high, prices, aim.damping * slope / np.sqrt(task.n).item())), near


def _newton_step(program: _Program, iterate: _Iterate) -> _Iterate:
    """In these coordinates a term's curvature is the size of its slope, so the Hessian is diagonal."""
    move, m = iterate.move, len(program.low)
    values, slopes = program.model.values_after(move), program.model.slopes_after(move)
    weights = jnp.append(jnp.ones_like(values[:1]), jnp.abs(iterate.multipliers))
    floor = LEAST_CURVATURE * positive_or(norm(slopes[0]), 1) + program.damping
    units = computed_once(lax.rsqrt(vecmat(weights, jnp.abs(slopes)) + floor))
    # Fixed variables leave the constraints' rows, since each would otherwise cost a pivot.
    free = jnp.where(iterate.upper > iterate.lower, units, 0)
    solution = solve_qp(
        (slopes[0] + program.damping * move) * free,
        jnp.concatenate([slopes[1:] * free[None], jnp.diag(units)]),
        jnp.concatenate([program.low - values[1:], iterate.lower - move]),
        jnp.concatenate([program.high - values[1:], iterate.upper - move]),
        jnp.concatenate([program.prices, jnp.full_like(move, jnp.inf)]),
    )
    step, multipliers = computed_once((free * solution.y, solution.multipliers[:m]))
    return iterate._replace(
        move=jnp.clip(move + jnp.where(jnp.isfinite(step), step, 0), iterate.lower, iterate.upper),
        multipliers=jnp.where(solution.relaxed[:m] | ~jnp.isfinite(multipliers), 0, multipliers),
    )


def _round_some(axes: Axes, u: Array, program: _Program, iterate: _Iterate, count: Array) -> _Iterate:
    """Fixes the `count` variables whose steps change f most."""
    rounded = axes.rounded(u + iterate.move)
    gaps = axes.beside(rounded, 1) - axes.beside(rounded, -1)
    stakes = jnp.where(iterate.unrounded, jnp.abs(program.model.slopes_after(iterate.move)[0]) * gaps, -1)
    chosen = iterate.unrounded & among_greatest(stakes, count)
    move, lower, upper = (jnp.where(chosen, rounded - u, old) for old in (iterate.move, iterate.lower, iterate.upper))
    return iterate._replace(move=move, lower=lower, upper=upper, unrounded=iterate.unrounded & ~chosen)


def among_greatest(keys: Array, count: Array) -> Array:
    """Which entries are the `count` greatest. The earlier of two equal ones wins."""
    index = np.arange(len(keys))
    ahead = (keys[None] > keys[:, None]) | ((keys[None] == keys[:, None]) & (index[None] < index[:, None]))
    return ahead.sum(axis=1) < count


def _take_single_steps(
    axes: Axes, u: Array, program: _Program, move: Array, on_grid: Array, lower: Array, upper: Array
) -> Array:
    """Steepest descent on the grid, for as long as it gains."""
    n, slack = len(u), jnp.finfo(u.dtype).eps ** 0.5

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        move, _, count = carry
        changes, values, squared = program.model.changes(move), program.model.values_after(move), dot(move, move)
        trials, costs = [axes.beside(u + move, direction) - u for direction in (-1, 1)], []
        for trial in trials:
            cost = program.cost(values[:, None] + program.model.changes(trial) - changes, squared + trial**2 - move**2)
            allowed = on_grid & (lower - slack <= trial) & (trial <= upper + slack) & (jnp.abs(trial - move) > slack)
            costs.append(jnp.where(allowed, cost, jnp.inf))
        best = lax.argmin(jnp.concatenate(costs), 0, np.int32)
        trial, cost = take((jnp.concatenate(trials), jnp.concatenate(costs)), best)
        gains = cost < program.cost(values[:, None], squared)[0]
        return jnp.where(gains & (np.arange(n) == best % n), trial, move), gains, count + 1

    return loops.while_loop(lambda c: c[1] & (c[2] < 2 * n), step, (move, on_grid.any(), jnp.int32(0)))[0]
