"""Refinement's turn in a step of the search."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.multiobjective.archive import CONVERGED, RAW, TRIED, Archive
from jcopt.multiobjective.designs import Designs
from jcopt.multiobjective.refining.refinement import Subproblem, advance
from jcopt.multiobjective.refining.schedule import Schedule, after_spending, after_subproblem
from jcopt.multiobjective.refining.subproblems import Agenda, assign, with_solution
from jcopt.xla import loops
from jcopt.xla.control import when_any

CLEAR_GAIN = 1e-3  # of the objectives' scales
LONGEST_TURN = 40  # evaluations, after which no further iteration begins


class Refining(NamedTuple):
    subproblem: Subproblem
    agenda: Agenda
    schedule: Schedule


def take_turn(
    task: Task, key: Array, old: Refining, ledger: Ledger, explorers: Designs, scales: Array, finishing: Array
) -> tuple[Refining, Archive, Ledger]:
    """Advances the subproblem, or a new one, while the schedule has credit. Returns its solution if it ends."""
    began = ledger.clock
    longest = 0 if task.traits.on_host else LONGEST_TURN  # a black box plays a step again for each batch in it

    def is_due(ledger: Ledger) -> Array:
        spent = after_spending(old.schedule, finishing, ledger.clock - began, jnp.int32(0))
        return (spent.credit > 0) & (ledger.remaining > task.n)

    def with_work(carry: tuple[Subproblem, Agenda]) -> tuple[Subproblem, Agenda]:
        return assign(key, *carry, explorers, scales, finishing)

    def goes_on(carry: tuple[Subproblem, Ledger, Array]) -> Array:
        subproblem, ledger, advanced = carry
        return subproblem.busy & is_due(ledger) & (~advanced | (ledger.clock - began < longest))

    def iterate(carry: tuple[Subproblem, Ledger, Array]) -> tuple[Subproblem, Ledger, Array]:
        return *advance(task, carry[1], carry[0]), jnp.array(True)

    before, agenda = when_any(is_due(ledger) & ~old.subproblem.busy, with_work, (old.subproblem, old.agenda))
    after, ledger, advanced = loops.while_loop(goes_on, iterate, (before, ledger, jnp.array(False)))

    ended = advanced & (~after.busy | (ledger.remaining <= task.n)) & ~ledger.waits
    gains = after.gain > CLEAR_GAIN
    useful = after.converged | gains | (after.point.violation < after.start.violation / 2)
    grade = jnp.where(after.converged, CONVERGED, jnp.where(gains, RAW, TRIED)).astype(np.int32)
    new = Refining(
        subproblem=after,
        agenda=with_solution(agenda, after, ended),
        schedule=after_subproblem(old.schedule, finishing, ended, useful, after.converged),
    )
    return new, Archive(designs=after.point.only(ended).as_stack(), grades=grade[None]), ledger
