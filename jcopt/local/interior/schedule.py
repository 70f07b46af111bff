"""Lowers the barrier's weight as each barrier problem is solved, and lets equalities use their tolerance at the end.

A slack between limits a tolerance apart would cut every early step short. So it is held in the middle, until the
barrier is too weak to keep it there.
"""

import jax.numpy as jnp
from jax import Array

from jcopt.core.task import Task
from jcopt.local.interior.barrier import bounds_of, inward, narrow
from jcopt.local.interior.iterate import Errors
from jcopt.local.interior.search import Step
from jcopt.local.interior.state import Stage, State
from jcopt.local.linear import largest
from jcopt.xla.barrier import computed_once

SOLVED, FACTOR, POWER = 10.0, 0.2, 1.5
SHORT_STEP, OFF_CENTRE, RECENTRED = 0.1, 4.0, 0.5
MOST_FALLS = 3  # in one iteration
PATIENCE = 2  # idle iterations, after which a barrier problem counts as solved


def lower_barrier(state: State, errors: Errors, least: Array) -> State:
    """Equation 7."""
    barrier = state.barrier
    for fall in range(MOST_FALLS):
        solved = (errors.of_barrier_problem(barrier) <= SOLVED * barrier) | ((state.idle >= PATIENCE) & (fall == 0))
        lower = jnp.maximum(jnp.minimum(FACTOR * barrier, barrier**POWER), least)
        barrier = computed_once(
            jnp.where(solved & (state.stage == Stage.NEWTON) & (barrier > 2 * least), lower, barrier)
        )
    fell = barrier < state.barrier
    return state._replace(barrier=barrier, filter=state.filter.cleared(fell), idle=jnp.where(fell, 0, state.idle))


def raise_barrier(state: State, errors: Errors, step: Step) -> State:
    """Steps stay short when the barrier is far weaker than the iterate is used to, so it is brought back up."""
    rises = (
        (state.stage == Stage.NEWTON)
        & step.accepted
        & (step.length < SHORT_STEP)
        & (errors.mean > OFF_CENTRE * state.barrier)
    )
    return state._replace(
        barrier=jnp.where(rises, RECENTRED * errors.mean, state.barrier), filter=state.filter.cleared(rises)
    )


def is_time_to_open(task: Task, state: State, fell: Array, least: Array) -> Array:
    outweighed = fell & (state.barrier <= largest(_half_widths(task, state) * state.multipliers))
    return ~state.opened & (state.stage == Stage.NEWTON) & (outweighed | (state.barrier <= 2 * least))


def open_equalities(task: Task, state: State, x: Array) -> State:
    """Each held slack gets bound multipliers that balance its own. Moving it could contradict dependent rows."""
    half = _half_widths(task, state)
    yes = jnp.array(True)
    position = jnp.concatenate([x, state.slacks])
    bounds = bounds_of(task, position, state.scaling.units, yes)
    pressed = jnp.maximum(-inward(jnp.pad(state.multipliers, (task.n, 0))[None]), 0)
    balanced = state.barrier / bounds.gaps(position) + pressed
    bound_multipliers = jnp.where(bounds.felt & jnp.pad(half > 0, (task.n, 0))[None], balanced, state.bound_multipliers)
    return state._replace(bound_multipliers=bound_multipliers, opened=yes, filter=state.filter.cleared(yes))


def _half_widths(task: Task, state: State) -> Array:
    units = state.scaling.units
    return jnp.where(narrow(task, units), (task.ceiling - task.floor) / units[task.n :] / 2, 0)
