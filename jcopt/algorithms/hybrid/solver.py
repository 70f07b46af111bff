"""The default solver: cycles that each choose a start in one of several ways, and refine it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.algorithms.hybrid.evolution import unborn
from jcopt.algorithms.hybrid.leaps import has_leaps, leap, no_chain
from jcopt.algorithms.hybrid.regions import is_vast, with_finite_bounds
from jcopt.algorithms.hybrid.relocation import has_objects, no_search
from jcopt.algorithms.hybrid.review import review
from jcopt.algorithms.hybrid.scouting import evolve_until_check, is_scouting, relocate_if_due, scout
from jcopt.algorithms.hybrid.shares import Arm, charge, first_shares, pass_on
from jcopt.algorithms.hybrid.starts import draw_attempt, evaluate_start, first_attempt
from jcopt.algorithms.hybrid.state import Carry, State
from jcopt.algorithms.hybrid.walk import land, no_walk
from jcopt.core.budget import NEVER, Ledger, persevere, stop
from jcopt.core.task import Phase, Task
from jcopt.local.choice import choose_refiner, jacobians_an_iteration
from jcopt.local.derivatives import METHODS
from jcopt.local.refiner import FIRST_REACH, Refiner
from jcopt.modelling.formula import Formula
from jcopt.primitives.configuration import check_choice, check_range, configuration
from jcopt.xla.arrays import is_traced
from jcopt.xla.control import briefly_when, select, when
from jcopt.xla.flattening import flat_loop

NEAR_REACH = 0.1
PERSEVERANCE = 4  # times the usual patience, where there are very many optima or sizes to try
LONG_RUN = 10_000  # evaluations; a shorter run seldom reaches evolution
VECTORISED_FROM = 32  # variables; with fewer, refinement has too little arithmetic to gain from a slower compiler
# The weights of the parts that have no option of their own, as multiples of those that do:
LEAPS_A_HOP = 3
MAGNIFIED_A_RESTART = (4, 0.5)  # with a vast range, and without
RELOCATIONS_A_HOP = (3, 0.1)  # with objects that prove interchangeable, and without
EVOLUTION_OF_OBJECTS = 0.03  # differences between members mean little when each numbers its objects in its own way


@configuration
class Hybrid:
    """Restarted refinement, basin hopping and self-adapting DE, sharing the budget. It needs no tuning, and no bounds.

    Args:
        derivatives: "auto" for autodiff where the problem allows it, or "finite" for finite differences.
        restarts: the starting weight, in the budget, of refinements from random points, at the box's scale or others;
        unconstrained: of those that follow f alone before they heed the constraints;
        hops: of refinements from near the best point (leaps and relocations get multiples of it);
        evolution: and of evolution. The weights then follow success, but 0 keeps a part off.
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
        local = self._refiner_of(task).begin(task, nothing)
        chain = no_chain(nothing) if has_leaps(task) else None
        walk, search = (no_walk(nothing), no_search(nothing)) if has_objects(task) else (None, None)
        return State(shares, nothing, unborn(task, nothing), no, no, attempt, no, local, chain, walk, search), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> Carry:
        """Relocations come often, so under `vmap` a seed must not leave the loop for one and wait for the others."""
        task = with_finite_bounds(task)

        def iteration(carry: Carry) -> Carry:
            # A refinement follows at once, so here a relocation must not pause.
            state, ledger = relocate_if_due(task, carry[0], carry[1]._replace(pause=jnp.asarray(NEVER)))
            return self._iterate(task, state, ledger._replace(pause=carry[1].pause))

        carry = _loop(task)(lambda c: ~is_scouting(Arm.EVOLUTION, c[0]) & c[1].running, iteration, (state, ledger))
        return evolve_until_check(task, *carry)

    def _phases(self) -> tuple[Phase, ...]:
        # Refinement is the most code and the fewest evaluations.
        return Phase(self._refine_until_scouting, hasty_below=VECTORISED_FROM), Phase(scout, needed_from=LONG_RUN)

    def _refine_until_scouting(self, task: Task, state: State, ledger: Ledger) -> Carry:
        task = with_finite_bounds(task)
        return _loop(task)(lambda c: ~c[0].scouting & c[1].running, lambda c: self._iterate(task, *c), (state, ledger))

    def _iterate(self, task: Task, state: State, ledger: Ledger) -> Carry:
        return self._refine(task, *_when(task)(~state.refining, lambda c: self._begin(task, *c), (state, ledger)))

    def _refiner(self, function: Any, n: int, stepped: bool) -> Refiner:
        return choose_refiner(function, n, self.derivatives, stepped)

    def _refiner_of(self, task: Task) -> Refiner:
        return self._refiner(task._function, task.n, task._has_steps)

    def _weights(self, task: Task, alike: Array) -> Array:
        weights: dict[Arm, Any] = {
            Arm.RESTART: self.restarts,
            Arm.UNCONSTRAINED: self.unconstrained,
            Arm.MAGNIFIED: self.restarts * jnp.where(is_vast(task).any(), *MAGNIFIED_A_RESTART),
            Arm.HOP: self.hops,
            Arm.EVOLUTION: self.evolution * jnp.where(alike, EVOLUTION_OF_OBJECTS, 1),
            Arm.RELOCATION: self.hops * has_objects(task) * jnp.where(alike, *RELOCATIONS_A_HOP),
            Arm.LEAP: self.hops * has_leaps(task) * LEAPS_A_HOP,
        }
        return jnp.stack([weights[arm] for arm in Arm]).astype(task.lower.dtype)

    def _begin(self, task: Task, state: State, ledger: Ledger) -> Carry:
        if state.chain is not None:
            state, ledger = when(state.shares.arm == Arm.LEAP, lambda c: _leap(task, *c), (state, ledger))
        point, ledger = evaluate_start(task, ledger, state.shares.arm, state.attempt.start)
        reach = jnp.where(state.shares.arm >= Arm.HOP, NEAR_REACH, FIRST_REACH)
        local = self._refiner_of(task).begin(state.attempt.view(task), point, reach)
        return state._replace(refining=jnp.array(True), local=local), ledger

    def _refine(self, task: Task, state: State, ledger: Ledger) -> Carry:
        defined, refiner = jnp.isfinite(state.local.progress.point.f), self._refiner_of(task)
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
        over = ended & ~(needs_strict_stage & defined)
        state = _when(task)(over, lambda state: self._next_cycle(task, state, ledger), state)
        return state, persevere(ledger, task._rules, PERSEVERANCE, state.alike | is_vast(task).any())

    def _next_cycle(self, task: Task, state: State, ledger: Ledger) -> State:
        if state.chain is not None:
            landed = select(state.shares.arm == Arm.LEAP, state.local.progress.point, state.chain.landed)
            state = state._replace(chain=state.chain._replace(landed=landed))
        if state.walk is not None:
            walk = land(state.walk, state.local.progress, state.record)
            state = state._replace(walk=select(state.shares.arm == Arm.RELOCATION, walk, state.walk))
        weights, in_epoch = self._weights(task, state.alike), state.evolution.generation > 0
        dearness = jacobians_an_iteration(self._refiner_of(task), task._function, task.n)
        shares = pass_on(
            charge(state.shares, ledger.clock, dearness), task.n, weights, ledger.clock, ledger.best, in_epoch
        )
        attempt = draw_attempt(task, task.key(ledger), shares.arm, ledger.best.x)
        scouting = (shares.arm == Arm.EVOLUTION) | (shares.arm == Arm.RELOCATION)
        return state._replace(shares=shares, record=ledger.best, scouting=scouting, attempt=attempt)


def _flattens(task: Task) -> bool:
    """Under `vmap` a flat loop evaluates points again, which Python's functions must be spared."""
    return isinstance(task._function, Formula) and not task._function.calls_python


def _loop(task: Task) -> Callable[..., Carry]:
    return flat_loop if _flattens(task) else lax.while_loop


def _when(task: Task) -> Callable[..., Any]:
    return briefly_when if _flattens(task) else when


def _leap(task: Task, state: State, ledger: Ledger) -> Carry:
    assert state.chain is not None
    start, chain, ledger = leap(task, task.key(ledger), state.chain, ledger)
    return state._replace(attempt=state.attempt.strictly_from(start), record=chain.base.point, chain=chain), ledger
