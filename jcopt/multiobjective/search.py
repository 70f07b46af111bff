"""The search for a front, as an ordinary algorithm: generations of evolution, in turns with steps of refinement."""

from typing import NamedTuple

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
from jcopt.multiobjective.refinement import Subproblem, no_subproblem
from jcopt.multiobjective.repair import LinearModel, linear_model, repaired
from jcopt.multiobjective.scaling import objective_scales, quartile_ranges
from jcopt.multiobjective.schedule import Schedule
from jcopt.multiobjective.subproblems import Agenda, assign, with_solution
from jcopt.primitives import random
from jcopt.primitives.configuration import configuration
from jcopt.ranking.epsilon import tolerated_violation, typical_violation
from jcopt.xla.control import concatenate, select, take, when_any

POPULATION = 40
CLEAR_GAIN = 1e-3  # of the objectives' scales


class State(NamedTuple):
    population: Designs
    children: Designs  # the last generation, survivors or not
    archive: Archive
    spreads: Array  # of each objective in the first sample
    first_level: Array  # the violation tolerated at the start
    linear: LinearModel | None  # only for discrete variables under equalities
    subproblem: Subproblem | None  # if the search refines
    ends: Array  # these two are those of the `Agenda`
    factor: Array | None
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
        subproblem = no_subproblem(task, take(empty_like(sample, 1), 0)) if self.refines else None
        linear = None
        if task.traits.discrete and task.function.n_eq:
            linear, ledger = linear_model(task, ledger, sample)
        return State(
            population=survivors(given, jnp.where(spreads > 0, spreads, 1), level, POPULATION),
            children=sample,
            archive=admit(empty_archive(sample, self.size), raw(given)),
            spreads=spreads,
            first_level=level,
            linear=linear,
            subproblem=subproblem,
            ends=jnp.full_like(spreads, jnp.inf),
            factor=subproblem and subproblem.factor,
            schedule=schedule.first_schedule(2 * POPULATION, x.dtype),
        ), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        refinement_key, evolution_key = random.split(key)
        progress, began = (ledger.evaluations / task.budget).astype(task.lower.dtype), ledger.clock
        state = when_any((state.spreads == 0).any(), _with_spreads, state)
        scales = objective_scales(task, state.archive.designs, state.population, state.spreads)
        finishing = self.refines & schedule.is_finishing(task, state.schedule, state.archive, ledger)
        solution = raw(empty_like(state.population, 1))

        def refine(carry: tuple[State, Archive, Ledger]) -> tuple[State, Archive, Ledger]:
            return _refine(task, refinement_key, carry[0], carry[2], scales, finishing)

        def evolve(carry: tuple[Designs, Ledger]) -> tuple[Designs, Ledger]:
            x, parents = offspring(task, evolution_key, state.population, state.archive.designs, scales, progress)
            if state.linear is not None:
                x = repaired(task, random.fold_in(refinement_key, 1), state.linear, x, parents, scales)
            return evaluate(task, carry[1], x)

        if self.refines:
            due = (state.schedule.credit > 0) & (ledger.remaining > task.n)
            state, solution, ledger = when_any(due, refine, (state, solution, ledger))
        refining = ledger.clock - began
        evolves = (refining == 0) & ~ledger.waits  # every step has to evaluate something
        children, ledger = when_any(evolves, evolve, (state.children, ledger))
        if state.subproblem is not None:  # one under way may already be ahead of the population
            under_way = state.subproblem.point.only(state.subproblem.busy & evolves & ~finishing)
            solution = select(solution.designs.valid, solution, raw(_stack_of(under_way)))
        offered = concatenate(solution, raw(children.only(evolves)))

        def select_from(state: State) -> State:
            level = tolerated_violation(state.first_level, progress)
            welcome = ~finishing | (offered.grades == CONVERGED) | ~state.archive.members.any()
            return state._replace(
                population=survivors(concatenate(state.population, offered.designs), scales, level, POPULATION),
                archive=admit(state.archive, offered, scales * task.continuous.any(), welcome),
            )

        state = when_any(offered.designs.valid.any(), select_from, state)
        spent = schedule.after_spending(state.schedule, finishing, refining, ledger.clock - began - refining)
        reviewed = schedule.reviewed(task, spent, finishing, state.archive, ledger)
        return state._replace(children=children, schedule=reviewed), ledger

    def info(self, state: State) -> dict[str, Array]:
        return report(state.archive)


def _with_spreads(state: State) -> State:
    """For objectives of which the first sample held too few values."""
    return state._replace(spreads=jnp.where(state.spreads > 0, state.spreads, quartile_ranges(state.population)))


def _refine(
    task: Task, key: Array, state: State, ledger: Ledger, scales: Array, finishing: Array
) -> tuple[State, Archive, Ledger]:
    """Advances the subproblem, or a new one, and returns its solution if it ends."""
    assert state.subproblem is not None and state.factor is not None

    def with_work(carry: tuple[Subproblem, Agenda]) -> tuple[Subproblem, Agenda]:
        return assign(key, *carry, concatenate(state.population, state.children), scales, finishing)

    agenda = Agenda(archive=state.archive, ends=state.ends, factor=state.factor)
    before, agenda = when_any(~state.subproblem.busy, with_work, (state.subproblem, agenda))
    after, ledger = when_any(before.busy, lambda carry: refinement.advance(task, carry[1], carry[0]), (before, ledger))

    ended = before.busy & (~after.busy | (ledger.remaining <= task.n)) & ~ledger.waits
    gains = after.gain > CLEAR_GAIN
    useful = after.converged | gains | (after.point.violation < after.start.violation / 2)
    grade = jnp.where(after.converged, CONVERGED, jnp.where(gains, RAW, TRIED)).astype(np.int32)
    state = state._replace(
        **with_solution(agenda, after, ended)._asdict(),
        subproblem=after,
        schedule=schedule.after_subproblem(state.schedule, finishing, ended, useful, after.converged),
    )
    return state, Archive(designs=_stack_of(after.point.only(ended)), grades=grade[None]), ledger


def _stack_of(design: Designs) -> Designs:
    return Designs(*(field[None] for field in design))
