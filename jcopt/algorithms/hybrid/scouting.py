"""The phase of `Hybrid` that evaluates in batches: evolution, or a relocation, looks for a start to refine."""

from jax import Array, lax

from jcopt.algorithms.hybrid.evolution import evolve
from jcopt.algorithms.hybrid.regions import with_finite_bounds
from jcopt.algorithms.hybrid.relocation import found_start, has_objects, plan_search, search_on
from jcopt.algorithms.hybrid.shares import Arm
from jcopt.algorithms.hybrid.state import Carry, State
from jcopt.algorithms.hybrid.walk import set_out
from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.primitives import random
from jcopt.xla.control import select, when

CHECKS = 5  # refinements of the leader in one epoch of evolution


def scout(task: Task, state: State, ledger: Ledger) -> Carry:
    task = with_finite_bounds(task)
    return relocate_if_due(task, *evolve_until_check(task, state, ledger))


def is_scouting(arm: Arm, state: State) -> Array:
    return state.scouting & (state.shares.arm == arm)


def evolve_until_check(task: Task, state: State, ledger: Ledger) -> Carry:
    def going(carry: Carry) -> Array:
        return is_scouting(Arm.EVOLUTION, carry[0]) & carry[1].running

    return lax.while_loop(going, lambda carry: _evolve(task, *carry), (state, ledger))


def relocate_if_due(task: Task, state: State, ledger: Ledger) -> Carry:
    if not has_objects(task):
        return state, ledger
    return when(is_scouting(Arm.RELOCATION, state) & ledger.running, lambda c: _relocate(task, *c), (state, ledger))


def _evolve(task: Task, state: State, ledger: Ledger) -> Carry:
    evolution, ledger = evolve(task, task.key(ledger), state.evolution, ledger)
    checking = evolution.generation % (evolution.generations // CHECKS + 1) == 0
    attempt = state.attempt._replace(start=evolution.leader, extent=evolution.extent)
    return state._replace(evolution=evolution, scouting=~checking, attempt=attempt), ledger


def _relocate(task: Task, state: State, ledger: Ledger) -> Carry:
    assert state.walk is not None and state.search is not None
    bar_key, move_key = random.split(task.key(ledger))
    walk, bar = set_out(state.walk, ledger.best, random.uniform(bar_key))
    paused, fresh = (state.walk, state.record, state.search), (walk, bar, plan_search(task, move_key, walk.base))
    walk, bar, search = select(state.search.going, paused, fresh)
    search, ledger = search_on(task, search, walk.base, ledger)
    attempt = state.attempt._replace(start=found_start(task, search, walk.base))
    state = state._replace(record=bar, alike=search.alike, attempt=attempt, walk=walk, search=search)
    return state._replace(scouting=search.going), ledger
