"""The search for a front, as an ordinary algorithm: generations of evolution, in turns with steps of refinement."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.algorithm import Phase
from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.multiobjective.archive import CONVERGED, Archive, admit, empty_archive, raw, report
from jcopt.multiobjective.compiling import phase_of_steps
from jcopt.multiobjective.designs import Designs, evaluate, known_designs, no_designs
from jcopt.multiobjective.evolution import POPULATION, first_level, first_sample, offspring, survivors
from jcopt.multiobjective.lessons import Lessons, learn, no_lessons
from jcopt.multiobjective.refining import schedule
from jcopt.multiobjective.refining.refinement import Subproblem, no_subproblem
from jcopt.multiobjective.refining.schedule import Schedule
from jcopt.multiobjective.refining.subproblems import Agenda
from jcopt.multiobjective.refining.turn import Refining, take_turn
from jcopt.multiobjective.repair import LinearModel, linear_model, no_linear_model, repaired
from jcopt.multiobjective.scaling import objective_scales, quartile_ranges
from jcopt.primitives import random
from jcopt.primitives.configuration import configuration
from jcopt.ranking.epsilon import tolerated_violation
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import concatenate, select, take, when_any


class State(NamedTuple):
    population: Designs
    children: Designs  # the last generation, survivors or not
    archive: Archive
    lessons: Lessons
    spreads: Array  # of each objective in the first sample
    first_level: Array  # the violation tolerated at the start
    linear: LinearModel | None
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
        """A formula leaves its sample to the first step, so that evaluation and selection are compiled only once.

        A black box cannot, since it has a front to show as soon as part of the sample has been evaluated.
        """
        state = self._blank(task)
        if not task.traits.on_host:
            return state, ledger
        sample, ledger = evaluate(task, ledger, first_sample(task, key, POPULATION))
        state, ledger = _calibrated(task, state._replace(children=sample), ledger, is_first=True)
        given, scales = concatenate(known_designs(task), sample), jnp.where(state.spreads > 0, state.spreads, 1)
        return state._replace(
            population=survivors(given, scales, state.first_level, POPULATION),
            archive=admit(state.archive, raw(given)),
            schedule=schedule.after_spending(state.schedule, jnp.array(False), jnp.int32(0), jnp.int32(POPULATION)),
        ), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        refinement_key, evolution_key = random.split(key)
        progress, began = (ledger.evaluations / task.budget).astype(task.lower.dtype), ledger.clock
        is_first = False if task.traits.on_host else began == 0
        has_sample = jnp.logical_not(is_first)
        scales = computed_once(objective_scales(task, state.archive.designs, state.population, state.spreads))
        finishing = self.refines & has_sample & schedule.is_finishing(task, state.schedule, state.archive, ledger)

        def evolve(carry: tuple[Designs, Lessons, Ledger]) -> tuple[Designs, Lessons, Ledger]:
            _, lessons, ledger = carry
            brood = offspring(task, evolution_key, state.population, state.archive.designs, scales, progress, lessons)
            x = brood.x
            if state.linear is not None:
                x = repaired(task, random.fold_in(refinement_key, 1), state.linear, x, brood.parents.x, scales)
            children, ledger = evaluate(task, ledger, jnp.where(has_sample, x, first_sample(task, key, POPULATION)))
            return children, learn(lessons, brood, children, scales), ledger

        state, solution, ledger = _refined(task, refinement_key, state, ledger, scales, finishing)
        refining = ledger.clock - began
        evolves = (refining == 0) & ~ledger.waits  # every step has to evaluate something
        children, lessons, ledger = when_any(evolves, evolve, (state.children, state.lessons, ledger))
        state, ledger = _calibrated(task, state._replace(children=children, lessons=lessons), ledger, is_first)
        if state.subproblem is not None:  # one under way may already be ahead of the population
            under_way = state.subproblem.point.only(state.subproblem.busy & evolves & ~finishing)
            solution = select(solution.designs.valid, solution, raw(under_way.as_stack()))
        offered = concatenate(solution, raw(children.only(evolves)))

        def survive(population: Designs) -> Designs:
            level = tolerated_violation(state.first_level, progress)
            return survivors(concatenate(population, offered.designs), scales, level, POPULATION)

        def enter(archive: Archive) -> Archive:
            welcome = ~finishing | (offered.grades == CONVERGED) | ~archive.members.any()
            return admit(archive, offered, scales * (task.continuous.any() & has_sample), welcome)

        is_polished = finishing & ~evolves & (solution.grades[0] == CONVERGED)  # which is no news to the population
        population = when_any(offered.designs.valid.any() & ~is_polished, survive, state.population)
        archive = when_any(offered.designs.valid.any(), enter, state.archive)
        spent = schedule.after_spending(state.schedule, finishing, refining, ledger.clock - began - refining)
        reviewed = schedule.reviewed(task, spent, finishing, archive, ledger)
        return state._replace(population=population, archive=archive, schedule=reviewed), ledger

    def split_step(self, task: Task) -> list[Phase]:
        return [phase_of_steps(self, task, self.size)]

    def info(self, state: State) -> dict[str, Array]:
        return report(state.archive)

    def _blank(self, task: Task) -> State:
        population = no_designs(task, POPULATION)
        zeros = population.objectives[0]
        subproblem = no_subproblem(task, take(population, 0)) if self.refines else None
        return State(
            population=population,
            children=population,
            archive=empty_archive(population, self.size),
            lessons=no_lessons(task.lower),
            spreads=zeros,
            first_level=zeros[0],
            linear=no_linear_model(task),
            subproblem=subproblem,
            ends=zeros + jnp.inf,
            factor=subproblem and subproblem.factor,
            schedule=schedule.first_schedule(3 * POPULATION, zeros.dtype),
        )


def _calibrated(task: Task, state: State, ledger: Ledger, is_first: Array | bool) -> tuple[State, Ledger]:
    """Learns from the first sample, and from later generations the spreads for which it held too few values."""

    def with_spreads(spreads: Array) -> Array:
        return jnp.where(spreads > 0, spreads, quartile_ranges(concatenate(state.population, state.children)))

    def from_sample(carry: tuple[Array, LinearModel | None, Ledger]) -> tuple[Array, LinearModel | None, Ledger]:
        _, linear, ledger = carry
        if linear is not None:
            linear, ledger = linear_model(task, ledger, state.children)
        return first_level(state.children), linear, ledger

    state = state._replace(spreads=when_any((state.spreads == 0).any(), with_spreads, state.spreads))
    if is_first is False:
        return state, ledger
    level, linear, ledger = when_any(jnp.asarray(is_first), from_sample, (state.first_level, state.linear, ledger))
    return state._replace(first_level=level, linear=linear), ledger


def _refined(
    task: Task, key: Array, state: State, ledger: Ledger, scales: Array, finishing: Array
) -> tuple[State, Archive, Ledger]:
    """After refinement's turn, with the solution of a subproblem if one has ended."""
    if state.subproblem is None or state.factor is None:
        return state, raw(no_designs(task, 1)), ledger
    old = Refining(state.subproblem, Agenda(state.archive, state.ends, state.factor), state.schedule)
    explorers = concatenate(state.population, state.children)
    new, solution, ledger = take_turn(task, key, old, ledger, explorers, scales, finishing)
    return state._replace(**new.agenda._asdict(), subproblem=new.subproblem, schedule=new.schedule), solution, ledger
