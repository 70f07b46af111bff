"""The loop of `Hybrid`: the scheduler gives a cycle to a part, which chooses a start, which the refiner improves."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.algorithms.hybrid.draws import Draws
from jcopt.algorithms.hybrid.estimates import LEAST_DRAWS, Sample, race, with_estimate
from jcopt.algorithms.hybrid.haven import Haven, Lookout
from jcopt.algorithms.hybrid.local_start import LocalStart, local_start, movable_steps
from jcopt.algorithms.hybrid.part import Findings, Knowledge, Part, Placement, SearchingPart
from jcopt.algorithms.hybrid.pruning import Evidence
from jcopt.algorithms.hybrid.regions import has_unbounded, outward, with_finite_bounds
from jcopt.algorithms.hybrid.scheduler import Schedule, charge, first_schedule, next_turn
from jcopt.core.algorithm import SHORT_PIECE, Phase
from jcopt.core.budget import Ledger, stop
from jcopt.core.feasibility import better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.choice import jacobians_an_iteration
from jcopt.local.refiner import RUNNING, Refiner, RefinerState
from jcopt.local.stepping_inside import improve_and_step_inside
from jcopt.primitives import random
from jcopt.xla import loops
from jcopt.xla.arrays import PyTree
from jcopt.xla.barrier import computed_once
from jcopt.xla.batching.flattening import flat_loop
from jcopt.xla.compiling.optimisation import Optimisation
from jcopt.xla.control import put, select, take, when_any, when_masked

PERSEVERANCE = 4  # times the usual patience, where there are very many optima or sizes to try

VECTORISED_FROM = 32  # variables; with fewer, refinement has too little arithmetic to gain from a slower compiler
SEARCHES_VECTORISED_FROM = 4  # and the same for a search on a small formula
MOST_UNOPTIMISED_ENTRIES = 1000  # of the matrix of a refiner's subproblem
USUAL_WEIGHT = 3  # of the parts that enter early: a part's first turn comes at about this many times its entry
T = TypeVar("T")


class LocalRun(NamedTuple):
    """All of one refinement, so that a stack of these could run side by side."""

    start: LocalStart
    begun: Array
    state: RefinerState


class State(NamedTuple):
    schedule: Schedule
    searching: Array  # whether the part that has the turn is still looking for its start
    local: LocalRun
    parts: tuple[PyTree, ...]  # each one's own state, or None
    succeeds: Array | None  # with noise: whether the incumbent comes from the search that is still going on
    standing: Sample | None  # and the draws on which the incumbent's estimate rests
    haven: Haven | None  # with noise and constraints


Carry = tuple[State, Ledger]
Searching = tuple[PyTree, Array, Haven | None, Ledger]  # a part's state, and whether it goes on


class Portfolio:
    """The `parts` that apply to one task, and their refiner. It lives only while the task is traced."""

    def __init__(self, task: Task, lookout: Lookout | None, parts: Sequence[Part], refiner: Refiner) -> None:
        self._task, self._lookout, self._refiner = with_finite_bounds(task), lookout, refiner
        self._parts = [part for part in parts if part.applies(task)]
        no_slopes = task.traits.noisy and not task.traits.differentiable
        self._foreknown = Findings(rough=no_slopes, no_slopes=no_slopes)
        self._searchers = {i: part for i, part in enumerate(self._parts) if isinstance(part, SearchingPart)}
        # Under `vmap` a flat loop evaluates points again, which Python's functions must be spared.
        flattens = not task.traits.calls_python
        self._while = flat_loop if flattens else loops.while_loop
        self._when = when_masked if flattens else when_any

    def init(self, key: Array, ledger: Ledger) -> Carry:
        """The first cycle starts from the incumbent, if the run has inherited one."""
        task, incumbent, weights = self._task, ledger.best, self._weights(self._foreknown)
        turn = lax.argmax(weights > 0, 0, np.int32) if self._foreknown.no_slopes else jnp.int32(0)
        for place, part in enumerate(self._parts):
            opens = part.opens and not self._parts[0].probes
            turn = jnp.where(weights[place] > 0, np.int32(place), turn) if opens else turn
        for place, goes_first in () if self._parts[0].probes else self._first_goers.items():
            turn = jnp.where(goes_first, np.int32(place), turn)
        region = outward(task, 0.0)
        x = jnp.where(jnp.isfinite(incumbent.f), incumbent.x, region.sample(key, 1)[0])
        start = local_start(x, region, incumbent, relax_integers=movable_steps(task)).kept_for(task)
        return State(
            schedule=first_schedule(turn, self._entries(weights), weights, incumbent),
            searching=self._is_among(turn, self._searchers),
            local=LocalRun(start=start, begun=jnp.array(False), state=self._refiner.begin(task, incumbent)),
            parts=tuple(
                part.init(task, incumbent) if isinstance(part, SearchingPart) else None for part in self._parts
            ),
            succeeds=jnp.array(True) if task.traits.noisy else None,
            standing=Sample.none(incumbent.values) if task.traits.noisy else None,
            haven=self._lookout.init(incumbent) if self._lookout else None,
        ), ledger

    def step(self, state: State, ledger: Ledger) -> Carry:
        """All phases in one program. Only a long search has a loop of its own, in which the others wait for it."""
        carry = self._cycle(self._placed(Placement.INLINE, Placement.INTERLEAVED), state, ledger)
        for place in self._placed(Placement.APART):
            carry = self._search(place, *carry)
        return carry

    def phases(self) -> list[Phase]:
        """The same work as `step`, in pieces that are compiled apart: the cycles, and then each search."""
        traits = self._task.traits
        is_long = traits.discrete or not traits.cheap
        cycles = Phase(
            functools.partial(self._cycle, self._placed(Placement.INLINE)),
            optimisation=self._cycle_optimisation(),
            # A black box would pay for the pieces at every batch.
            piece_length=SHORT_PIECE if is_long and not traits.calls_python else 0,
        )
        searches = [
            Phase(
                functools.partial(self._search, place),
                optimisation=self._search_optimisation(self._searchers[place]),
                needed_from=USUAL_WEIGHT * int(self._parts[place].entry(self._task).usual),
            )
            for place in self._global_phases
        ]
        return [cycles, *searches]

    def phase_of(self, state: State) -> Array:
        """Which of the `phases` the run needs."""
        numbers = np.zeros(len(self._parts), np.int32)
        numbers[self._global_phases] = 1 + np.arange(len(self._global_phases))
        return jnp.where(state.searching, take(numbers, state.schedule.turn), 0)

    def _cycle_optimisation(self) -> Optimisation:
        """Refinement is the most code and the fewest evaluations."""
        task = self._task
        if task.n >= VECTORISED_FROM:
            return Optimisation.FULL
        is_small = task.n * (task.n + len(task.floor) + task.function.n_components) <= MOST_UNOPTIMISED_ENTRIES
        # For a black box, each call of compiled code takes far longer than a small iteration does.
        if is_small and task.traits.on_host and not task.traits.discrete:
            return Optimisation.NONE
        return Optimisation.LIGHT

    def _search_optimisation(self, part: SearchingPart) -> Optimisation:
        n, traits = self._task.n, self._task.traits
        if traits.on_host:
            return Optimisation.NONE if part.has_light_steps else Optimisation.LIGHT
        return Optimisation.LIGHT if traits.cheap and n < SEARCHES_VECTORISED_FROM else Optimisation.FULL

    def _cycle(self, inline: list[int], state: State, ledger: Ledger) -> Carry:
        """Goes through cycles until the run pauses, or it is the turn of a search that is not `inline`."""
        elsewhere = [place for place in self._searchers if place not in inline]

        def going(carry: Carry) -> Array:
            state, ledger = carry
            return ledger.running & ~(state.searching & self._is_among(state.schedule.turn, elsewhere))

        def iteration(carry: Carry) -> Carry:
            for place in inline:
                carry = self._search(place, *carry, may_pause=False)  # since its refinement follows at once
            return self._refine(*self._when(~carry[0].local.begun, lambda c: self._begin(*c), carry))

        return self._while(going, iteration, (state, ledger))

    def _search(self, place: int, state: State, ledger: Ledger, may_pause: bool = True) -> Carry:
        """Evaluates the batches of the part at `place`, if it has the turn."""
        task, part, findings = self._view(state.haven), self._searchers[place], self._findings(state)

        def going(carry: Searching) -> Array:
            _, searching, _, ledger = carry
            return searching & (ledger.running if may_pause else ledger.remaining > 0)

        def one_batch(carry: Searching) -> Searching:
            own, _, haven, ledger = carry
            batch = part.ask(task, task.key(ledger), own, Knowledge(ledger.best, ledger.evaluations, findings))
            points, ledger = task.relaxing(batch.relaxed).evaluate(ledger, batch.x, batch.wanted)
            known = Knowledge(ledger.best, ledger.evaluations, findings)
            tell = functools.partial(part.tell, task, own, batch, points, known)
            own, over = tell() if ledger.request is None else lax.cond(ledger.waits, lambda: (own, ledger.waits), tell)
            return own, ~over, self._noting(haven, points), ledger

        def search(carry: tuple[Searching, LocalStart]) -> tuple[Searching, LocalStart]:
            searched, start = loops.while_loop(going, one_batch, carry[0]), carry[1]
            own, searching, _, _ = searched
            found = part.refine_from(task, own, start).kept_for(task)
            for goes_first in self._first_goers.values() if part.probes else ():
                found = found._replace(refine=found.refine & ~goes_first)
            return searched, select(searching, start, found)

        due = state.searching & (state.schedule.turn == place)
        carry = (state.parts[place], state.searching, state.haven, ledger), state.local.start
        (own, searching, haven, ledger), start = when_any(due, search, carry)
        parts = (*state.parts[:place], own, *state.parts[place + 1 :])
        local = state.local._replace(start=start)
        return state._replace(searching=searching, local=local, parts=parts, haven=haven), ledger

    def _begin(self, state: State, ledger: Ledger) -> Carry:
        start = state.local.start
        for place, part in self._searchers.items():
            if (worthwhile := part.vets(state.parts[place], start)) is not True:
                start = start._replace(refine=start.refine & (worthwhile | (state.schedule.turn == place)))
        point, ledger = self._evaluate_start(state.schedule.turn, start.x, ledger)
        local = self._refiner.begin(start.view(self._task), point, start.radius)
        haven = self._noting(state.haven, point)
        return state._replace(local=LocalRun(start=start, begun=jnp.array(True), state=local), haven=haven), ledger

    def _evaluate_start(self, turn: Array, x: Array, ledger: Ledger) -> tuple[Points, Ledger]:
        """Workers that would be idle try other starts of the same kind, and a new incumbent among them takes over."""
        task, incumbent, workers = self._task, ledger.best, self._task.traits.workers
        if workers == 1:
            return task.evaluate(ledger, x)
        keys = jnp.stack(random.split(task.key(ledger), workers))
        others = jax.vmap(lambda key: self._draw(turn, key, incumbent).x)(keys)
        wanted = (jnp.arange(workers) == 0) | (ledger.evaluations > 0)
        points, ledger = task.evaluate(ledger, put(others, 0, x), wanted)
        return select(better(ledger.best, incumbent), ledger.best, take(points, 0)), ledger

    def _refine(self, state: State, ledger: Ledger) -> Carry:
        """One iteration of the refiner, and whatever follows if it is the last."""
        task, (start, _, local) = self._task, state.local
        view = start.view(task)
        wanted = jnp.isfinite(local.progress.point.f) & start.refine
        if task.traits.discrete:
            wanted &= view.continuous.any()
        # An unwanted refinement gets no budget, so it ends at once. A branch would take longer to compile.
        local, spent = improve_and_step_inside(self._refiner, view, local, stop(ledger, ~wanted))
        ledger = spent._replace(limit=jnp.where(wanted, spent.limit, ledger.limit))

        evidence = Evidence(task, start, local.progress, state.schedule.incumbent, ledger.best)
        verdict = _by_turn(state.schedule.turn, [part.judge(evidence) for part in self._parts])
        ended = (local.progress.status != RUNNING) | (verdict.hopeless & ~verdict.leads)
        ended, goes_on_strictly = computed_once((ended, evidence.needs_strict_stage & wanted))
        start = select(ended, start.strictly_from(local.progress.point.x), start)
        haven = self._noting(state.haven, local.progress.point)
        state = state._replace(local=LocalRun(start=start, begun=~ended, state=local), haven=haven)
        if task.traits.noisy:
            state, ledger = when_any(ended & ~goes_on_strictly, lambda carry: self._race(*carry), (state, ledger))
        else:
            state = self._when(ended & ~goes_on_strictly, lambda state: self._next_cycle(state, ledger), state)

        many_to_try = self._findings(state).interchangeable | has_unbounded(task)
        if many_to_try is not False:
            ledger = self._view(state.haven).persevere(ledger, PERSEVERANCE, many_to_try)
        return state, ledger

    def _race(self, state: State, ledger: Ledger) -> Carry:
        """Ends a cycle under noise."""
        assert state.succeeds is not None and state.standing is not None
        deviations = jnp.sqrt(state.haven.noise.variance) if state.haven else None
        outcome, ledger = race(self._task, ledger, state.local.state.progress.point, state.succeeds, deviations)
        suffices = (outcome.winner.count >= LEAST_DRAWS) & ~ledger.waits
        standing, haven, may_end = select(suffices, outcome.winner, state.standing), state.haven, jnp.array(True)
        if self._lookout and haven:
            haven, may_end, ledger = self._lookout.review(haven, outcome, standing, ledger)
        estimated = with_estimate(self._view(haven), ledger, outcome.x, standing, may_end, may_gain=outcome.upset)
        ledger = select(suffices & ~ledger.waits, estimated, ledger)
        goes_on = [(state.schedule.turn == i) & part.keeps_turn(state.parts[i]) for i, part in self._searchers.items()]
        succeeds = (outcome.upset | state.succeeds) & jnp.array(goes_on, bool).any()
        return self._next_cycle(state, ledger)._replace(succeeds=succeeds, standing=standing, haven=haven), ledger

    def _noting(self, haven: Haven | None, points: Points) -> Haven | None:
        return self._lookout.note(haven, points) if self._lookout and haven else None

    def _view(self, haven: Haven | None) -> Task:
        """The task, less the evaluations that the haven has reserved."""
        return self._task.reserving(haven.reserve) if haven else self._task

    def _next_cycle(self, state: State, ledger: Ledger) -> State:
        task, turn, (start, _, local) = self._task, state.schedule.turn, state.local
        parts, keeps_turn = list(state.parts), jnp.array(False)
        for place, part in self._searchers.items():
            told = part.after_local(parts[place], start, local.progress)
            parts[place] = told if part.hears_every_refinement else _by_turn(turn == place, [parts[place], told])
            keeps_turn |= (turn == place) & part.keeps_turn(parts[place])
        state = state._replace(parts=tuple(parts))

        # An exact Hessian is charged far more than it costs, which must not starve the parts that mostly refine.
        dearness = jacobians_an_iteration(self._refiner, task.function, task.n)
        discount = jnp.where(self._is_among(turn, self._placed(Placement.APART)), 1, dearness).astype(task.lower.dtype)
        weights = self._weights(findings := self._findings(state))
        schedule = charge(state.schedule, ledger.clock, discount)
        schedule = next_turn(schedule, weights, self._entries(weights), ledger.best, keeps_turn)
        for place, part in self._searchers.items():
            if (claims := part.claims_turn(parts[place], findings)) is not False:
                claims &= ~keeps_turn & (weights[place] > 0)
                schedule = schedule._replace(turn=jnp.where(claims, np.int32(place), schedule.turn))
        return state._replace(
            schedule=schedule,
            searching=self._is_among(schedule.turn, self._searchers),
            local=state.local._replace(start=self._draw(schedule.turn, task.key(ledger), ledger.best)),
        )

    def _draw(self, turn: Array, key: Array, incumbent: Points) -> LocalStart:
        draws = Draws(self._task, key, incumbent.x)
        return _by_turn(turn, [part.draw(self._task, draws, incumbent).kept_for(self._task) for part in self._parts])

    def _findings(self, state: State) -> Findings:
        findings = self._foreknown._replace(most_noise=state.haven.noise.bound) if state.haven else self._foreknown
        for place, part in self._searchers.items():
            findings = part.findings(state.parts[place], findings)
        return findings

    def _weights(self, findings: Findings) -> Array:
        """Where there are no slopes the parts that need them are off, if more than evolution is there to take over."""
        weights = jnp.stack([part.weight(self._task, findings) for part in self._parts]).astype(self._task.lower.dtype)
        if findings.no_slopes is False:
            return weights
        others = jnp.where(np.array([part.needs_slopes for part in self._parts]), 0, weights)
        searches = np.array(self._placed(Placement.APART))
        return jnp.where(findings.no_slopes & (others[searches] > 0).any() & (len(searches) > 1), others, weights)

    def _entries(self, weights: Array) -> Array:
        usual, behind = np.array([part.entry(self._task) for part in self._parts], weights.dtype).T
        openers = np.array([part.opens for part in self._parts])
        return jnp.where((openers & (weights > 0)).any(), behind, usual) if openers.any() else jnp.asarray(usual)

    def _placed(self, *placements: Placement) -> list[int]:
        return [place for place, part in self._searchers.items() if part.placement in placements]

    @property
    def _first_goers(self) -> dict[int, Array]:
        """The parts that may make the first refinement themselves, and whether they do."""
        parts = {place: part for place, part in self._searchers.items() if part.goes_first}
        return {place: jnp.asarray(part.weight(self._task, self._foreknown) > 0) for place, part in parts.items()}

    @property
    def _global_phases(self) -> list[int]:
        return self._placed(Placement.INTERLEAVED, Placement.APART)

    @staticmethod
    def _is_among(turn: Array, places: Iterable[int]) -> Array:
        return functools.reduce(jnp.logical_or, [turn == place for place in places], jnp.array(False))


def _by_turn(turn: Array, options: Sequence[T]) -> T:
    """The option at the place `turn`. What several have in common is not selected again."""

    def chosen(*leaves: Array) -> Array:
        result = leaves[0]
        for place, leaf in enumerate(leaves):
            result = result if leaf is leaves[0] else lax.select(conditions[place], leaf, result)
        return result

    conditions = [turn == place for place in range(len(options))]
    return jax.tree.map(chosen, *options)
