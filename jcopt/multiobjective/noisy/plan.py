"""How a noisy search shares its budget between the search and its members' final draws."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid.estimates import LEAST_DRAWS
from jcopt.algorithms.hybrid.replication import MOST_DRAWS
from jcopt.core.task import Task

FINAL_SHARE = 0.25
DRAWS_A_ROOT = 0.35  # the final draws of a point, over the square root of the budget
BREACHES = 3  # that a reliability must allow among a point's final draws
MATURE_SHARE = 0.6  # of its final draws, which a point that enters last has had before


class Plan(NamedTuple):
    start: Array  # these two count evaluations
    search_end: Array
    room: Array  # the most members, whose final draws the budget can pay for
    final: Array  # draws for each
    mature: Array  # the draws that a point needs to become a member, at the end of the search


def plan_for(task: Task, size: int) -> Plan:
    start = jnp.int32(0) if task.known is None else task.known.charged
    run = (task.budget - start).astype(task.lower.dtype)
    fewest = jnp.clip(DRAWS_A_ROOT * jnp.sqrt(run), LEAST_DRAWS, MOST_DRAWS)
    least_in_all = jnp.full_like(run, LEAST_DRAWS)
    if task.reliability is not None:
        least_in_all = jnp.maximum(least_in_all, 1 / (1 - task.reliability.max()))
        fewest = jnp.maximum(fewest, BREACHES * least_in_all)
    room = jnp.clip(jnp.floor(FINAL_SHARE * run / fewest), 1, size)
    in_all = jnp.minimum(FINAL_SHARE * run, room * jnp.maximum(fewest, MOST_DRAWS))
    in_all = jnp.minimum(jnp.ceil(jnp.maximum(in_all, least_in_all)), run - 1)
    final = jnp.maximum(in_all / room, 1)
    return Plan(
        start=start,
        search_end=jnp.asarray(task.budget) - in_all.astype(np.int32),
        room=room.astype(np.int32),
        final=final,
        mature=jnp.maximum(MATURE_SHARE * final, 1),
    )
