"""The phase of `Hybrid` that evaluates in batches: evolution, or a relocation, looks for a start to refine."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.algorithms.hybrid.evolution import evolve
from jcopt.algorithms.hybrid.regions import with_finite_bounds
from jcopt.algorithms.hybrid.relocation import has_objects, relocate
from jcopt.algorithms.hybrid.shares import Arm
from jcopt.algorithms.hybrid.state import Carry, State
from jcopt.algorithms.hybrid.walk import set_out
from jcopt.core.budget import Ledger, persevere
from jcopt.core.task import Task
from jcopt.primitives import random
from jcopt.primitives.control import when

CHECKS = 5  # refinements of the leader in one epoch of evolution
PATIENCE_WITH_OBJECTS = 4  # their optima are so many that a long wait for the next record is usual


def scout(task: Task, state: State, ledger: Ledger) -> Carry:
    task = with_finite_bounds(task)

    def scouts(arm: Arm, carry: Carry) -> Array:
        return carry[0].scouting & (carry[0].shares.arm == arm) & carry[1].running

    carry = lax.while_loop(functools.partial(scouts, Arm.EVOLUTION), lambda c: _evolve(task, *c), (state, ledger))
    return when(scouts(Arm.RELOCATION, carry), lambda c: _relocate(task, *c), carry) if has_objects(task) else carry


def _evolve(task: Task, state: State, ledger: Ledger) -> Carry:
    evolution, ledger = evolve(task, task.key(ledger), state.evolution, ledger)
    checking = evolution.generation % (evolution.generations // CHECKS + 1) == 0
    attempt = state.attempt._replace(start=evolution.leader, extent=evolution.extent)
    return state._replace(evolution=evolution, scouting=~checking, attempt=attempt), ledger


def _relocate(task: Task, state: State, ledger: Ledger) -> Carry:
    assert state.walk is not None
    bar_key, move_key = random.split(task.key(ledger))
    walk, bar = set_out(state.walk, ledger.best, random.uniform(bar_key))
    start, alike, ledger = relocate(task, move_key, walk.base, ledger)
    ledger = persevere(ledger, task._rules, jnp.where(alike, np.int32(PATIENCE_WITH_OBJECTS), np.int32(1)))
    attempt = state.attempt._replace(start=start)
    return state._replace(record=bar, scouting=jnp.array(False), alike=alike, attempt=attempt, walk=walk), ledger
