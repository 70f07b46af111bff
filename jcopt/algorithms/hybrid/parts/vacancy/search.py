"""The search of one vacancy move: a test for the objects' layout, and then batches of sites for one object."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid.local_start import LocalStart
from jcopt.algorithms.hybrid.part import Batch, Entry, Findings, Knowledge, SearchingPart
from jcopt.algorithms.hybrid.parts.vacancy import basin_hopping, moves
from jcopt.algorithms.hybrid.parts.vacancy.basin_hopping import ROUGH, Chain
from jcopt.algorithms.hybrid.parts.vacancy.moves import SLOTS
from jcopt.algorithms.hybrid.pruning import Evidence, Verdict
from jcopt.core.budget import LEAST_IMPROVEMENT
from jcopt.core.feasibility import best_of, better, clearly_better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.refiner import Progress
from jcopt.primitives import random
from jcopt.xla.control import select, take

WEIGHT_WITH_OBJECTS, WEIGHT_WITHOUT = 3, 0.1  # as multiples of that of hops
SITES_A_VARIABLE, MOST_SITES = 12, 1024
SHAKING, SHAKES = 0.4, (0.3, 1.2)  # the share of moves; and their reach, in distances between neighbours
NUDGES = 24, 4  # the slots that move an object only a little: while that gains, and otherwise
FURTHER = 12  # the batches that follow a gain


class Search(NamedTuple):
    key: Array
    done: Array  # batches
    batches: Array  # planned
    layout: Array
    interchangeable: Array
    site: Points  # the best so far


class State(NamedTuple):
    chain: Chain
    threshold: Points  # what the move has to beat, for the chain to accept it
    search: Search


class Pending(NamedTuple):
    state: State
    incumbent: Points
    origin: Points  # of which the sites are copies
    nudged: Array


@dataclasses.dataclass(frozen=True)
class VacancyMoves(SearchingPart):
    hops: float

    def applies(self, task: Task) -> bool:
        """With stepped variables, MISQP steps do this work."""
        return task.n >= moves.FEWEST_VARIABLES and not task.traits.discrete

    def weight(self, task: Task, findings: Findings) -> Array:
        return self.hops * jnp.where(findings.interchangeable, WEIGHT_WITH_OBJECTS, WEIGHT_WITHOUT)

    def entry(self, task: Task) -> Entry:
        return Entry(usual=max(110 * task.n, 2900), behind_an_opener=max(110 * task.n, 2900))

    def init(self, task: Task, incumbent: Points) -> State:
        search = _new_search(jnp.zeros(2, np.uint32), jnp.int32(0), incumbent)
        return State(chain=basin_hopping.first_chain(incumbent), threshold=incumbent, search=search)

    def ask(self, task: Task, key: Array, state: State, known: Knowledge) -> Batch:
        """The first batch renumbers the incumbent's objects in each layout. Later ones try sites."""
        state = select(state.search.done < state.search.batches, state, _next_move(task, key, state, known.incumbent))
        search, base, layouts = state.search, state.chain.base, moves.layouts(task.n)
        renumbered = take(known.incumbent.x, layouts.successors[np.arange(SLOTS) % len(layouts.objects)])

        gaining = clearly_better(search.site, base, ROUGH)
        origin = select(gaining, search.site, base)
        nudged = jnp.arange(SLOTS) < jnp.where(gaining, *NUDGES)
        site_key = random.fold_in(random.split(search.key, 3)[2], search.done)
        sites, elsewhere = moves.sites(site_key, origin.x, take(layouts, search.layout), nudged)

        testing = search.done == 0
        worth_trying = elsewhere | (nudged & search.interchangeable)
        return Batch(
            x=jnp.where(testing, renumbered, sites),
            wanted=jnp.where(testing, np.arange(SLOTS) < len(layouts.objects), worth_trying),
            context=Pending(state=state, incumbent=known.incumbent, origin=origin, nudged=nudged),
        )

    def tell(self, task: Task, state: State, batch: Batch, points: Points, known: Knowledge) -> tuple[State, Array]:
        state, incumbent, origin, nudged = batch.context
        search, testing = state.search, state.search.done == 0
        tested = moves.likeliest_layout(incumbent, points)
        layout, interchangeable = select(testing, tested, (search.layout, search.interchangeable))
        leader = best_of(points.only(~nudged | clearly_better(points, state.chain.base, ROUGH)))
        gains = ~testing & interchangeable & clearly_better(leader, origin, ROUGH)
        search = Search(
            key=search.key,
            done=search.done + 1,
            batches=jnp.maximum(search.batches, gains * (search.done + FURTHER)),
            layout=layout,
            interchangeable=interchangeable,
            site=select(~testing & better(leader, search.site), leader, search.site),
        )
        return state._replace(search=search), search.done >= search.batches

    def refine_from(self, task: Task, state: State, drawn: LocalStart) -> LocalStart:
        """The best site, or the base shaken if the search tried none."""
        search = state.search
        reach = SHAKES[0] * (SHAKES[1] / SHAKES[0]) ** _kind_and_distance(search.key)[1]
        layout = take(moves.layouts(task.n), search.layout)
        shaken = moves.shaken(random.split(search.key, 3)[1], state.chain.base.x, layout, reach)
        return drawn._replace(x=jnp.where(jnp.isfinite(search.site.f), search.site.x, shaken), to_beat=state.threshold)

    def judge(self, evidence: Evidence) -> Verdict:
        """The threshold is not the incumbent, and to pass it needs few digits."""
        return Verdict(
            hopeless=evidence.outdone | basin_hopping.is_level(evidence.progress) | evidence.overdue,
            leads=clearly_better(evidence.incumbent, evidence.earlier, LEAST_IMPROVEMENT),
        )

    def after_local(self, state: State, start: LocalStart, outcome: Progress) -> State:
        return state._replace(chain=basin_hopping.accept_or_reject(state.chain, outcome, start.to_beat))

    def findings(self, state: State, so_far: Findings) -> Findings:
        return so_far._replace(interchangeable=state.search.interchangeable)


def _next_move(task: Task, key: Array, state: State, incumbent: Points) -> State:
    threshold_key, move_key = random.split(key)
    chain, threshold = basin_hopping.next_threshold(state.chain, incumbent, random.uniform(threshold_key))
    kind, distance = _kind_and_distance(move_key)
    most_batches = min(SITES_A_VARIABLE * task.n, MOST_SITES) / SLOTS
    batches = 1 + jnp.where(kind < SHAKING, 0, jnp.round(most_batches**distance)).astype(np.int32)
    return State(chain=chain, threshold=threshold, search=_new_search(move_key, batches, chain.base.only(False)))


def _new_search(key: Array, batches: Array, nothing: Points) -> Search:
    zero = jnp.int32(0)
    return Search(key=key, done=zero, batches=batches, layout=zero, interchangeable=jnp.array(False), site=nothing)


def _kind_and_distance(key: Array) -> Array:
    return random.uniform(random.split(key, 3)[0], (2,))
