"""The search for a front, as an ordinary algorithm: generations of evolution, in turns with steps of refinement."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.algorithm import Phase
from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.local.linear import positive_or
from jcopt.multiobjective.archive import CONVERGED, Archive, admit, empty_archive, raw, report
from jcopt.multiobjective.calibration import Calibration, calibrated, uncalibrated
from jcopt.multiobjective.compiling import phase_of_steps
from jcopt.multiobjective.designs import Designs, evaluate, known_designs, no_designs
from jcopt.multiobjective.evolution import POPULATION, first_sample, offspring, survivors
from jcopt.multiobjective.lessons import Lessons, learn, no_lessons
from jcopt.multiobjective.refining import schedule
from jcopt.multiobjective.refining.refinement import Subproblem, no_subproblem
from jcopt.multiobjective.refining.schedule import Schedule
from jcopt.multiobjective.refining.subproblems import Agenda
from jcopt.multiobjective.refining.turn import Refining, take_turn
from jcopt.multiobjective.repair import repaired
from jcopt.multiobjective.scaling import objective_scales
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
    calibration: Calibration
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
        calibration, ledger = calibrated(task, state.calibration, ledger, state.population, sample, is_first=True)
        given, scales = concatenate(known_designs(task), sample), positive_or(calibration.spreads, 1)
        return state._replace(
            population=survivors(given, scales, calibration.first_level, POPULATION),
            children=sample,
            calibration=calibration,
            archive=admit(state.archive, raw(given)),
            schedule=schedule.after_spending(state.schedule, jnp.array(False), jnp.int32(0), jnp.int32(POPULATION)),
        ), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> tuple[State, Ledger]:
        refinement_key, evolution_key = random.split(key)
        progress, began = (ledger.evaluations / task.budget).astype(task.lower.dtype), ledger.clock
        is_first = False if task.traits.on_host else began == 0
        has_sample = jnp.logical_not(is_first)
        spreads, _, linear = state.calibration
        scales = computed_once(objective_scales(task, state.archive.designs, state.population, spreads))
        finishing = self.refines & has_sample & schedule.is_finishing(task, state.schedule, state.archive, ledger)

        def evolve(carry: tuple[Designs, Lessons, Ledger]) -> tuple[Designs, Lessons, Ledger]:
            _, lessons, ledger = carry
            brood = offspring(task, evolution_key, state.population, state.archive.designs, scales, progress, lessons)
            x = brood.x
            if linear is not None:
                x = repaired(task, random.fold_in(refinement_key, 1), linear, x, brood.parents.x, scales)
            children, ledger = evaluate(task, ledger, jnp.where(has_sample, x, first_sample(task, key, POPULATION)))
            return children, learn(lessons, brood, children, scales), ledger

        state, solution, ledger = _refined(task, refinement_key, state, ledger, scales, finishing)
        refining = ledger.clock - began
        evolves = (refining == 0) & ~ledger.waits  # every step has to evaluate something
        children, lessons, ledger = when_any(evolves, evolve, (state.children, state.lessons, ledger))
        calibration, ledger = calibrated(task, state.calibration, ledger, state.population, children, is_first)
        state = state._replace(children=children, lessons=lessons, calibration=calibration)
        if state.subproblem is not None:  # one under way may already be ahead of the population
            under_way = state.subproblem.point.only(state.subproblem.busy & evolves & ~finishing)
            solution = select(solution.designs.valid, solution, raw(under_way.as_stack()))
        offered = concatenate(solution, raw(children.only(evolves)))

        def survive(population: Designs) -> Designs:
            level = tolerated_violation(calibration.first_level, progress)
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
            calibration=uncalibrated(task),
            subproblem=subproblem,
            ends=zeros + jnp.inf,
            factor=subproblem and subproblem.factor,
            schedule=schedule.first_schedule(3 * POPULATION, zeros.dtype),
        )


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
