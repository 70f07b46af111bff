"""A run with a reliability: the portfolio finds the basin in which the means are best, and `Approach` does the rest."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.algorithms.hybrid import portfolio
from jcopt.algorithms.hybrid.regions import with_finite_bounds
from jcopt.algorithms.hybrid.reliability import approach
from jcopt.algorithms.hybrid.reliability.approach import UNSHOWN, Approach
from jcopt.algorithms.hybrid.reliability.plan import plan_for
from jcopt.core.algorithm import Phase, Verdict
from jcopt.core.budget import Ledger, stop
from jcopt.core.task import Task
from jcopt.primitives.limits import MAX_MODELLED_CONSTRAINTS, MAX_MODELLED_VARIABLES
from jcopt.result import RANKING_COST, RANKING_ERROR
from jcopt.xla import loops
from jcopt.xla.compiling.optimisation import Optimisation
from jcopt.xla.control import select, when_any


class State(NamedTuple):
    search: portfolio.State
    violation: Array  # of the search's incumbent, by the means
    approaches: Array
    approach: approach.State

    @property
    def info(self) -> dict[str, Array]:
        return {RANKING_COST: self.approach.ranking_cost, RANKING_ERROR: self.approach.ranking_error}

    @property
    def verdict(self) -> Verdict:
        choice, tally = self.approach.choice, self.approach.tally
        multipliers = jnp.where(choice.elastic | ~self.approaches, jnp.nan, choice.multipliers)
        return Verdict(multipliers=multipliers, reliability=tally.share, reliability_error=tally.error)


Carry = tuple[State, Ledger]


class Stages:
    """It stands in for the portfolio that `searcher` makes."""

    def __init__(self, task: Task, searcher: Callable[[Task, None], portfolio.Portfolio]) -> None:
        if task.n > MAX_MODELLED_VARIABLES or len(task.floor) > MAX_MODELLED_CONSTRAINTS:
            raise ValueError(
                f"reliability takes at most {MAX_MODELLED_VARIABLES:,} variables and {MAX_MODELLED_CONSTRAINTS:,} "
                f"constraints, but the problem has {task.n:,} and {len(task.floor):,}"
            )
        self._plan = plan_for(task)
        self._search = searcher(task.ending_at(self._plan.search), None)
        self._approach = Approach(with_finite_bounds(task), self._plan)

    def init(self, key: Array, ledger: Ledger) -> Carry:
        unknown = jnp.full_like(ledger.best.f, jnp.nan)
        search, ledger = self._search.init(key, ledger._replace(limit=self._plan.search, error=unknown))
        state = State(search, ledger.best.violation, jnp.array(False), self._approach.init(ledger.best))
        return state, _unshown(ledger)

    def step(self, state: State, ledger: Ledger) -> Carry:
        return self._approaching(*self._searching(self._search.step, state, ledger))

    def phases(self) -> list[Phase]:
        searches = [each._replace(loop=functools.partial(self._searching, each.loop)) for each in self._search.phases()]
        return [*searches, Phase(self._approaching, optimisation=Optimisation.LIGHT)]

    def phase_of(self, state: State) -> Array:
        return jnp.where(state.approaches, len(self._search.phases()), self._search.phase_of(state.search))

    def _searching(self, loop: Callable[..., portfolio.Carry], state: State, ledger: Ledger) -> Carry:
        """A back end may run it for a run whose search is over, which then stays as it is."""
        violation = jnp.where(jnp.isinf(state.violation), ledger.best.violation, state.violation)
        by_means = ledger._replace(best=ledger.best._replace(violation=violation))
        search, spent = loop(state.search, stop(by_means, state.approaches))
        is_over = (spent.remaining <= 0) & ~spent.waits
        spent = spent._replace(limit=jnp.where(is_over, self._plan.verification, spent.limit))
        searched = State(search, spent.best.violation, is_over, state.approach)
        return searched, select(state.approaches, ledger, _unshown(spent))

    def _approaching(self, state: State, ledger: Ledger) -> Carry:
        def begin(carry: tuple[approach.State, Ledger]) -> tuple[approach.State, Ledger]:
            return self._approach.init(ledger.best), _with_unshown_history(ledger)

        def going(carry: tuple[approach.State, Ledger]) -> Array:
            return state.approaches & carry[1].running

        is_first = state.approaches & (state.approach.survey.round == 0) & (state.approach.survey.passes == 0)
        carry = when_any(is_first, begin, (state.approach, ledger))
        approached, ledger = loops.while_loop(going, lambda carry: self._approach.step(*carry), carry)
        return state._replace(approach=approached), ledger


def _unshown(ledger: Ledger) -> Ledger:
    """A point that suits the means is not yet feasible."""
    return ledger._replace(best=ledger.best._replace(violation=ledger.best.violation + UNSHOWN))


def _with_unshown_history(ledger: Ledger) -> Ledger:
    """The same for the rows that the search has filled. It may be done twice, since a black box repeats its steps."""
    if ledger.history is None:
        return ledger
    is_violation = np.arange(ledger.history.shape[1])[None] == 1
    is_filled = jnp.arange(len(ledger.history), dtype=np.int32)[:, None] < ledger.recorded
    return ledger._replace(history=jnp.where(is_violation & is_filled, ledger.history.clip(UNSHOWN), ledger.history))
