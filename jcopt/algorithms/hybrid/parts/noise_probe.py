"""Finds out whether the functions are rough. If they are not, the first refinement follows from the same point."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid.local_start import LocalStart, local_start, movable_steps
from jcopt.algorithms.hybrid.part import Batch, Entry, Findings, Knowledge, Placement, SearchingPart
from jcopt.algorithms.hybrid.regions import near_origin, outward
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.derivatives import variable_scales
from jcopt.local.refiner import Progress
from jcopt.local.roughness import Roughness, line_from, roughness_of, unmeasured
from jcopt.status import Status
from jcopt.xla.control import select

MOST_STARTS = 8  # that are tried while the functions fail


class State(NamedTuple):
    centre: Array
    starts: Array  # how many have been evaluated
    roughness: Roughness
    surveyed: Array
    converged: Array


@dataclasses.dataclass(frozen=True)
class NoiseProbe(SearchingPart):
    surveys = True
    needs_slopes = False
    placement = Placement.INLINE

    def applies(self, task: Task) -> bool:
        return task.traits.may_be_rough and not task.traits.noisy

    def weight(self, task: Task, findings: Findings) -> Array:
        return jnp.where(findings.surveyed, 0, 1)

    def entry(self, task: Task) -> Entry:
        return Entry(usual=0, behind_an_opener=0)

    def init(self, task: Task, incumbent: Points) -> State:
        roughness = unmeasured(incumbent.values)
        no = jnp.array(False)
        return State(centre=incumbent.x, starts=jnp.int32(0), roughness=roughness, surveyed=no, converged=no)

    def ask(self, task: Task, key: Array, state: State, known: Knowledge) -> Batch:
        """First the run's start, alone, and then a line from the incumbent."""
        x, on_line = known.incumbent.x, (state.starts > 0) & jnp.isfinite(known.incumbent.f)
        line = line_from(task, x, variable_scales(task.adjusted(extent=near_origin(task, x).extent), x))
        start = jnp.where(jnp.isfinite(known.incumbent.f), x, outward(task, 0.0).sample(key, 1)[0])
        return Batch(
            x=jnp.where(on_line, line, start[None]),
            wanted=jnp.where(on_line, task.continuous.any(), np.arange(len(line)) == 0),
            context=(on_line, known.incumbent),
        )

    def tell(self, task: Task, state: State, batch: Batch, points: Points, known: Knowledge) -> tuple[State, Array]:
        on_line, start = batch.context
        over = on_line | ((state.starts + 1 >= MOST_STARTS) & jnp.isinf(known.incumbent.f))
        roughness = select(on_line & task.continuous.any(), roughness_of(start, points), state.roughness)
        return state._replace(
            centre=known.incumbent.x, starts=state.starts + 1, roughness=roughness, surveyed=over
        ), over

    def refine_from(self, task: Task, state: State, drawn: LocalStart) -> LocalStart:
        """With stepped variables, MISQP steps take over from here."""
        start = local_start(state.centre, outward(task, 0.0), drawn.to_beat)
        return start._replace(refine=~state.roughness.rough & ~movable_steps(task).any())

    def after_local(self, state: State, start: LocalStart, outcome: Progress) -> State:
        return state._replace(converged=start.refine & (outcome.status == Status.CONVERGED))

    def findings(self, state: State, so_far: Findings) -> Findings:
        return so_far._replace(**state.roughness._asdict(), well_behaved=state.converged, surveyed=state.surveyed)
