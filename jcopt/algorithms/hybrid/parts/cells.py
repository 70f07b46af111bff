"""A best-first search of cells, each of which is one choice of all the stepped variables.

A cell is worth what its refinement reaches, which the values at a point's neighbours do not show where the continuous
variables must move along. The search remembers every refined cell, and goes on to a new one near the best of them.
It spares the other parts from refining one again, and finds the last digits of a best cell that has lasted.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.algorithms.hybrid.local_start import LocalStart, movable_steps
from jcopt.algorithms.hybrid.part import Batch, Entry, Findings, Knowledge, Placement, SearchingPart
from jcopt.algorithms.hybrid.pruning import Evidence, Verdict
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.elimination import inverse
from jcopt.local.linear import matmul, matvec, positive_or
from jcopt.local.refiner import Progress
from jcopt.primitives import random
from jcopt.primitives.ordering import order
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, select, take

MOST_VARIABLES = 20
WEIGHT = 3  # as a multiple of that of hops
SLOTS, MODELLED, CANDIDATES = 256, 40, 48  # cells
PARENT_RANK, DIFFERENCE_RANK = 2, 4  # the mean ranks of the cells that a candidate is made from
DIFFERENCE_SHARE, PAIR_SHARE, MODEL_SHARE = 0.4, 0.4, 0.7  # of the candidates; of the others; and of the turns
LEAST_UNIT = 3  # steps
SAME_BASIN = 0.05  # of a start's scale
PATIENCE = 2  # iterations for each continuous variable and two more, while a refinement trails
POLISH_AFTER = 4  # turns in which the incumbent has not changed
SLOPE_VARIANCE, ERROR, REMAINDER = 30, 1e-4, 3e-5  # in units of the variance of a second derivative


class Cells(NamedTuple):
    x: Array  # (SLOTS, n): the best point of each
    f: Array  # inf for an empty slot
    steps: Array
    target: Array
    has_target: Array
    incumbent: Array  # its f at the last turn
    age: Array  # the turns for which that has stood
    polished: Array  # the least f that has been refined to the end

    def holds(self, x: Array) -> Array:
        """Which slots have the cell of `x`."""
        same = (jnp.abs(self.x - x[None]) < self.steps[None] / 2) | (self.steps[None] == 0)
        return same.all(axis=1) & jnp.isfinite(self.f)

    def with_point(self, point: Points) -> "Cells":
        """It takes the slot of its cell, or else of the worst, if it is better than what is there."""
        held = self.holds(point.x)
        row = lax.argmax(jnp.where(held | ~held.any(), self.f, -jnp.inf), 0, np.int32)
        old = take((self.x, self.f), row)
        x, f = put((self.x, self.f), row, select(point.f < old[1], (point.x, point.f), old))
        return self._replace(x=x, f=f)


@dataclasses.dataclass(frozen=True)
class CellSearch(SearchingPart):
    hops: float

    hears_every_refinement = True
    placement = Placement.INLINE

    def applies(self, task: Task) -> bool:
        """Constraints lead MISQP steps far better than such a search, and compiled functions need no such thrift."""
        traits = task.traits
        is_plain, is_dear = len(task.floor) == 0 and not traits.noisy, traits.calls_python and traits.may_be_rough
        return traits.discrete and is_plain and is_dear and task.n <= MOST_VARIABLES

    def weight(self, task: Task, findings: Findings) -> float:
        return self.hops * WEIGHT

    def entry(self, task: Task) -> Entry:
        return Entry(usual=2 * task.n, behind_an_opener=2 * task.n)

    def init(self, task: Task, incumbent: Points) -> Cells:
        x, f = jnp.zeros((SLOTS, task.n), incumbent.x.dtype), jnp.full(SLOTS, jnp.inf, incumbent.f.dtype)
        return Cells(
            x=x,
            f=f,
            steps=task.steps,
            target=incumbent.x,
            has_target=jnp.array(False),
            incumbent=f[0],
            age=jnp.int32(0),
            polished=f[0],
        )

    def ask(self, task: Task, key: Array, state: Cells, known: Knowledge) -> Batch:
        """Nothing, since the refinement evaluates its own start."""
        return Batch(x=state.target[None], wanted=jnp.zeros(1, bool), context=key)

    def tell(self, task: Task, state: Cells, batch: Batch, points: Points, known: Knowledge) -> tuple[Cells, Array]:
        candidate_key, coin_key = random.split(batch.context)
        cells = state.with_point(known.incumbent)
        best_x, best_f = computed_once(take((cells.x, cells.f), order(cells.f, count=MODELLED)))
        candidates = computed_once(_candidates(task, candidate_key, best_x, jnp.isfinite(best_f).sum(dtype=np.int32)))
        is_new = ~jax.vmap(cells.holds)(candidates).any(axis=1)
        foreseen = _foreseen(task, best_x, best_f, candidates)
        scores = jnp.where((random.uniform(coin_key) < MODEL_SHARE) & jnp.isfinite(foreseen), foreseen, 0)
        chosen = lax.argmin(jnp.where(is_new, scores, jnp.inf), 0, np.int32)
        best = known.incumbent
        age = jnp.where(best.f < state.incumbent, 0, state.age + 1)
        polishes = (age == POLISH_AFTER) & (best.f < state.polished)
        target = jnp.where(polishes, best.x, take(candidates, chosen))
        return cells._replace(target=target, has_target=polishes | is_new.any(), incumbent=best.f, age=age), jnp.array(
            True
        )

    def refine_from(self, task: Task, state: Cells, drawn: LocalStart) -> LocalStart:
        """Where every cell nearby is known, it starts anywhere."""
        return drawn._replace(x=jnp.where(state.has_target, state.target, drawn.x))

    def after_local(self, state: Cells, start: LocalStart, outcome: Progress) -> Cells:
        point = outcome.point.only(start.refine)
        polishes = (start.x == start.to_beat.x).all()
        return state.with_point(point)._replace(
            polished=jnp.minimum(state.polished, jnp.where(polishes, point.f, jnp.inf))
        )

    def vets(self, state: Cells, start: LocalStart) -> Array:
        near = (jnp.abs(state.x - start.x[None]) <= SAME_BASIN * start.scale[None]) | (state.steps[None] > 0)
        return start.is_relaxed | ~(state.holds(start.x) & near.all(axis=1)).any()

    def judge(self, evidence: Evidence) -> Verdict:
        hopeless, leads = evidence.verdict_in_any_basin
        return Verdict(
            hopeless | (evidence.progress.iterations > PATIENCE * (2 + evidence.task.continuous.sum())), leads
        )


def _candidates(task: Task, key: Array, ranked: Array, count: Array) -> Array:
    """Good cells, moved in one or two variables, or by the difference of two others, which follows a valley."""
    rank_key, kind_key, move_key = random.split(key, 3)
    means = np.array([[PARENT_RANK], [DIFFERENCE_RANK], [DIFFERENCE_RANK]], ranked.dtype)
    ranks = (-means * jnp.log(1 - random.uniform(rank_key, (3, CANDIDATES)))).astype(np.int32)
    parents, ends, starts = take(ranked, jnp.minimum(ranks, jnp.maximum(count - 1, 0)))
    kinds, pairs, rarities = random.uniform(kind_key, (3, CANDIDATES, 1))
    lots, sides = random.uniform(move_key, (2, CANDIDATES, task.n))
    lots = computed_once(jnp.where(movable_steps(task)[None], lots, -1))
    first = lots == lots.max(axis=1, keepdims=True)
    second = (lots == jnp.where(first, -1, lots).max(axis=1, keepdims=True)) & (pairs < PAIR_SHARE)
    moves = jnp.sign(sides - 0.5) * jnp.where(first, jnp.floor(1 - jnp.log2(1 - rarities)), second) * task.steps[None]
    return task.snap(parents + jnp.where(kinds < DIFFERENCE_SHARE, ends - starts, moves))


def _foreseen(task: Task, ranked: Array, f: Array, candidates: Array) -> Array:
    """By a quadratic in the stepped variables, fitted to the `ranked` cells, and most closely near the best."""
    used, offsets = jnp.isfinite(f), ranked - ranked[:1]
    spread = jnp.where(used[:, None], jnp.abs(offsets), 0).sum(axis=0) / jnp.maximum(used.sum(), 1).astype(f.dtype)
    per_unit = jnp.where(task.steps > 0, 1 / positive_or(jnp.maximum(LEAST_UNIT * task.steps, spread), 1), 0)[None]
    known = computed_once(jnp.where(used[:, None], offsets * per_unit, 0))

    def kernel(points: Array) -> Array:
        products = 1 + matmul(points, known.T)
        return jnp.where(used[None], products**2 + SLOPE_VARIANCE * products, 0)

    errors = ERROR + REMAINDER * (known**2).sum(axis=1) ** 3
    system = jnp.where(used[:, None], kernel(known), 0) + jnp.diag(errors)
    weights = matvec(inverse(system), jnp.where(used, f - f[0], 0))
    return matvec(kernel(computed_once((candidates - ranked[:1]) * per_unit)), weights)
