"""Runs of the trust-region refiner: from the incumbent, and from elsewhere when that has brought nothing."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.algorithms.hybrid.estimates import next_report
from jcopt.algorithms.hybrid.local_start import LocalStart, movable_steps
from jcopt.algorithms.hybrid.part import Batch, Entry, Findings, Knowledge, Placement, SearchingPart
from jcopt.algorithms.hybrid.parts.scouting import Scouting, first_scouting
from jcopt.algorithms.hybrid.pruning import OUTDONE_FACTOR, Evidence, Verdict
from jcopt.algorithms.hybrid.regions import near_origin
from jcopt.core.feasibility import better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.refiner import RUNNING
from jcopt.local.trust_region import iteration
from jcopt.local.trust_region.archive import Archive, known_points
from jcopt.local.trust_region.margins import outlook_of
from jcopt.local.trust_region.solver import least_radius
from jcopt.primitives import random
from jcopt.primitives.limits import MAX_MODELLED_CONSTRAINTS
from jcopt.xla.control import select, take

MOST_VARIABLES = 50
FIRST_RADIUS, LATER_RADIUS, TOLERANCE = 0.2, 0.05, 1e-9
TOLERANCE_ON_GRID = 1e-2
PATIENCE = 30  # iterations for each variable; it has twice as many while it holds the incumbent
PATIENCE_WITH_SLOPES = 12  # since the SQP can then finish its work
WEIGHT_WITH_SLOPES = 0.15
WEIGHT_IF_COMPILED = 0.05  # fitting models then takes far longer than the function


class State(NamedTuple):
    local: iteration.State
    proposal: iteration.Proposal
    leader: Points  # the last centre that was feasible, or else the last
    under_way: Array
    runs: Array
    report: Array  # the evaluations at which it next hands in its centre
    refines: Array
    keeps_turn: Array
    scouting: Scouting


@dataclasses.dataclass(frozen=True)
class Models(SearchingPart):
    share: float

    needs_slopes = False
    placement = Placement.APART

    def applies(self, task: Task) -> bool:
        fits = task.n <= MOST_VARIABLES and len(task.floor) <= MAX_MODELLED_CONSTRAINTS
        return fits and task.traits.may_be_rough and not task.traits.differentiable

    def weight(self, task: Task, findings: Findings) -> Array:
        share = self.share if task.traits.calls_python else self.share * WEIGHT_IF_COMPILED
        return share * jnp.where(findings.no_slopes, 1, jnp.where(findings.well_behaved, 0, WEIGHT_WITH_SLOPES))

    def entry(self, task: Task) -> Entry:
        return Entry(usual=60 * task.n, behind_an_opener=2 * task.n)

    def init(self, task: Task, incumbent: Points) -> State:
        local, zero = iteration.first_state(task, incumbent, FIRST_RADIUS), jnp.int32(0)
        return State(
            local=local,
            proposal=iteration.no_proposal(task, local),
            leader=incumbent,
            under_way=zero > 0,
            runs=zero,
            report=zero,
            refines=zero > 0,
            keeps_turn=zero > 0,
            scouting=first_scouting(local),
        )

    def ask(self, task: Task, key: Array, state: State, known: Knowledge) -> Batch:
        """The points that the models have proposed, or the start of a run."""
        start_key, model_key = random.split(key)
        alternates = (state.runs % 2 == 1) & ~state.scouting.is_on(task, known)
        returns = (state.runs == 0) | ((alternates | task.traits.noisy) & (known.incumbent.violation == 0))
        resumes = (state.runs > 0) & state.scouting.resumes(task, known)
        anywhere = near_origin(task, known.incumbent.x).sample(start_key, 1)[0]
        anywhere = jnp.where(task.continuous | jnp.isinf(known.incumbent.f), anywhere, known.incumbent.x)
        start = jnp.where(returns & jnp.isfinite(known.incumbent.f), known.incumbent.x, anywhere)
        start = jnp.where(resumes, state.scouting.shelved.progress.point.x, start)
        x = state.proposal.x
        return Batch(
            x=jnp.where(state.under_way, x, start[None]),
            wanted=state.under_way | (np.arange(len(x)) == 0),
            context=(model_key, jnp.where(returns & (state.runs > 0), LATER_RADIUS, FIRST_RADIUS), resumes),
        )

    def tell(self, task: Task, state: State, batch: Batch, points: Points, known: Knowledge) -> tuple[State, Array]:
        key, radius, resumes = batch.context
        # Every other run moves the stepped variables too, with each point rounded to the grid.
        relaxed = movable_steps(task) & (state.runs % 2 == 0)
        view = task.adjusted(extent=near_origin(task, points.x[0]).extent, continuous=task.continuous | relaxed)
        tolerance = jnp.where(relaxed.any(), TOLERANCE_ON_GRID, least_radius(TOLERANCE, points.f.dtype))

        def begin() -> tuple[iteration.State, Scouting]:
            fresh = iteration.first_state(view, take(points, 0), radius.astype(points.f.dtype), _archive(task, state))
            return select(resumes, state.scouting.shelved, fresh), state.scouting.begun(known, resumes)

        local, scouting = lax.cond(
            state.under_way,
            lambda: (iteration.update(task, state.local, state.proposal, points, tolerance), state.scouting),
            begin,
        )
        # A probe's bound is taken once, but repeated draws keep revising theirs.
        takes_bound = task.traits.noisy | jnp.isinf(local.most_noise)
        local = local._replace(most_noise=jnp.where(takes_bound, known.findings.most_noise, local.most_noise))
        progress, incumbent = local.progress, known.incumbent
        behind = jnp.where(incumbent.violation == 0, progress.point.f - incumbent.f, 0)
        outdone = (behind > OUTDONE_FACTOR * (progress.predicted_reduction + local.noise[0])) & (not task.traits.noisy)
        patience = jnp.where(known.findings.no_slopes, PATIENCE, PATIENCE_WITH_SLOPES)
        overdue = progress.iterations > patience * (task.n + 1) * jnp.where(better(incumbent, progress.point), 1, 2)
        makes_way = state.under_way & scouting.stops(task, known, local, first=state.runs == 0)
        over = (progress.status != RUNNING) | outdone | overdue | makes_way
        keeps_leader = state.under_way & (state.leader.violation == 0) & (progress.point.violation > 0)
        scouting = select(over, scouting.ended(task, known, local, first=state.runs == 0), scouting)
        reports, report = next_report(task, state.report, known.evaluations)
        left = jnp.subtract(task.budget, known.evaluations)
        state = State(
            local=local,
            proposal=iteration.propose(task, key, local, outlook_of(task, incumbent, left)),
            leader=select(keeps_leader, state.leader, progress.point),
            under_way=~over,
            runs=state.runs + (over & state.under_way),
            report=report,
            refines=over & ~jnp.array(known.findings.no_slopes),
            keeps_turn=~over | scouting.is_on(task, known),
            scouting=scouting,
        )
        return state, over | reports

    def refine_from(self, task: Task, state: State, drawn: LocalStart) -> LocalStart:
        return drawn._replace(x=state.leader.x, refine=state.refines)

    def judge(self, evidence: Evidence) -> Verdict:
        return evidence.verdict_in_any_basin

    def claims_turn(self, state: State, findings: Findings) -> Array:
        return (state.runs == 0) & findings.rough

    def keeps_turn(self, state: State) -> Array:
        return state.keeps_turn


def _archive(task: Task, state: State) -> Archive:
    """A run inherits the last one's points, or the known ones if it is the first."""
    return select(state.runs > 0, state.local.archive, known_points(task))
