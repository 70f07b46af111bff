"""The default solver: cycles that each choose a start in one of several ways, and refine it."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.algorithms.hybrid.evolution import Evolution, evolve, unborn
from jcopt.algorithms.hybrid.leaps import Chain, leap, no_chain
from jcopt.algorithms.hybrid.regions import is_vast, with_finite_bounds
from jcopt.algorithms.hybrid.relocation import has_objects, relocate
from jcopt.algorithms.hybrid.review import review
from jcopt.algorithms.hybrid.shares import Arm, Shares, first_shares, pass_on
from jcopt.algorithms.hybrid.starts import Attempt, draw_attempt, evaluate_start, first_attempt
from jcopt.algorithms.hybrid.walk import Walk, land, no_walk, set_out
from jcopt.core.budget import Ledger, persevere, stop
from jcopt.core.points import Points
from jcopt.core.task import Phase, Task
from jcopt.local.derivatives import METHODS
from jcopt.local.projected_gradient import ProjectedGradient
from jcopt.local.refiner import FIRST_REACH, Refiner
from jcopt.local.sqp import SQP
from jcopt.primitives import random
from jcopt.primitives.arrays import is_traced
from jcopt.primitives.configuration import check_choice, check_range, configuration
from jcopt.primitives.control import select, when

MOST_SQP_VARIABLES, MOST_SQP_ENTRIES = 200, 1_000_000
CHECKS = 5  # refinements of the leader in one epoch of evolution
NEAR_REACH = 0.1
LEAPS_A_HOP = 3  # leaps have this many times the weight of hops
RELOCATIONS_A_HOP = (3, 0.1)  # and relocations, with objects that prove interchangeable, and without
EVOLUTION_OF_OBJECTS = 0.03  # differences between members mean little when each numbers its objects in its own way
PATIENCE_WITH_OBJECTS = 4  # their optima are so many that a long wait for the next record is usual
MAGNIFIED_A_RESTART = (4, 0.5)  # with a vast range, and without
LONG_RUN = 10_000  # evaluations; a shorter run seldom reaches evolution


class State(NamedTuple):
    shares: Shares
    record: Points  # what the cycle has to beat
    evolution: Evolution
    scouting: Array  # whether evolution or a relocation is still looking for the cycle's start
    alike: Array  # whether the variables have proved to be those of interchangeable objects
    attempt: Attempt
    refining: Array
    local: Any
    chain: Chain | None  # only where there are stepped variables
    walk: Walk | None  # and where there are enough variables for objects


Carry = tuple[State, Ledger]


@configuration
class Hybrid:
    """Restarted refinement, basin hopping and self-adapting DE, sharing the budget. It needs no tuning.

    Args:
        derivatives: "auto" for autodiff where the problem allows it, or "finite" for finite differences.
        restarts: the weight, in the budget, of refinements from random points;
        unconstrained: of those that follow f alone before they heed the constraints;
        hops: of refinements from near the best point (with stepped variables, leaps get three times as much again);
        evolution: and of evolution. A weight of 0 turns that part off.
    """

    derivatives: str = "auto"
    restarts: float = 0.5
    unconstrained: float = 0.3
    hops: float = 2.0
    evolution: float = 6.0

    _needs_bounds = False

    def __post_init__(self) -> None:
        check_choice(self, "derivatives", METHODS)
        for name in ("restarts", "unconstrained", "hops", "evolution"):
            check_range(self, name, 0, 1e6)
        if not is_traced(self) and not np.all(self.restarts + self.unconstrained + self.hops + self.evolution):
            raise ValueError("Hybrid: every weight is 0; give at least one part a positive weight")

    def init(self, task: Task, key: Array, ledger: Ledger) -> Carry:
        task, no, nothing = with_finite_bounds(task), jnp.array(False), ledger.best
        shares, attempt = first_shares(task.n, self._weights(task, no), nothing), first_attempt(task, key, nothing)
        local = self._refiner(task.n, len(task.floor)).begin(task, nothing)
        chain, walk = no_chain(nothing) if _leaps(task) else None, no_walk(nothing) if has_objects(task.n) else None
        return State(shares, nothing, unborn(task, nothing), no, no, attempt, no, local, chain, walk), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> Carry:
        return _scout(task, *self._refine_until_scouting(task, state, ledger))

    def _phases(self) -> tuple[Phase, ...]:
        # Refinement is the most code and the fewest evaluations.
        return Phase(self._refine_until_scouting, hasty=True), Phase(_scout, needed_from=LONG_RUN)

    def _refine_until_scouting(self, task: Task, state: State, ledger: Ledger) -> Carry:
        task = with_finite_bounds(task)

        def iteration(carry: Carry) -> Carry:
            return self._refine(task, *when(~carry[0].refining, lambda c: self._begin(task, *c), carry))

        return lax.while_loop(lambda c: ~c[0].scouting & c[1].running, iteration, (state, ledger))

    def _refiner(self, n: int, m: int) -> Refiner:
        return _default(SQP if _is_small(n, m) else ProjectedGradient, self.derivatives)

    def _weights(self, task: Task, alike: Array) -> Array:
        weights = {
            Arm.RESTART: self.restarts,
            Arm.UNCONSTRAINED: self.unconstrained,
            Arm.MAGNIFIED: self.restarts * jnp.where(is_vast(task).any(), *MAGNIFIED_A_RESTART),
            Arm.HOP: self.hops,
            Arm.EVOLUTION: self.evolution * jnp.where(alike, EVOLUTION_OF_OBJECTS, 1),
            Arm.RELOCATION: self.hops * has_objects(task.n) * jnp.where(alike, *RELOCATIONS_A_HOP),
            Arm.LEAP: self.hops * _leaps(task) * LEAPS_A_HOP,
        }
        return jnp.stack([weights[arm] for arm in Arm]).astype(task.lower.dtype)

    def _begin(self, task: Task, state: State, ledger: Ledger) -> Carry:
        if state.chain is not None:
            state, ledger = when(state.shares.arm == Arm.LEAP, lambda c: _leap(task, *c), (state, ledger))
        point, ledger = evaluate_start(task, ledger, state.shares.arm, state.attempt.start)
        reach = jnp.where(state.shares.arm >= Arm.HOP, NEAR_REACH, FIRST_REACH)
        local = self._refiner(task.n, len(task.floor)).begin(state.attempt.view(task), point, reach)
        return state._replace(refining=jnp.array(True), local=local), ledger

    def _refine(self, task: Task, state: State, ledger: Ledger) -> Carry:
        defined, refiner = jnp.isfinite(state.local.progress.point.f), self._refiner(task.n, len(task.floor))
        if state.chain is not None:  # there may be nothing to refine, or a chain may begin just where it is
            defined &= state.attempt.view(task).continuous.any() & ~((state.shares.arm == Arm.LEAP) & state.chain.anew)
        # An undefined start gets no budget, so its refinement ends at once. A branch would take longer to compile.
        local, spent = refiner.improve(state.attempt.view(task), state.local, stop(ledger, ~defined))
        ledger = spent._replace(limit=jnp.where(defined, spent.limit, ledger.limit))
        ended, needs_strict_stage = review(
            task, state.shares.arm, state.attempt, local.progress, state.record, state.shares.record, ledger.best
        )
        attempt = select(ended, state.attempt.strictly_from(local.progress.point.x), state.attempt)
        state = state._replace(local=local, refining=~ended, attempt=attempt)
        return when(ended & ~(needs_strict_stage & defined), lambda s: self._next_cycle(task, s, ledger), state), ledger

    def _next_cycle(self, task: Task, state: State, ledger: Ledger) -> State:
        if state.chain is not None:
            landed = select(state.shares.arm == Arm.LEAP, state.local.progress.point, state.chain.landed)
            state = state._replace(chain=state.chain._replace(landed=landed))
        if state.walk is not None:
            walk = land(state.walk, state.local.progress, state.record)
            state = state._replace(walk=select(state.shares.arm == Arm.RELOCATION, walk, state.walk))
        weights, in_epoch = self._weights(task, state.alike), state.evolution.generation > 0
        shares = pass_on(state.shares, task.n, weights, ledger.clock, ledger.best, in_epoch)
        attempt = draw_attempt(task, task.key(ledger), shares.arm, ledger.best.x)
        scouting = (shares.arm == Arm.EVOLUTION) | (shares.arm == Arm.RELOCATION)
        return state._replace(shares=shares, record=ledger.best, scouting=scouting, attempt=attempt)


def _is_small(n: int, m: int) -> bool:
    return n <= MOST_SQP_VARIABLES and n * m <= MOST_SQP_ENTRIES


def _leaps(task: Task) -> bool:
    return task._has_steps and _is_small(task.n, len(task.floor))


def _leap(task: Task, state: State, ledger: Ledger) -> Carry:
    assert state.chain is not None
    start, chain, ledger = leap(task, task.key(ledger), state.chain, ledger)
    return state._replace(attempt=state.attempt.strictly_from(start), record=chain.base.point, chain=chain), ledger


@functools.cache
def _default(kind: type, derivatives: str) -> Refiner:
    return kind(derivatives=derivatives)


def _scout(task: Task, state: State, ledger: Ledger) -> Carry:
    """Chooses the start of a cycle that needs many evaluations for it."""
    task = with_finite_bounds(task)

    def scouts(arm: Arm, carry: Carry) -> Array:
        return carry[0].scouting & (carry[0].shares.arm == arm) & carry[1].running

    carry = lax.while_loop(functools.partial(scouts, Arm.EVOLUTION), lambda c: _evolve(task, *c), (state, ledger))
    return when(scouts(Arm.RELOCATION, carry), lambda c: _relocate(task, *c), carry) if has_objects(task.n) else carry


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
