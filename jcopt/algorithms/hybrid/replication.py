"""Ends a noisy run with fresh draws at its best point. No choice has rested on them, so their mean is unbiased."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid import portfolio
from jcopt.algorithms.hybrid.estimates import Sample, with_estimate
from jcopt.core.algorithm import Phase
from jcopt.core.budget import Ledger, stop
from jcopt.core.task import Task
from jcopt.xla import loops
from jcopt.xla.compiling.optimisation import Optimisation
from jcopt.xla.control import select

LEAST_BATCH, MOST_DRAWS = 4, 100


class State(NamedTuple):
    search: portfolio.State
    closing: Array
    sample: Sample


Carry = tuple[State, Ledger]


class Replication:
    """It stands in for the portfolio that `searcher` makes, and keeps the draws back from that one's budget."""

    def __init__(self, task: Task, searcher: Callable[[Task], portfolio.Portfolio]) -> None:
        draws = jnp.minimum(jnp.sqrt(task.patience.astype(np.float32)), MOST_DRAWS).astype(np.int32)
        self._task, self._draws = task, jnp.where(draws > 1, draws, 0)
        self._search = searcher(task.reserving(self._draws))

    def init(self, key: Array, ledger: Ledger) -> Carry:
        unknown = jnp.full_like(ledger.best.f, jnp.nan)
        search, ledger = self._search.init(key, ledger._replace(limit=ledger.limit - self._draws, error=unknown))
        return self._close_if_over(State(search, jnp.array(False), Sample.none(ledger.best.values)), ledger)

    def step(self, state: State, ledger: Ledger) -> Carry:
        return self._replicate(*self._searching(self._search.step, state, ledger))

    def phases(self) -> list[Phase]:
        searches = [each._replace(loop=functools.partial(self._searching, each.loop)) for each in self._search.phases()]
        return [*searches, Phase(self._replicate, optimisation=Optimisation.LIGHT)]

    def phase_of(self, state: State) -> Array:
        return jnp.where(state.closing, len(self._search.phases()), self._search.phase_of(state.search))

    def _searching(self, loop: Callable[..., portfolio.Carry], state: State, ledger: Ledger) -> Carry:
        search, spent = loop(state.search, stop(ledger, state.closing))
        spent = spent._replace(limit=jnp.where(state.closing, ledger.limit, spent.limit))
        return self._close_if_over(state._replace(search=search), spent)

    def _close_if_over(self, state: State, ledger: Ledger) -> Carry:
        closes = ~state.closing & (ledger.remaining <= 0) & ~ledger.waits
        limit = jnp.where(closes, jnp.minimum(ledger.evaluations + self._draws, self._task.budget), ledger.limit)
        return state._replace(closing=state.closing | closes), ledger._replace(limit=limit)

    def _replicate(self, state: State, ledger: Ledger) -> Carry:
        task = self._task

        def one_batch(carry: tuple[Sample, Ledger]) -> tuple[Sample, Ledger]:
            sample, ledger = carry
            x = ledger.best.x
            points, ledger = task.evaluate(ledger, jnp.tile(x, (max(LEAST_BATCH, task.traits.workers), 1)))
            sample = sample.add(points)
            final = with_estimate(task, ledger, x, sample, may_gain=jnp.array(False))
            return sample, select((ledger.remaining <= 0) & ~ledger.waits, final, ledger)

        sample, ledger = loops.while_loop(lambda c: state.closing & c[1].running, one_batch, (state.sample, ledger))
        return state._replace(sample=sample), ledger
