"""The search for a front, as an ordinary algorithm: generations of evolution, in turns with steps of refinement."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.multiobjective import refinement, schedule
from jcopt.multiobjective.archive import CONVERGED, RAW, TRIED, Archive, admit, empty_archive, raw, report
from jcopt.multiobjective.designs import Designs, empty_like, evaluate, known_designs
from jcopt.multiobjective.evolution import offspring, survivors
from jcopt.multiobjective.refinement import Lane
from jcopt.multiobjective.scaling import objective_scales, quartile_ranges
from jcopt.multiobjective.schedule import Schedule
from jcopt.multiobjective.subproblems import Agenda, assign, idle_lanes, with_solutions
from jcopt.primitives import random
from jcopt.primitives.configuration import configuration
from jcopt.ranking.epsilon import tolerated_violation, typical_violation
from jcopt.xla import loops
from jcopt.xla.control import concatenate, put, select, take, when_any

POPULATION = 40
LANES, OPEN_LANES = 4, 2  # while the search is open, fewer subproblems at once end sooner, and guide it earlier
CLEAR_GAIN = 1e-3  # of the objectives' scales


class State(NamedTuple):
    population: Designs
    children: Designs  # the last generation, survivors or not
    archive: Archive
    spreads: Array  # of each objective in the first sample
    first_level: Array  # the violation tolerated at the start
    lanes: Any  # a stack of `Lane`, if the search refines
    ends: Array  # these two are those of the `Agenda`
    hessian: Any
    schedule: Schedule


@configuration
class FrontSearch:
    """`size` is that of the archive. Without `refines` it is evolution alone."""

    size: int
    refines: bool

    def init(self, task: Task, key: Array, ledger: Ledger) -> tuple[State, Ledger]:
        x = random.in_box(key, task.lower - task.steps / 2, task.upper + task.steps / 2, POPULATION)
        sample, ledger = evaluate(task, ledger, x)
        spreads = quartile_ranges(sample)
        level = typical_violation(Points(sample.x, sample.violation, sample.violation, sample.constraints), POPULATION)
        given = sample if task.known is None else concatenate(known_designs(task), sample)
        return State(
            population=survivors(given, jnp.where(spreads > 0, spreads, 1), level, POPULATION),
            children=sample,
            archive=admit(empty_archive(sample, self.size), raw(given)),
            spreads=spreads,
            first_level=level,
            lanes=idle_lanes(sample, LANES) if self.refines else None,
            ends=jnp.full_like(spreads, jnp.inf),
            hessian=jnp.zeros((task.n, task.n), x.dtype) if self.refines else None,
            schedule=schedule.first_schedule(2 * POPULATION, x.dtype),
        ), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        refinement_key, evolution_key = random.split(key)
        progress, began = (ledger.evaluations / task.budget).astype(task.lower.dtype), ledger.clock
        state = when_any((state.spreads == 0).any(), _with_spreads, state)
        scales = objective_scales(task, state.archive.designs, state.population, state.spreads)
        finishing = self.refines & schedule.is_finishing(task, state.schedule, state.archive, ledger)
        solutions = raw(empty_like(state.population, LANES))

        def refine(carry: tuple[State, Archive, Ledger]) -> tuple[State, Archive, Ledger]:
            return _refine(task, refinement_key, carry[0], carry[2], scales, finishing)

        def evolve(carry: tuple[Designs, Ledger]) -> tuple[Designs, Ledger]:
            x = offspring(task, evolution_key, state.population, state.archive.designs, scales, progress)
            return evaluate(task, carry[1], x)

        if self.refines:
            state, solutions, ledger = when_any(state.schedule.credit > 0, refine, (state, solutions, ledger))
        refining = ledger.clock - began
        evolves = (refining == 0) & ~ledger.waits  # every step has to evaluate something
        children, ledger = when_any(evolves, evolve, (state.children, ledger))
        if self.refines:  # a subproblem under way may already be ahead of the population
            under_way = raw(state.lanes.point.only(state.lanes.busy & evolves & ~finishing))
            solutions = select(solutions.designs.valid, solutions, under_way)
        offered = concatenate(solutions, raw(children.only(evolves)))

        def select_from(state: State) -> State:
            level = tolerated_violation(state.first_level, progress)
            welcome = ~finishing | (offered.grades == CONVERGED) | ~state.archive.members.any()
            return state._replace(
                population=survivors(concatenate(state.population, offered.designs), scales, level, POPULATION),
                archive=admit(state.archive, offered, scales * task.continuous.any(), welcome),
            )

        state = when_any(offered.designs.valid.any(), select_from, state)
        spent = schedule.after_spending(state.schedule, finishing, refining, ledger.clock - began - refining)
        reviewed = schedule.reviewed(task, spent, finishing, state.archive, ledger, LANES)
        return state._replace(children=children, schedule=reviewed), ledger

    def info(self, state: State) -> dict[str, Array]:
        return report(state.archive)


def _with_spreads(state: State) -> State:
    """For objectives of which the first sample held too few values."""
    return state._replace(spreads=jnp.where(state.spreads > 0, state.spreads, quartile_ranges(state.population)))


def _refine(
    task: Task, key: Array, state: State, ledger: Ledger, scales: Array, finishing: Array
) -> tuple[State, Archive, Ledger]:
    """Gives free lanes work, advances all, and returns the solutions of those that end."""

    def employ(i: Array, carry: tuple[Lane, Agenda]) -> tuple[Lane, Agenda]:
        def with_work(carry: tuple[Lane, Agenda]) -> tuple[Lane, Agenda]:
            lanes, agenda = carry
            explorers = concatenate(state.population, state.children)
            lane, agenda = assign(random.fold_in(key, i), take(lanes, i), agenda, explorers, scales, finishing)
            return put(lanes, i, lane), agenda

        return when_any(~take(carry[0].busy, i) & (finishing | (i < OPEN_LANES)), with_work, carry)

    agenda = Agenda(archive=state.archive, ends=state.ends, hessian=state.hessian)
    before, agenda = loops.fori_loop(np.int32(0), np.int32(LANES), employ, (state.lanes, agenda))
    lanes, ledger = refinement.advance(task, ledger, before)

    ended = before.busy & (~lanes.busy | (ledger.evaluations >= task.budget)) & ~ledger.waits
    start, point = lanes.subproblem.start, lanes.point
    gains = jax.vmap(refinement.scalarised)(lanes, start) - jax.vmap(refinement.scalarised)(lanes, point)
    useful = lanes.converged | (gains > CLEAR_GAIN) | (point.violation < start.violation / 2)
    grades = jnp.where(lanes.converged, CONVERGED, jnp.where(gains > CLEAR_GAIN, RAW, TRIED)).astype(np.int32)
    state = state._replace(
        **with_solutions(agenda, lanes, ended)._asdict(),
        lanes=lanes,
        schedule=schedule.after_subproblems(state.schedule, finishing, ended, useful, lanes.converged),
    )
    return state, Archive(designs=point.only(ended), grades=grades), ledger
