"""Which part of `Hybrid` goes next: the one that has spent least, over its weight.

The weights are the user's until every part has had its turn. From then on they lean to the parts that made the latest
gains, and drift back while nothing gains.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import LEAST_IMPROVEMENT
from jcopt.core.points import Points
from jcopt.xla.barrier import computed_once

MOST_EARNED = 0.85  # the share of the budget that follows success
FADING = 3  # a power: after a dry spell as long as the run before it, an eighth of that share is left
MEMORY = 0.75  # what is left of earlier credit after a full gain
FULL_GAIN = 1e-2  # relative


class Arm(enum.IntEnum):
    RESTART = 0
    UNCONSTRAINED = 1
    MAGNIFIED = 2
    HOP = 3
    EVOLUTION = 4
    RELOCATION = 5
    LEAP = 6


class Shares(NamedTuple):
    arm: Array
    debts: Array  # what each arm has spent, over its weight
    weights: Array  # at which the debts stand
    credit: Array
    began: Array  # the run's clock when the arm's cycle began
    gained: Array  # and at the last gain
    record: Points  # the best point when the cycle began


def first_shares(n: int, weights: Array, nothing: Points) -> Shares:
    """Restarts, or leaps if there are any, have the field at first. Evolution, which is slow to pay, enters last."""
    leaps, zero = weights[Arm.LEAP] > 0, jnp.int32(0)
    arm = jnp.where(leaps, np.int32(Arm.LEAP), np.int32(Arm.RESTART))
    return Shares(arm, _entries(n, weights), weights, jnp.zeros_like(weights), zero, zero, nothing)


def charge(shares: Shares, clock: Array, dearness: float) -> Shares:
    """Charges the arm for its cycle. Refinement is let off by its `dearness`, as a Hessian counts for so much."""
    spent = (clock - shares.began) / jnp.where(shares.arm == Arm.EVOLUTION, 1, dearness).astype(shares.debts.dtype)
    return shares._replace(debts=shares.debts + jnp.where(_is_turn(shares), spent / shares.weights, 0), began=clock)


def pass_on(shares: Shares, n: int, given: Array, clock: Array, best: Points, in_epoch: Array) -> Shares:
    """Credits the arm for its cycle, and chooses the next. An epoch of evolution pays only as a whole."""
    now = computed_once(jnp.where(given > 0, shares.debts, jnp.inf).min())
    gain = _gain(shares.record, best)
    credit = computed_once(shares.credit * MEMORY**gain + _is_turn(shares) * gain * (given > 0))
    gained = jnp.where(gain > 0.5, clock, shares.gained)
    trust = MOST_EARNED * ((gained / jnp.maximum(clock, 1)) ** FADING).astype(given.dtype)
    earned = jnp.where(now >= _entries(n, given).max(), trust * credit / (credit.sum() + 0.5), 0)
    weights = computed_once((1 - earned.sum()) * given + earned * given.sum())
    # What an arm has spent ahead of its turn keeps its worth in evaluations, whatever its new weight.
    debts = jnp.where(weights > 0, now + (shares.debts - now) * shares.weights / weights, jnp.inf)
    arm = jnp.where(in_epoch, np.int32(Arm.EVOLUTION), lax.argmin(debts, 0, np.int32))
    return Shares(arm, debts, weights, credit, shares.began, gained, best)


def _is_turn(shares: Shares) -> Array:
    return jnp.arange(len(Arm)) == shares.arm


def _entries(n: int, weights: Array) -> Array:
    """The debt at which each arm has its first turn. Leaps and relocations never meet in one problem."""
    plain = np.array([0, 100 * n, 140 * n, 120 * n, max(150 * n, 3000), max(110 * n, 2900), 0], weights.dtype)
    leaping = np.array([20 * n, 100 * n, 140 * n, 30 * n, max(200 * n, 1000), 0, 0], weights.dtype)
    return jnp.where(weights[Arm.LEAP] > 0, leaping, plain)


def _gain(old: Points, new: Points) -> Array:
    """From 0 to 1, by the number of digits in which the record has changed. The first record is nobody's gain."""
    before, after = (jnp.where(old.violation > 0, point.violation, point.f) for point in (old, new))
    share = (before - after) / jnp.maximum(jnp.abs(before), jnp.abs(after))
    digits = jnp.log(share / LEAST_IMPROVEMENT) / np.log(FULL_GAIN / LEAST_IMPROVEMENT).astype(share.dtype)
    return computed_once(jnp.where(share > LEAST_IMPROVEMENT, jnp.minimum(digits, 1), 0))
