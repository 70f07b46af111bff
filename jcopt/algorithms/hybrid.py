"""The default solver: cycles that each choose a start in one of four ways, and refine it."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt import random
from jcopt.algorithms.evolution import Evolution, evolve, unborn
from jcopt.barrier import computed_once
from jcopt.box import is_traced
from jcopt.budget import Ledger, stop
from jcopt.configuration import check_choice, check_range, configuration
from jcopt.control import select, when
from jcopt.local import SQP, ProjectedGradient
from jcopt.local.derivatives import METHODS
from jcopt.local.refiner import FIRST_REACH, RUNNING, Progress, Refiner
from jcopt.operators.mutation import grid_hop, hop
from jcopt.points import Points
from jcopt.ranking.feasibility import better
from jcopt.task import Phase, Task

MOST_SQP_VARIABLES, MOST_SQP_ENTRIES = 200, 1_000_000
CHECKS = 5  # refinements of the leader in one epoch of evolution
NEAR_REACH = 0.1
PROMISE_FACTOR = 30  # a refinement is dropped when it is behind the record by this many times its foreseen gain
SAME_BASIN = 1e-3  # of the box


class Arm(enum.IntEnum):
    RESTART = 0
    UNCONSTRAINED = 1
    HOP = 2
    EVOLUTION = 3


class Attempt(NamedTuple):
    """One refinement. A first stage may ignore the constraints, or move stepped variables; a strict one follows."""

    start: Array
    unconstrained: Array
    released: Array


class State(NamedTuple):
    arm: Array
    debts: Array  # what each arm has spent, over its weight
    began: Array
    record: Points  # the best point when the cycle began
    evolution: Evolution
    evolving: Array
    attempt: Attempt
    refining: Array
    local: Any


Carry = tuple[State, Ledger]


@configuration
class Hybrid:
    """Restarted refinement, basin hopping and self-adapting DE, sharing the budget. It needs no tuning.

    Args:
        derivatives: "auto" for autodiff where the problem allows it, or "finite" for finite differences.
        restarts: the weight, in the budget, of refinements from random points;
        unconstrained: of those that follow f alone before they heed the constraints;
        hops: of refinements from near the best point;
        evolution: and of evolution. A weight of 0 turns that part off.
    """

    derivatives: str = "auto"
    restarts: float = 0.5
    unconstrained: float = 0.3
    hops: float = 2.0
    evolution: float = 6.0

    def __post_init__(self) -> None:
        check_choice(self, "derivatives", METHODS)
        for name in ("restarts", "unconstrained", "hops", "evolution"):
            check_range(self, name, 0, 1e6)
        if not is_traced(self) and not np.all(self.restarts + self.unconstrained + self.hops + self.evolution):
            raise ValueError("Hybrid: every weight is 0; give at least one part a positive weight")

    def init(self, task: Task, key: Array, ledger: Ledger) -> Carry:
        zero, nothing = jnp.int32(0), ledger.best
        attempt = Attempt(task.sample(key, 1)[0], zero > 0, _stepped(task))
        # Restarts have the field to themselves at first, and evolution, which is slow to pay, enters last.
        debts = jnp.array([0, 100 * task.n, 120 * task.n, max(150 * task.n, 3000)], nothing.f.dtype)
        local = self._refiner(task).begin(task, nothing)
        return State(zero, debts, zero, nothing, unborn(task, nothing), zero > 0, attempt, zero > 0, local), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> Carry:
        return _evolve_until_check(task, *self._refine_until_evolution(task, state, ledger))

    def _phases(self) -> tuple[Phase, ...]:
        # Refinement is the most code and the fewest evaluations.
        return Phase(self._refine_until_evolution, hasty=True), Phase(_evolve_until_check)

    def _refine_until_evolution(self, task: Task, state: State, ledger: Ledger) -> Carry:
        def iteration(carry: Carry) -> Carry:
            return self._refine(task, *when(~carry[0].refining, lambda c: self._begin(task, *c), carry))

        return lax.while_loop(lambda c: ~c[0].evolving & c[1].running, iteration, (state, ledger))

    def _refiner(self, task: Task) -> Refiner:
        dense = task.n <= MOST_SQP_VARIABLES and task.n * len(task.floor) <= MOST_SQP_ENTRIES
        return (SQP if dense else ProjectedGradient)(derivatives=self.derivatives)

    def _begin(self, task: Task, state: State, ledger: Ledger) -> Carry:
        point, ledger = task.evaluate(ledger, state.attempt.start)
        reach = jnp.where(state.arm >= Arm.HOP, NEAR_REACH, FIRST_REACH)
        local = self._refiner(task).begin(_view(task, state.attempt), point, reach)
        return state._replace(refining=jnp.array(True), local=local), ledger

    def _refine(self, task: Task, state: State, ledger: Ledger) -> Carry:
        defined = jnp.isfinite(state.local.progress.point.f)
        view, refiner = _view(task, state.attempt), self._refiner(task)
        # An undefined start gets no budget, so its refinement ends at once. A branch would take longer to compile.
        local, spent = refiner.improve(view, state.local, stop(ledger, ~defined))
        ledger = spent._replace(limit=jnp.where(defined, spent.limit, ledger.limit))
        ended, needs_strict_stage = _review(task, state, local.progress, ledger.best)
        strict = Attempt(local.progress.point.x, jnp.array(False), jnp.zeros(task.n, bool))
        state = state._replace(local=local, refining=~ended, attempt=select(ended, strict, state.attempt))
        return when(ended & ~(needs_strict_stage & defined), lambda s: self._next_cycle(task, s, ledger), state), ledger

    def _next_cycle(self, task: Task, state: State, ledger: Ledger) -> State:
        """Charges the arm for its cycle, and passes to the one with the least debt."""
        weights = jnp.stack([self.restarts, self.unconstrained, self.hops, self.evolution]).astype(state.debts.dtype)
        debts = state.debts + jnp.where(
            jnp.arange(len(Arm)) == state.arm, (ledger.evaluations - state.began) / weights, 0
        )
        arm = lax.argmin(jnp.where(weights > 0, debts, jnp.inf), 0, np.int32)
        arm = jnp.where(state.evolution.generation > 0, np.int32(Arm.EVOLUTION), arm)  # an epoch pays only as a whole
        sample_key, hop_key, kind_key = random.split(task.key(ledger), 3)
        nearby = hop(hop_key, ledger.best.x, task.lower, task.upper)
        if task._has_steps:
            on_grid = _stepped(task).any() & (random.uniform(kind_key) < 0.5)
            nearby = jnp.where(on_grid, grid_hop(hop_key, ledger.best.x, task.steps * _stepped(task)), nearby)
        start = jnp.where(arm == Arm.HOP, nearby, task.sample(sample_key, 1)[0])
        # A hop keeps the stepped variables that it moved, and lets the others adapt.
        released = _stepped(task) & ((arm < Arm.HOP) | ((arm == Arm.HOP) & (nearby == ledger.best.x)))
        attempt = Attempt(start, arm == Arm.UNCONSTRAINED, released)
        return state._replace(
            arm=arm,
            debts=debts,
            began=ledger.evaluations,
            record=ledger.best,
            evolving=arm == Arm.EVOLUTION,
            attempt=attempt,
        )


def _review(task: Task, state: State, progress: Progress, best: Points) -> tuple[Array, Array]:
    """Whether a refinement ends here, and whether a strict stage should follow. Only a leader is refined to the end."""
    point, record, attempt = progress.point, state.record, state.attempt
    behind = jnp.where(record.violation == 0, point.f - record.f, 0)
    known = (jnp.abs(point.x - record.x) <= SAME_BASIN * (task.upper - task.lower)).all()
    ahead_loosely = attempt.unconstrained & (behind <= 0)
    hopeless = (
        (behind > PROMISE_FACTOR * progress.promise)
        | (progress.promise == 0)
        | ((progress.iterations > 20 + 3 * task.n) & ~ahead_loosely)
        | (known & (state.arm != Arm.EVOLUTION))
    )
    leads = better(best, record) & ~attempt.released.any()
    ended = (progress.status != RUNNING) | (hopeless & ~leads)
    return computed_once((ended, attempt.released.any() | (ahead_loosely & (point.violation > 0) & ~known)))


def _evolve_until_check(task: Task, state: State, ledger: Ledger) -> Carry:
    return lax.while_loop(lambda c: c[0].evolving & c[1].running, lambda c: _evolve(task, *c), (state, ledger))


def _evolve(task: Task, state: State, ledger: Ledger) -> Carry:
    evolution, ledger = evolve(task, task.key(ledger), state.evolution, ledger)
    checking = evolution.generation % (evolution.generations // CHECKS + 1) == 0
    return state._replace(
        evolution=evolution, evolving=~checking, attempt=state.attempt._replace(start=evolution.leader)
    ), ledger


def _stepped(task: Task) -> Array:
    return (task.steps > 0) & (task.upper > task.lower)


def _view(task: Task, attempt: Attempt) -> Task:
    floor, ceiling = (
        jnp.where(attempt.unconstrained, -jnp.inf, task.floor),
        jnp.where(attempt.unconstrained, jnp.inf, task.ceiling),
    )
    return task.adjusted(floor=floor, ceiling=ceiling, continuous=task.continuous | attempt.released)
