"""The default solver: cycles that each choose a start in one of several ways, and refine it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.algorithms.hybrid.evolution import Evolution, evolve, unborn
from jcopt.algorithms.hybrid.leaps import Chain, leap, no_chain
from jcopt.algorithms.hybrid.review import review
from jcopt.algorithms.hybrid.shares import Arm, Shares, first_shares, pass_on
from jcopt.algorithms.hybrid.starts import Attempt, draw_attempt, evaluate_start, first_attempt, strict_attempt
from jcopt.core.budget import Ledger, stop
from jcopt.core.points import Points
from jcopt.core.task import Phase, Task
from jcopt.local.choice import MOST_SQP_ENTRIES, MOST_SQP_VARIABLES, choose_refiner, jacobians_an_iteration
from jcopt.local.derivatives import METHODS
from jcopt.local.refiner import FIRST_REACH, Refiner
from jcopt.primitives.arrays import is_traced
from jcopt.primitives.configuration import check_choice, check_range, configuration
from jcopt.primitives.control import select, when

CHECKS = 5  # refinements of the leader in one epoch of evolution
NEAR_REACH = 0.1
LEAPS_A_HOP = 3  # leaps have this many times the weight of hops
LONG_RUN = 10_000  # evaluations; a shorter run seldom reaches evolution


class State(NamedTuple):
    shares: Shares
    record: Points  # the best point when the cycle began
    evolution: Evolution
    evolving: Array
    attempt: Attempt
    refining: Array
    local: Any
    chain: Chain | None  # only where there are stepped variables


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

    def __post_init__(self) -> None:
        check_choice(self, "derivatives", METHODS)
        for name in ("restarts", "unconstrained", "hops", "evolution"):
            check_range(self, name, 0, 1e6)
        if not is_traced(self) and not np.all(self.restarts + self.unconstrained + self.hops + self.evolution):
            raise ValueError("Hybrid: every weight is 0; give at least one part a positive weight")

    def init(self, task: Task, key: Array, ledger: Ledger) -> Carry:
        no, nothing, attempt = jnp.array(False), ledger.best, first_attempt(task, key, ledger.best)
        shares, local = (
            first_shares(task.n, self._weights(task)),
            self._refiner(task._function, task.n, task._has_steps).begin(task, nothing),
        )
        chain = no_chain(nothing) if _leaps(task) else None
        return State(shares, nothing, unborn(task, nothing), no, attempt, no, local, chain), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> Carry:
        return _evolve_until_check(task, *self._refine_until_evolution(task, state, ledger))

    def _phases(self) -> tuple[Phase, ...]:
        # Refinement is the most code and the fewest evaluations.
        return Phase(self._refine_until_evolution, hasty=True), Phase(_evolve_until_check, needed_from=LONG_RUN)

    def _refine_until_evolution(self, task: Task, state: State, ledger: Ledger) -> Carry:
        def iteration(carry: Carry) -> Carry:
            return self._refine(task, *when(~carry[0].refining, lambda c: self._begin(task, *c), carry))

        return lax.while_loop(lambda c: ~c[0].evolving & c[1].running, iteration, (state, ledger))

    def _refiner(self, function: Any, n: int, stepped: bool) -> Refiner:
        return choose_refiner(function, n, self.derivatives, stepped)

    def _weights(self, task: Task) -> Array:
        weights = [self.restarts, self.unconstrained, self.hops, self.evolution] + [LEAPS_A_HOP * self.hops] * _leaps(
            task
        )
        # A Hessian is charged far more than its time is worth, and evolution must not be handed as much again.
        refiner = self._refiner(task._function, task.n, task._has_steps)
        if (dearness := jacobians_an_iteration(refiner, task._function, task.n)) > 1:
            weights = [weight * (1 if arm == Arm.EVOLUTION else dearness) for arm, weight in enumerate(weights)]
        return jnp.stack(weights).astype(task.lower.dtype)

    def _begin(self, task: Task, state: State, ledger: Ledger) -> Carry:
        if state.chain is not None:
            state, ledger = when(state.shares.arm == Arm.LEAP, lambda c: _leap(task, *c), (state, ledger))
        point, ledger = evaluate_start(task, ledger, state.shares.arm, state.attempt.start)
        reach = jnp.where(state.shares.arm >= Arm.HOP, NEAR_REACH, FIRST_REACH)
        local = self._refiner(task._function, task.n, task._has_steps).begin(state.attempt.view(task), point, reach)
        return state._replace(refining=jnp.array(True), local=local), ledger

    def _refine(self, task: Task, state: State, ledger: Ledger) -> Carry:
        defined, refiner = (
            jnp.isfinite(state.local.progress.point.f),
            self._refiner(task._function, task.n, task._has_steps),
        )
        if state.chain is not None:  # there may be nothing to refine, or a chain may begin just where it is
            defined &= state.attempt.view(task).continuous.any() & ~((state.shares.arm == Arm.LEAP) & state.chain.anew)
        # An undefined start gets no budget, so its refinement ends at once. A branch would take longer to compile.
        local, spent = refiner.improve(state.attempt.view(task), state.local, stop(ledger, ~defined))
        ledger = spent._replace(limit=jnp.where(defined, spent.limit, ledger.limit))
        ended, needs_strict_stage = review(
            task, state.shares.arm, state.attempt, local.progress, state.record, ledger.best
        )
        attempt = select(ended, strict_attempt(local.progress.point.x), state.attempt)
        state = state._replace(local=local, refining=~ended, attempt=attempt)
        return when(ended & ~(needs_strict_stage & defined), lambda s: self._next_cycle(task, s, ledger), state), ledger

    def _next_cycle(self, task: Task, state: State, ledger: Ledger) -> State:
        if state.chain is not None:
            landed = select(state.shares.arm == Arm.LEAP, state.local.progress.point, state.chain.landed)
            state = state._replace(chain=state.chain._replace(landed=landed))
        shares = pass_on(state.shares, self._weights(task), ledger.clock, state.evolution.generation > 0)
        attempt = draw_attempt(task, task.key(ledger), shares.arm, ledger.best.x)
        return state._replace(shares=shares, record=ledger.best, evolving=shares.arm == Arm.EVOLUTION, attempt=attempt)


def _is_small(n: int, m: int) -> bool:
    return n <= MOST_SQP_VARIABLES and n * m <= MOST_SQP_ENTRIES


def _leaps(task: Task) -> bool:
    return task._has_steps and _is_small(task.n, len(task.floor))


def _leap(task: Task, state: State, ledger: Ledger) -> Carry:
    assert state.chain is not None
    start, chain, ledger = leap(task, task.key(ledger), state.chain, ledger)
    return state._replace(attempt=strict_attempt(start), record=chain.base.point, chain=chain), ledger


def _evolve_until_check(task: Task, state: State, ledger: Ledger) -> Carry:
    return lax.while_loop(lambda c: c[0].evolving & c[1].running, lambda c: _evolve(task, *c), (state, ledger))


def _evolve(task: Task, state: State, ledger: Ledger) -> Carry:
    evolution, ledger = evolve(task, task.key(ledger), state.evolution, ledger)
    checking = evolution.generation % (evolution.generations // CHECKS + 1) == 0
    return state._replace(
        evolution=evolution, evolving=~checking, attempt=state.attempt._replace(start=evolution.leader)
    ), ledger
