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


class Shares(NamedTuple):
    arm: Array
    debts: Array  # what each arm has spent, over its weight
    began: Array  # the run's clock when the arm's cycle began


def first_shares(n: int, dtype: np.dtype) -> Shares:
    """Restarts have the field to themselves at first, and evolution, which is slow to pay, enters last."""
    return Shares(jnp.int32(0), jnp.array([0, 100 * n, 120 * n, max(150 * n, 3000)], dtype), jnp.int32(0))


def pass_on(shares: Shares, weights: Array, clock: Array, in_epoch: Array) -> Shares:
    """Charges the arm for its cycle, and chooses the next. An epoch of evolution pays only as a whole."""
    debts = shares.debts + jnp.where(jnp.arange(len(Arm)) == shares.arm, (clock - shares.began) / weights, 0)
    arm = lax.argmin(jnp.where(weights > 0, debts, jnp.inf), 0, np.int32)
    return Shares(jnp.where(in_epoch, np.int32(Arm.EVOLUTION), arm), debts, clock)
