"""Which part goes next: the one that has spent least, over its weight, as in weighted fair queueing.

The weights are the given ones until every part has had its turn. From then on they lean to the parts that made the
latest gains, and drift back while nothing gains. The scheduler knows a part only by its place in these arrays.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import LEAST_IMPROVEMENT
from jcopt.core.points import Points
from jcopt.xla.barrier import computed_once

MOST_EARNED = 0.85  # the share of the budget that follows success
FADING = 3  # a power: after a dry spell as long as the run before it, an eighth of that share is left
RETAINED = 0.75  # what is left of earlier credit after a full gain
FULL_GAIN = 1e-2  # relative


class Schedule(NamedTuple):
    turn: Array  # the part whose cycle it is
    spent: Array  # (parts,): each one's evaluations over its weight; the "virtual time" of fair queueing
    weights: Array  # (parts,): at which `spent` stands
    credit: Array  # (parts,): for recent gains
    began: Array  # the run's clock when the cycle began
    gained: Array  # and at the last gain
    incumbent: Points  # when the cycle began


def first_schedule(turn: Array, entries: Array, weights: Array, incumbent: Points) -> Schedule:
    """Each part starts as if it had already spent its entry, so that it waits for the others to catch up."""
    return Schedule(
        turn=turn,
        spent=entries,
        weights=weights,
        credit=jnp.zeros_like(weights),
        began=jnp.int32(0),
        gained=jnp.int32(0),
        incumbent=incumbent,
    )


def charge(schedule: Schedule, clock: Array, discount: Array) -> Schedule:
    """Charges the part for the evaluations of its cycle, divided by `discount`."""
    cost = (clock - schedule.began) / discount
    spent = schedule.spent + jnp.where(_has_turn(schedule), cost / schedule.weights, 0)
    return schedule._replace(spent=spent, began=clock)


def next_turn(schedule: Schedule, given: Array, entries: Array, incumbent: Points, keeps_turn: Array) -> Schedule:
    """Credits the part for what its cycle gained, and chooses the next. `given` holds the parts' own weights."""
    clock = schedule.began
    gain = _gain(schedule.incumbent, incumbent)
    credit = computed_once(schedule.credit * RETAINED**gain + _has_turn(schedule) * gain * (given > 0))
    gained = jnp.where(gain > 0.5, clock, schedule.gained)

    now = computed_once(jnp.where(given > 0, schedule.spent, jnp.inf).min())
    all_have_entered = now >= entries.max()
    trust = MOST_EARNED * ((gained / jnp.maximum(clock, 1)) ** FADING).astype(given.dtype)
    earned = jnp.where(all_have_entered, trust * credit / (credit.sum() + 0.5), 0)
    weights = computed_once((1 - earned.sum()) * given + earned * given.sum())

    # What a part has spent ahead of its turn keeps its worth in evaluations, whatever its new weight.
    ahead = (schedule.spent - now) * schedule.weights
    spent = jnp.where(weights > 0, now + ahead / weights, jnp.inf)
    return Schedule(
        turn=jnp.where(keeps_turn, schedule.turn, lax.argmin(spent, 0, np.int32)),
        spent=spent,
        weights=weights,
        credit=credit,
        began=clock,
        gained=gained,
        incumbent=incumbent,
    )


def _has_turn(schedule: Schedule) -> Array:
    return jnp.arange(len(schedule.weights)) == schedule.turn


def _gain(old: Points, new: Points) -> Array:
    """From 0 to 1, by the number of digits in which the incumbent has changed. The first one is nobody's gain."""
    before, after = (jnp.where(old.violation > 0, point.violation, point.f) for point in (old, new))
    share = (before - after) / jnp.maximum(jnp.abs(before), jnp.abs(after))
    digits = jnp.log(share / LEAST_IMPROVEMENT) / np.log(FULL_GAIN / LEAST_IMPROVEMENT).astype(share.dtype)
    return computed_once(jnp.where(share > LEAST_IMPROVEMENT, jnp.minimum(digits, 1), 0))
