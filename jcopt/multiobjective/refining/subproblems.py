"""Which subproblem comes next: an end of the front, a raw member, a gap, or a start in the population."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.multiobjective.archive import CONVERGED, SAME, TRIED, Archive
from jcopt.multiobjective.designs import Designs, extent, squared_distances
from jcopt.multiobjective.refining.refinement import Subproblem
from jcopt.primitives import random
from jcopt.primitives.ordering import first
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, select, take

# While the search is open, the shares of the subproblems. The rest refine raw members.
EXPLORING_SHARE, GAP_SHARE = 0.3, 0.3
SCARCE_SHARE = 0.7  # of the explorers, while the members are few and all refined
GAPS_COMPARED = 8
TRIFLE = 1e-4  # of the objectives' scales
NEAR = 0.25  # of the objectives' scales: a subproblem that starts so near the last one's solution keeps its Hessian


class Agenda(NamedTuple):
    archive: Archive
    ends: Array  # of each objective, the least value from which its end has been sought
    factor: Array  # of the last subproblem that converged, or zeros


def _without_superseded(archive: Archive, last: Subproblem, converged: Array) -> Archive:
    """A start that is better than its solution only by a trifle is not on the front, though nothing dominates it."""
    start = last.start.objectives
    supersedes = converged & (last.point.objectives <= start + TRIFLE * last.goal.scales).all()
    gone = supersedes & (archive.designs.objectives == start[None]).all(axis=1)
    return archive._replace(designs=archive.designs.only(~gone | (archive.grades == CONVERGED)))


def with_solution(agenda: Agenda, last: Subproblem, ended: Array) -> Agenda:
    found = ended & last.point.feasible & ~last.goal.counted.all() & last.goal.counted
    converged = ended & last.converged
    return Agenda(
        archive=_without_superseded(agenda.archive, last, converged),
        ends=jnp.minimum(agenda.ends, jnp.where(found, last.point.objectives, jnp.inf)),
        factor=jnp.where(converged, last.factor, agenda.factor),
    )


def assign(
    key: Array, last: Subproblem, agenda: Agenda, explorers: Designs, scales: Array, finishing: Array
) -> tuple[Subproblem, Agenda]:
    """When `finishing`, they walk from raw member to raw member, so that a Hessian serves again."""
    lot_key, row_key, gap_key, explorer_key = random.split(key, 4)
    archive, ends, factor = agenda
    front, m = archive.designs, len(scales)
    kind, coin, pick = random.uniform(lot_key, (3,))
    scaled, raw = computed_once(front.objectives / scales[None]), archive.unrefined

    ideal, _ = extent(front.objectives, archive.members)
    due = (ideal < ends - SAME * scales) & archive.members.any()
    seeks_end = due.any() & (finishing | (coin < 0.5) | jnp.isinf(ends).any())
    # Then feasible points are hard to come by, as under an equality, and new ones are reached from infeasible starts.
    scarce = ~raw.any() & (archive.members.sum() < len(raw) / 2)
    share = jnp.where(scarce, SCARCE_SHARE, jnp.where(finishing, 0, EXPLORING_SHARE))
    explores = ~seeks_end & (~archive.members.any() | (kind < share))
    fills = ~seeks_end & ~explores & (~raw.any() | (~finishing & (kind > 1 - GAP_SHARE)))
    polishes = ~seeks_end & ~explores & ~fills

    objective = jnp.where(seeks_end, first(ideal - ends, among=due), (pick * m).astype(np.int32))
    alone = jnp.arange(m) == objective
    extreme = first(take(scaled.T, objective), among=archive.members)
    distances = squared_distances(scaled, (last.point.objectives / scales)[None])
    nearest = first(jnp.where(finishing, distances, random.uniform(row_key, raw.shape)), among=raw)
    side, middle = _gap(gap_key, scaled, archive.members)
    row = jnp.where(seeks_end, extreme, jnp.where(fills, side, nearest))
    lots = random.uniform(explorer_key, explorers.valid.shape) + (scarce & explorers.feasible)
    explorer = take(explorers, first(lots, among=explorers.valid))
    start = computed_once(select(explores, explorer, take(front, row)))
    anchor = jnp.where(fills, middle * scales, start.objectives)
    counted = alone | ~(seeks_end | (explores & ~scarce & (coin > 0.5)))
    warm = last.converged & (squared_distances(start.objectives / scales, last.point.objectives / scales) < NEAR**2)
    grades = put(archive.grades, row, jnp.where(polishes, TRIED, take(archive.grades, row)))
    agenda = agenda._replace(archive=archive._replace(grades=grades), ends=jnp.where(seeks_end & alone, ideal, ends))
    # Past two objectives the members lie far apart, and another's Hessian can make a start look converged.
    borrowed = factor if m == 2 else jnp.zeros_like(factor)
    factor = jnp.where(explores, 0, jnp.where(warm, last.factor, borrowed))
    return last.replaced(start, anchor, scales, counted, factor), agenda


def _gap(key: Array, scaled: Array, members: Array) -> tuple[Array, Array]:
    """A member, and a point between it and a neighbour. Wide gaps are the likelier."""
    member_key, direction_key, lot_key = random.split(key, 3)
    rows = random.integers(member_key, (GAPS_COMPARED,), jnp.maximum(members.sum(dtype=np.int32), 1))
    directions = random.uniform(direction_key, (GAPS_COMPARED, scaled.shape[1])) - 0.5

    def across(row: Array, direction: Array) -> Array:
        here = take(scaled, row)
        offsets, distances = scaled - here[None], squared_distances(scaled, here[None])
        ahead = members & ((offsets * direction[None]).sum(axis=1) > 0)
        return take(offsets, first(distances, among=ahead)) * ahead.any()

    offsets = loops.map(lambda pair: across(*pair), (rows, directions))
    row, offset = take((rows, offsets), first(-(offsets**2).sum(axis=1)))
    return row, take(scaled, row) + (0.3 + 0.3 * random.uniform(lot_key)) * offset
