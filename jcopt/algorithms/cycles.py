"""The multi-cycled memetic framework of Sun et al., Algorithm 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.algorithm import Algorithm, extras_of
from jcopt.core.budget import Ledger
from jcopt.core.feasibility import best_of, better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.refiner import RUNNING, Refiner, RefinerState
from jcopt.modelling.model import Function
from jcopt.primitives.configuration import configuration
from jcopt.xla import loops
from jcopt.xla.arrays import PyTree
from jcopt.xla.control import select, when_any, zeros_like_result

REACH = 0.05  # the search has already found the basin, and a long first step would leave it


class State(NamedTuple):
    search: PyTree
    champion: Points  # the best point of this cycle's search
    generations: Array
    stagnant: Array
    searching: Array
    local: RefinerState
    cycles: Array


Carry = tuple[State, Ledger]


@configuration
class Cycles:
    """Its arguments are described under `Memetic`."""

    search: Algorithm
    refiner: Refiner
    min_generations: int = 30
    patience: int = 5

    def refiner_for(self, function: Function, n: int, stepped: bool) -> Refiner:
        return self.refiner

    def min_budget(self, n: int) -> int:
        return extras_of(self.search).min_budget(n)

    def init(self, task: Task, key: Array, ledger: Ledger) -> Carry:
        """The state after a cycle, so that the first step starts one."""
        search = zeros_like_result(lambda: self.search.init(task, key, ledger)[0])
        if not isinstance(getattr(search, "population", None), Points):
            raise TypeError(
                f"Memetic's search needs a `population` of Points in its state: {type(self.search).__name__} has none"
            )
        zero = jnp.int32(0)
        return State(
            search=search,
            champion=ledger.best,
            generations=zero,
            stagnant=zero,
            searching=zero > 0,
            local=self.refiner.begin(task, ledger.best),
            cycles=zero,
        ), ledger

    def step(self, task: Task, key: Array, state: State, ledger: Ledger) -> Carry:
        """The rest of a cycle. Each phase is a loop of its own, so that under `vmap` all seeds are in the same one."""

        def evolving(carry: Carry) -> Array:
            return carry[0].searching & ~self._stagnated(carry[0]) & carry[1].running

        def refining(state: State) -> Array:
            return ~state.searching & (state.local.progress.status == RUNNING)

        def hand_over(state: State) -> State:
            return state._replace(searching=jnp.array(False), local=self.refiner.begin(task, state.champion, REACH))

        def refine(carry: Carry) -> Carry:
            local, ledger = self.refiner.improve(task, carry[0].local, carry[1])
            return carry[0]._replace(local=local), ledger

        state, ledger = loops.while_loop(evolving, lambda c: self._generation(task, *c), (state, ledger))  # line 3
        state = when_any(state.searching & self._stagnated(state), hand_over, state)
        state, ledger = loops.while_loop(lambda c: refining(c[0]) & c[1].running, refine, (state, ledger))  # line 4
        over = ~state.searching & ~refining(state) & (ledger.remaining > 0)
        return when_any(over, lambda c: self._new_cycle(task, *c), (state, ledger))

    def info(self, state: State) -> dict[str, Array]:
        return {"cycles": state.cycles}

    def _stagnated(self, state: State) -> Array:
        return (state.generations > self.min_generations) & (state.stagnant >= self.patience)

    def _new_cycle(self, task: Task, state: State, ledger: Ledger) -> Carry:
        search, ledger = self.search.init(task, task.key(ledger), ledger)
        zero = jnp.int32(0)
        return State(
            search=search,
            champion=best_of(search.population),
            generations=zero,
            stagnant=zero,
            searching=jnp.array(True),
            local=state.local,
            cycles=state.cycles + 1,
        ), ledger

    def _generation(self, task: Task, state: State, ledger: Ledger) -> Carry:
        search, ledger = self.search.step(task, task.key(ledger), state.search, ledger)
        leader = best_of(search.population)
        improved = better(leader, state.champion)
        return state._replace(
            search=search,
            champion=select(improved, leader, state.champion),
            generations=state.generations + 1,
            stagnant=jnp.where(improved, 0, state.stagnant + 1),
        ), ledger
