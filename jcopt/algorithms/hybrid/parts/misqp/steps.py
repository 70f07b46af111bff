"""Steps to the optimum, on the grid, of a local model of the problem, as in MISQP (Exler and Schittkowski, 2007).

Solving the model costs no evaluation, and it is exact for linear constraints, so a step keeps sums and changes a binary
together with what it switches. Steps form chains, each from the best point that its chain has found.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.local_start import NEAR_REACH, LocalStart
from jcopt.algorithms.hybrid.part import Batch, Entry, Findings, Knowledge, Placement, SearchingPart
from jcopt.algorithms.hybrid.parts.misqp.cuts import Cuts, no_cuts, with_tangents, with_visit
from jcopt.algorithms.hybrid.parts.misqp.diagonal_model import DiagonalModel, Stencil, fit, sizes, stencil_around
from jcopt.algorithms.hybrid.parts.misqp.subproblem import best_in_model
from jcopt.algorithms.hybrid.pruning import MOST_INFEASIBLE_ITERATIONS, Evidence, Verdict
from jcopt.algorithms.hybrid.regions import origin, outward
from jcopt.core.feasibility import better, clearly_better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.choice import MOST_SQP_ENTRIES, MOST_SQP_VARIABLES
from jcopt.local.linear import positive_or
from jcopt.local.refiner import Progress
from jcopt.primitives import random
from jcopt.xla.control import select

WEIGHT = 3  # as a multiple of that of hops
TANGENTS, VISITS = 40, 24
PATIENCE = 10  # steps without a gain, after which a chain has run dry
GAIN, INFEASIBLE_GAIN = 1e-6, 0.3
WANDERING = 0.5


class Chain(NamedTuple):
    base: DiagonalModel
    target: Array  # where the latest step goes
    landed: Points  # where it ended, once refined
    incumbent: Points  # when it began
    tangents: Cuts
    visits: Cuts
    multipliers: Array
    failures: Array
    anew: Array  # whether the landing starts a chain, however poor it is


class Pending(NamedTuple):
    key: Array
    stencil: Stencil
    incumbent: Points
    returns: Array  # whether the chain goes back to the incumbent


@dataclasses.dataclass(frozen=True)
class MISQPSteps(SearchingPart):
    hops: float

    opens = True
    needs_slopes = False
    placement = Placement.INLINE

    def applies(self, task: Task) -> bool:
        return task.traits.discrete and task.n <= MOST_SQP_VARIABLES and task.n * len(task.floor) <= MOST_SQP_ENTRIES

    def weight(self, task: Task, findings: Findings) -> float:
        return self.hops * WEIGHT

    def entry(self, task: Task) -> Entry:
        return Entry(usual=0, behind_an_opener=0)

    def init(self, task: Task, incumbent: Points) -> Chain:
        zeros = jnp.zeros((task.n, len(incumbent.values)), incumbent.x.dtype)
        return Chain(
            base=DiagonalModel(point=incumbent, jacobian=zeros, curvatures=zeros),
            target=incumbent.x,
            landed=incumbent,
            incumbent=incumbent,
            tangents=no_cuts(TANGENTS, incumbent.x),
            visits=no_cuts(VISITS, incumbent.x),
            multipliers=zeros[0, 1:],
            failures=jnp.int32(0),
            anew=jnp.array(True),
        )

    def ask(self, task: Task, key: Array, state: Chain, known: Knowledge) -> Batch:
        """The neighbours of the last landing, or of the incumbent if the chain goes back to it."""
        incumbent, (ending, _, _) = known.incumbent, _chances(key)
        # The model's own points keep shaving an infeasible incumbent, which is no reason to go back to it.
        gain = jnp.where(incumbent.violation > 0, INFEASIBLE_GAIN, GAIN)
        overtaken = ~state.anew & clearly_better(incumbent, state.incumbent, gain) & better(incumbent, state.landed)
        # A dry chain goes back to the incumbent, walks on from where it landed, or gives way to a new one, as often.
        returns = ((state.failures >= PATIENCE) & (ending < 0.33)) | overtaken
        if task.traits.may_be_rough:  # the first chain starts where the noise probe has
            returns |= jnp.isinf(state.incumbent.f) & jnp.isfinite(incumbent.f)
        stencil = stencil_around(task, select(returns, incumbent, state.landed))
        pending = Pending(key=key, stencil=stencil, incumbent=incumbent, returns=returns)
        return Batch(x=stencil.points, wanted=stencil.wanted.ravel(), context=pending)

    def tell(self, task: Task, state: Chain, batch: Batch, points: Points, known: Knowledge) -> tuple[Chain, Array]:
        """Learns from the last landing, and chooses the next."""
        key, stencil, incumbent, returns = batch.context
        ending, nearness, whim = _chances(key)
        _, model_key, sample_key = random.split(key, 3)
        seen, dry = fit(stencil, points), state.failures >= PATIENCE
        moves = state.anew | returns | dry | clearly_better(seen.point, state.base.point, GAIN)
        # The summed violation is a poor guide, so an infeasible base often gives way to a landing that looks worse.
        wanders = (state.base.point.violation > 0) & jnp.isfinite(seen.point.f) & (whim < WANDERING)
        base, left = select(moves | wanders, (seen, state.base), (state.base, seen))

        tangents = with_tangents(state.tangents, task, left, base).cleared(state.anew)
        visits = with_visit(state.visits, task, seen.point.x)
        failures = jnp.where(moves, 0, state.failures + 1)
        x, multipliers = best_in_model(task, model_key, base, tangents, visits, state.multipliers, failures)
        anew = (dry & (ending > 0.67)) | ~jnp.isfinite(base.point.f)
        chain = Chain(
            base=base,
            target=jnp.where(anew, _fresh_start(task, sample_key, nearness), x),
            landed=state.landed,
            incumbent=incumbent,
            tangents=tangents,
            visits=visits,
            multipliers=multipliers,
            failures=failures,
            anew=anew,
        )
        return chain, jnp.array(True)

    def refine_from(self, task: Task, state: Chain, drawn: LocalStart) -> LocalStart:
        """A new chain begins just where it is drawn."""
        radius = jnp.full_like(drawn.radius, NEAR_REACH)
        return drawn.strictly_from(state.target)._replace(radius=radius, to_beat=state.base.point, refine=~state.anew)

    def judge(self, evidence: Evidence) -> Verdict:
        """A step has to beat only its chain's base, and it may have landed where nothing is feasible."""
        point, iterations = evidence.progress.point, evidence.progress.iterations
        stranded = (point.violation > 0) & (iterations >= MOST_INFEASIBLE_ITERATIONS)
        is_incumbent = (point.violation == 0) & ~better(evidence.incumbent, point)
        verdict = Verdict(
            hopeless=evidence.outdone | evidence.stuck | stranded | evidence.overdue,
            leads=is_incumbent & better(point, evidence.start.to_beat),
        )
        return evidence.unless_settled(verdict)

    def after_local(self, state: Chain, start: LocalStart, outcome: Progress) -> Chain:
        return state._replace(landed=outcome.point)


def _chances(key: Array) -> Array:
    return random.uniform(random.split(key, 3)[0], (3,))


def _fresh_start(task: Task, key: Array, nearness: Array) -> Array:
    """Half are near the origin, since far out in a huge box a difference of one step is lost in rounding."""
    region, centre = outward(task, nearness), origin(task)
    anywhere = region.sample(key, 1)[0]
    offset = (anywhere - region.lower) / positive_or(region.extent, 1) * sizes(task, jnp.zeros_like(centre))
    return jnp.where(nearness < 0.5, anywhere, centre + offset * (2 * nearness - 1) ** 2)
