"""What a part of `Hybrid` provides. A part proposes points, and the loop evaluates them.

A cycle belongs to one part. It chooses a `LocalStart`, which the loop refines. A plain `Part` draws its start at once,
and a `SearchingPart` first asks for batches of points, and keeps a state from cycle to cycle.
"""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.draws import Draws
from jcopt.algorithms.hybrid.local_start import LocalStart, local_start
from jcopt.algorithms.hybrid.pruning import Evidence, Verdict
from jcopt.algorithms.hybrid.regions import near_origin
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.refiner import Progress
from jcopt.xla.arrays import PyTree


class Entry(NamedTuple):
    """When a part first has a turn: once the others have spent so many evaluations for each unit of their weight."""

    usual: float
    behind_an_opener: float  # where a part that `opens` has the field at first


class Findings(NamedTuple):
    """What parts have learnt of the problem, and the others may heed."""

    interchangeable: Array | bool = False  # the variables are those of like objects, whose numbering does not matter
    rough: Array | bool = False  # there is noise, rounding or a ripple
    no_slopes: Array | bool = False  # and it makes differences useless
    most_noise: Array | float = math.inf  # a bound on the noise of f and of each constraint
    well_behaved: Array | bool = False  # the first refinement by differences has converged
    probed: Array | bool = False  # the noise probe has finished
    sized: Array | bool = False  # and so has the search for sizes


class Knowledge(NamedTuple):
    """What a run knows as it stands. Points from outside the run are in `task.known`."""

    incumbent: Points
    evaluations: Array
    findings: Findings = Findings()


class Batch(NamedTuple):
    x: Array  # a stack of points
    wanted: Array
    context: PyTree = None  # what `ask` has worked out that `tell` needs
    relaxed: Array | None = None  # the variables that are to be evaluated between their steps, if they are relaxable


class Placement(enum.Enum):
    """Where a part's search runs."""

    INLINE = enum.auto()  # one batch a cycle: compiled with the refinement
    INTERLEAVED = enum.auto()  # a few batches: a phase of its own, but under `vmap` inside the refinement's loop
    APART = enum.auto()  # many batches: a phase and a loop of its own, so that under `vmap` seeds search together


class Part:
    """A frozen configuration. Only `weight`, `entry` and `draw` have to be written."""

    opens = False  # whether it takes the first turn, if it has any weight
    probes = False  # whether it goes even before that one, to learn what the problem is like
    needs_slopes = True  # whether it is of no use where the refiner cannot take them

    def applies(self, task: Task) -> bool:
        """Asked while tracing: a part that does not apply is never compiled."""
        return True

    def weight(self, task: Task, findings: Findings) -> Array | float:
        """Its share of the budget, until success has a say."""
        raise NotImplementedError

    def entry(self, task: Task) -> Entry:
        raise NotImplementedError

    def draw(self, task: Task, draws: Draws, incumbent: Points) -> LocalStart:
        """The cycle's start. With several workers it is called again, for starts that would keep them busy."""
        raise NotImplementedError

    def judge(self, evidence: Evidence) -> Verdict:
        """Whether its refinement is worth another iteration."""
        return evidence.usual_verdict


class SearchingPart(Part):
    """It asks for batches until `tell` says that the search is over. `refine_from` then gives the start."""

    placement = Placement.INTERLEAVED
    hears_every_refinement = False  # whether `after_local` follows the other parts' cycles too
    has_light_steps = False  # whether `ask` and `tell` take little arithmetic beside a call of a black box
    goes_first = False  # whether it takes the place of the first refinement, if it has any weight

    def init(self, task: Task, incumbent: Points) -> PyTree:
        raise NotImplementedError

    def ask(self, task: Task, key: Array, state: PyTree, known: Knowledge) -> Batch:
        raise NotImplementedError

    def tell(self, task: Task, state: PyTree, batch: Batch, points: Points, known: Knowledge) -> tuple[PyTree, Array]:
        """The new state, and whether the search is over. `known` includes the batch."""
        raise NotImplementedError

    def refine_from(self, task: Task, state: PyTree, drawn: LocalStart) -> LocalStart:
        raise NotImplementedError

    def draw(self, task: Task, draws: Draws, incumbent: Points) -> LocalStart:
        region = near_origin(task, incumbent.x)
        return local_start(draws.point_in(region), region, incumbent, near=True)

    def after_local(self, state: PyTree, start: LocalStart, outcome: Progress) -> PyTree:
        """The state once its start has been refined."""
        return state

    def vets(self, state: PyTree, start: LocalStart) -> Array | bool:
        """Whether a start, which may be another part's, is worth refining, for all that this one knows."""
        return True

    def keeps_turn(self, state: PyTree) -> Array:
        """Whether the next cycle must be its own as well."""
        return jnp.array(False)

    def claims_turn(self, state: PyTree, findings: Findings) -> Array | bool:
        """Whether what has been found makes it go next, unless another keeps the turn."""
        return False

    def findings(self, state: PyTree, so_far: Findings) -> Findings:
        return so_far
