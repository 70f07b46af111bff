"""A dense solver for small, strictly convex quadratic programs with elastic constraints.

    minimise  g.d + d.B.d / 2 + sum_i weight_i * (how far A_i.d lies outside [lower_i, upper_i])

It is the dual active-set method of Goldfarb and Idnani (1983), with a multiplier's size capped at its row's weight. An
infinite weight makes a row hard. With d = Z y, where Z Z' is the inverse of B, the Hessian is the identity, and one
square matrix carries all the linear algebra: each of its rows ("slots") is either the dual basis vector of an active
constraint, or a unit vector that no active constraint feels. A change of the active set is a rank-two update of it,
with no triangular solve and no rotation sequence, so every iteration is the same few dense operations.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.local.linear import dot, matvec, norm, positive_or, vecmat
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.batching.flattening import resumable_loop
from jcopt.xla.control import put, select, take, when_masked

WARM_PRIORITY = 1e3
WARM_PIVOTS = 2


class Solution(NamedTuple):
    y: Array
    multipliers: Array  # positive at an upper limit, negative at a lower one
    active: Array
    relaxed: Array  # rows left violated, at the price of their weight
    solved: Array  # False if the hard rows are inconsistent
    iterations: Array
    basis: Array
    slot_rows: Array  # the row in each slot, or -1
    lengths: Array

    def correction(self, errors: Array) -> Array:
        """The shortest change of y that takes `errors` off the active rows."""
        wanted = take(errors / self.lengths, jnp.maximum(self.slot_rows, 0))
        return -vecmat(jnp.where(self.slot_rows >= 0, wanted, 0), self.basis)


class Constraint(NamedTuple):
    """A row held at one of its limits, with its multiplier and the range that the multiplier may move in."""

    row: Array
    limit: Array
    multiplier: Array
    least: Array
    most: Array


class Work(NamedTuple):
    y: Array
    basis: Array
    slots: Constraint
    resting: Array  # the multiplier of each inactive row: zero, or plus or minus its weight
    active: Array
    entering: Constraint  # the violated row being brought in; its row is -1 when none is violated
    reach: Array  # the largest |y| since rounding errors were last removed
    iterations: Array
    solved: Array


class Rows(NamedTuple):
    matrix: Array
    lower: Array
    upper: Array
    weights: Array
    priority: Array


def solve_qp(
    gradient: Array, rows: Array, lower: Array, upper: Array, weights: Array, warm: Array | None = None
) -> Solution:
    """Solves the program in y: `gradient` is Z'g and `rows` is A Z. Rows marked `warm` are tried first."""
    unit, lengths = unit_rows(rows, lower, upper, weights, warm)
    # The path starts at the unconstrained minimum, which may be far away. The second round removes its rounding errors.
    work = settled(unit, unconstrained(gradient, len(rows)), 2)
    relaxed = ~work.active & (work.resting != 0)
    solved = work.solved & (work.entering.row < 0)
    return Solution(
        y=work.y,
        multipliers=multipliers(work) / lengths,
        active=work.active,
        relaxed=relaxed,
        solved=solved,
        iterations=work.iterations,
        basis=work.basis,
        slot_rows=work.slots.row,
        lengths=lengths,
    )


def unit_rows(rows: Array, lower: Array, upper: Array, weights: Array, warm: Array | None = None) -> tuple[Rows, Array]:
    """The rows scaled to unit length, and the lengths that they had."""
    lengths = computed_once(positive_or(norm(rows), 1))
    priority = jnp.ones_like(lengths) if warm is None else jnp.where(warm, WARM_PRIORITY, 1).astype(rows.dtype)
    unit = Rows(
        matrix=rows / lengths[:, None],
        lower=lower / lengths,
        upper=upper / lengths,
        weights=weights * lengths,
        priority=priority,
    )
    return computed_once(unit), lengths


def unconstrained(gradient: Array, m: int) -> Work:
    n, dtype = len(gradient), gradient.dtype
    none = Constraint(jnp.full((), -1, np.int32), *[jnp.zeros((), dtype)] * 4)
    slots = Constraint._make(jnp.broadcast_to(field, n) for field in none)
    start = (-gradient, jnp.eye(n, dtype=dtype), slots, jnp.zeros(m, dtype), jnp.zeros(m, bool), none, norm(gradient))
    return Work(*start, jnp.int32(0), jnp.ones((), bool))


def settled(unit: Rows, work: Work, rounds: int) -> Work:
    """Pivots until no row is violated. `work` may be the solution for looser limits on rows that are not active."""
    most_iterations = 10 * sum(unit.matrix.shape)
    passes = WARM_PIVOTS + (len(work.y) * 3 // 4 if rounds > 1 else 0)  # a cold start takes about a pivot a variable

    def round_of_pivots(_: Array, work: Work) -> Work:
        work = work._replace(entering=most_violated(unit, work))
        work = resumable_loop(
            lambda w: (w.entering.row >= 0) & w.solved & (w.iterations < most_iterations),
            lambda w: take_pivot(unit, w),
            work,
            passes,
        )
        errors = take(matvec(unit.matrix, work.y), jnp.maximum(work.slots.row, 0)) - work.slots.limit
        y = work.y - vecmat(jnp.where(work.slots.row >= 0, errors, 0), work.basis)
        return work._replace(y=y, reach=norm(y))

    return loops.fori_loop(0, rounds, round_of_pivots, work) if rounds > 1 else round_of_pivots(jnp.int32(0), work)


def multipliers(work: Work) -> Array:
    """Of the unit rows."""
    in_slot = jnp.arange(len(work.active), dtype=np.int32)[:, None] == work.slots.row[None]
    return jnp.where(work.active, jnp.where(in_slot, work.slots.multiplier[None], 0).sum(axis=1), work.resting)


def most_violated(rows: Rows, work: Work) -> Constraint:
    """The inactive row whose value least suits its multiplier."""
    values = matvec(rows.matrix, work.y)
    # A relaxed row belongs outside its limits; once it is back inside, its multiplier has to shrink.
    at_upper = jnp.where(work.resting == 0, values > rows.upper, work.resting > 0)
    limits = jnp.where(at_upper, rows.upper, rows.lower)
    outside = jnp.where(at_upper, values - limits, limits - values)
    excess = jnp.where(work.resting == 0, outside, -outside) - 64 * jnp.finfo(values.dtype).eps * work.reach
    scores = computed_once(jnp.where(work.active, 0, excess * rows.priority))
    row = lax.argmax(scores, 0, np.int32)
    score, limit, upward, multiplier, weight = take((scores, limits, at_upper, work.resting, rows.weights), row)
    least, most = jnp.where(upward, 0, -weight), jnp.where(upward, weight, 0)
    return Constraint(row=jnp.where(score > 0, row, -1), limit=limit, multiplier=multiplier, least=least, most=most)


def take_pivot(rows: Rows, work: Work, noise_power: float = 0.75) -> Work:
    """Moves the entering multiplier until its row is met, it is at the end of its range, or another multiplier is."""
    entering, slots, basis = work.entering, work.slots, work.basis
    row_vector, taken = take(rows.matrix, entering.row), slots.row >= 0
    parts = matvec(basis, row_vector)
    free_parts, taken_parts = computed_once((jnp.where(taken, 0, parts), jnp.where(taken, parts, 0)))
    direction, slope = vecmat(free_parts, basis), dot(free_parts, free_parts)
    gap = dot(row_vector, work.y) - entering.limit
    sign = jnp.where(gap > 0, 1, -1).astype(gap.dtype)

    noise = jnp.finfo(gap.dtype).eps ** noise_power
    independent = slope > noise**2 * (1 + dot(taken_parts, taken_parts))
    to_meet = jnp.where(independent, jnp.abs(gap) / slope, jnp.inf)
    own_end = jnp.where(sign > 0, entering.most, entering.least)
    rates = -sign * taken_parts
    ends = jnp.where(rates > 0, slots.most, slots.least)
    to_ends = computed_once(
        jnp.where(jnp.abs(rates) > noise, jnp.maximum((ends - slots.multiplier) / rates, 0), jnp.inf)
    )
    blocking = lax.argmin(to_ends, 0, np.int32)
    to_own_end = jnp.abs(own_end - entering.multiplier)
    to_block = take(to_ends, blocking)
    length = jnp.minimum(to_meet, jnp.minimum(to_own_end, to_block))
    solved = length < jnp.inf
    adds = solved & (to_meet == length)
    drops = solved & ~adds & (to_block < to_own_end)
    length, adds, drops = computed_once((jnp.where(solved, length, 0), adds, drops))

    y = computed_once(work.y - jnp.where(independent, sign * length, 0) * direction)
    entering = entering._replace(multiplier=entering.multiplier + sign * length)
    slot = computed_once(jnp.where(adds, lax.argmax(jnp.where(taken, -1, jnp.abs(parts)), 0, np.int32), blocking))
    slots = slots._replace(multiplier=slots.multiplier + length * rates)
    old = take(slots, slot)
    moved_row = jnp.where(drops, old.row, entering.row)
    work = work._replace(
        y=y,
        basis=_exchange(basis, slot, taken, parts, direction, slope, adds, drops),
        slots=put(slots, slot, select(adds, entering, old._replace(row=jnp.where(drops, -1, old.row)))),
        resting=put(work.resting, moved_row, jnp.where(drops, take(ends, slot), jnp.where(solved & ~adds, own_end, 0))),
        active=put(work.active, moved_row, adds),
        reach=jnp.maximum(work.reach, norm(y)),
        iterations=work.iterations + 1,
        solved=solved,
    )
    return work._replace(entering=select(drops, entering, most_violated(rows, work)))


def _exchange(
    basis: Array, slot: Array, taken: Array, parts: Array, direction: Array, slope: Array, adds: Array, drops: Array
) -> Array:
    """The basis after `slot` is taken by the entering row, or freed, or neither."""
    pivot_row, pivot = computed_once(take((basis, parts), slot))
    here = jnp.arange(len(basis)) == slot
    # Adding: a Householder reflection turns the free slots so that only `slot` feels the new row.
    signed_length = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(slope)
    reflection = jnp.where(taken, 0, parts) / (slope + signed_length * pivot)
    along_direction = jnp.where(here, 1 / slope, jnp.where(taken, -parts / slope, -reflection))
    adding = jnp.where(here, 0, -reflection * signed_length)
    # Dropping: the freed vector is normalised, and projected out of the other active ones.
    overlaps = when_masked(drops, lambda row: matvec(basis, row), pivot_row)
    square = take(overlaps, slot)
    length = computed_once(jnp.sqrt(square))  # or XLA makes an `rsqrt`, for which LLVM simplifies the kernel again
    dropping = jnp.where(here, 1 / length, jnp.where(taken, -overlaps / square, 0))
    a, b = computed_once((jnp.where(adds, along_direction, 0), jnp.where(adds, adding, jnp.where(drops, dropping, 0))))
    kept = jnp.where(here & (adds | drops), 0, 1).astype(basis.dtype)
    return kept[:, None] * basis + a[:, None] * direction[None] + b[:, None] * pivot_row[None]
