"""Which part of `Hybrid` goes next: the one that has spent least, over its weight."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Arm(enum.IntEnum):
    RESTART = 0
    UNCONSTRAINED = 1
    HOP = 2
    EVOLUTION = 3
    LEAP = 4  # only where there are stepped variables


class Shares(NamedTuple):
    arm: Array
    debts: Array  # what each arm has spent, over its weight
    began: Array  # the run's clock when the arm's cycle began


def first_shares(n: int, weights: Array) -> Shares:
    """Restarts, or leaps if there are any, have the field at first. Evolution, which is slow to pay, enters last."""
    if len(weights) <= Arm.LEAP:
        return Shares(jnp.int32(0), jnp.array([0, 100 * n, 120 * n, max(150 * n, 3000)], weights.dtype), jnp.int32(0))
    arm = jnp.where(weights[Arm.LEAP] > 0, np.int32(Arm.LEAP), np.int32(Arm.RESTART))
    return Shares(arm, jnp.array([20 * n, 100 * n, 30 * n, max(200 * n, 1000), 0], weights.dtype), jnp.int32(0))


def pass_on(shares: Shares, weights: Array, clock: Array, in_epoch: Array) -> Shares:
    """Charges the arm for its cycle, and chooses the next. An epoch of evolution pays only as a whole."""
    debts = shares.debts + jnp.where(jnp.arange(len(weights)) == shares.arm, (clock - shares.began) / weights, 0)
    arm = lax.argmin(jnp.where(weights > 0, debts, jnp.inf), 0, np.int32)
    return Shares(jnp.where(in_epoch, np.int32(Arm.EVOLUTION), arm), debts, clock)
