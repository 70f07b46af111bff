"""Ends a noisy run with two sets of fresh draws at its best point.

The first checks the point, and ranks the run among others. No choice rests on the second, so its mean is unbiased.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid import portfolio
from jcopt.algorithms.hybrid.estimates import LEAST_DRAWS, Sample, with_estimate
from jcopt.algorithms.hybrid.haven import Haven, Lookout
from jcopt.core.algorithm import Phase
from jcopt.core.budget import Ledger, stop
from jcopt.core.task import Task
from jcopt.result import RANKING_COST
from jcopt.xla import loops
from jcopt.xla.compiling.optimisation import Optimisation
from jcopt.xla.control import select

LEAST_BATCH, MOST_DRAWS = 4, 100
LONGEST_CHECK = 2  # times the final draws, under noisy constraints; it is usually half of them
LEAST_SEARCH, RUN_PER_CHECK = 6, 5  # a check has a fifth of what is left after so many evaluations a variable
ROUNDS = 3  # of the longest check; after each the point may move


class Closing(NamedTuple):
    begun: Array
    x: Array
    sample: Sample
    round_end: Array  # the evaluations at which a round of the check ends,
    check_end: Array  # and the check
    ranking_cost: Array  # f as the check has estimated it; NaN until that is over


class State(NamedTuple):
    search: portfolio.State
    closing: Closing

    @property
    def info(self) -> dict[str, Array]:
        return {RANKING_COST: self.closing.ranking_cost}


Carry = tuple[State, Ledger]


class Replication:
    """It stands in for the portfolio that `searcher` makes, and keeps the draws back from that one's budget."""

    def __init__(self, task: Task, searcher: Callable[[Task, Lookout | None], portfolio.Portfolio]) -> None:
        root = jnp.sqrt(task.patience.astype(np.float32)).astype(np.int32)
        self._task, self._final = task, jnp.minimum(jnp.clip(root, LEAST_DRAWS, MOST_DRAWS), task.patience - 1)
        spare = jnp.maximum(task.patience - LEAST_SEARCH * (task.n + 1), 0) // RUN_PER_CHECK
        longest = jnp.minimum(LONGEST_CHECK * self._final, spare)
        self._check = jnp.minimum(self._final // 2, spare)
        self._round = jnp.maximum(longest // ROUNDS, max(LEAST_DRAWS, task.traits.workers))
        reserve = longest - self._check
        self._lookout = Lookout(task, self._final, reserve) if len(task.floor) else None
        self._search = searcher(task.reserving(self._check + self._final), self._lookout)

    def init(self, key: Array, ledger: Ledger) -> Carry:
        unknown, limit = jnp.full_like(ledger.best.f, jnp.nan), ledger.limit - self._check - self._final
        search, ledger = self._search.init(key, ledger._replace(limit=limit, error=unknown))
        idle = self._closing(search, ledger, ledger.evaluations)._replace(begun=jnp.array(False))
        return self._close_if_over(State(search, idle), ledger)

    def step(self, state: State, ledger: Ledger) -> Carry:
        return self._replicate(*self._searching(self._search.step, state, ledger))

    def phases(self) -> list[Phase]:
        searches = [each._replace(loop=functools.partial(self._searching, each.loop)) for each in self._search.phases()]
        return [*searches, Phase(self._replicate, optimisation=Optimisation.LIGHT)]

    def phase_of(self, state: State) -> Array:
        return jnp.where(state.closing.begun, len(self._search.phases()), self._search.phase_of(state.search))

    def _searching(self, loop: Callable[..., portfolio.Carry], state: State, ledger: Ledger) -> Carry:
        search, spent = loop(state.search, stop(ledger, state.closing.begun))
        spent = spent._replace(limit=jnp.where(state.closing.begun, ledger.limit, spent.limit))
        return self._close_if_over(state._replace(search=search), spent)

    def _close_if_over(self, state: State, ledger: Ledger) -> Carry:
        closes = ~state.closing.begun & (ledger.remaining <= 0) & ~ledger.waits
        check = self._check if state.search.haven is None else self._check + state.search.haven.reserve
        limit = ledger.evaluations + jnp.minimum(check + self._final, self._task.budget - ledger.evaluations)
        closing = select(closes, self._closing(state.search, ledger, limit - self._final), state.closing)
        return State(state.search, closing), ledger._replace(limit=jnp.where(closes, limit, ledger.limit))

    def _closing(self, search: portfolio.State, ledger: Ledger, check_end: Array) -> Closing:
        assert search.standing is not None
        return Closing(
            begun=jnp.array(True),
            x=ledger.best.x,
            sample=search.standing,
            round_end=self._round_end(ledger, check_end),
            check_end=check_end,
            ranking_cost=jnp.full_like(ledger.best.f, jnp.nan),
        )

    def _round_end(self, ledger: Ledger, check_end: Array) -> Array:
        """The last round takes what would be too little for another."""
        is_last = (check_end - ledger.evaluations < 2 * self._round) | (self._lookout is None)
        return jnp.where(is_last, check_end, ledger.evaluations + self._round)

    def _replicate(self, state: State, ledger: Ledger) -> Carry:
        task, slots = self._task, jnp.arange(max(LEAST_BATCH, self._task.traits.workers), dtype=np.int32)

        def one_batch(carry: tuple[Closing, Ledger]) -> tuple[Closing, Ledger]:
            closing, ledger = carry
            is_due = jnp.isnan(closing.ranking_cost) & (ledger.evaluations >= closing.round_end)
            closing, ledger = select(is_due, self._after_round(state.search.haven, closing, ledger), carry)
            left = jnp.where(jnp.isnan(closing.ranking_cost), closing.round_end, ledger.limit) - ledger.evaluations
            points, ledger = task.evaluate(ledger, jnp.tile(closing.x, (len(slots), 1)), slots < left)
            closing = closing._replace(sample=closing.sample.add(points))
            final = self._estimated(ledger, closing.x, closing.sample, may_hit=True)
            return closing, select((ledger.remaining <= 0) & ~ledger.waits, final, ledger)

        closing, ledger = loops.while_loop(lambda c: c[0].begun & c[1].running, one_batch, (state.closing, ledger))
        return State(state.search, closing), ledger

    def _after_round(self, haven: Haven | None, closing: Closing, ledger: Ledger) -> tuple[Closing, Ledger]:
        """After the last round of the check, the final draws start from none."""
        x, sample, left = closing.x, closing.sample, jnp.maximum(closing.check_end - ledger.evaluations, 0)
        ledger = self._estimated(ledger, x, sample)
        if self._lookout and haven:
            x, sample = self._lookout.retreat(haven, x, sample, left)
            ledger = self._estimated(ledger, x, sample)
        return closing._replace(
            x=x,
            sample=select(left > 0, sample, Sample.none(sample.first)),
            round_end=self._round_end(ledger, closing.check_end),
            ranking_cost=jnp.where(left > 0, jnp.nan, ledger.best.f),
        ), ledger

    def _estimated(self, ledger: Ledger, x: Array, sample: Sample, may_hit: Array | bool = False) -> Ledger:
        estimated = with_estimate(self._task, ledger, self._task.snap(x), sample, may_hit)
        return select(sample.count > 0, estimated, ledger)
