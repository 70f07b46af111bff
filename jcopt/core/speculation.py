"""Speculative evaluation: working out a sequence of trials before any is counted, to enter them as one batch.

It may compute points that the run never takes. Like masked slots, they are not counted and leave no trace.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core import budget
from jcopt.core.budget import LEAST_IMPROVEMENT, Ledger, Rules
from jcopt.core.feasibility import best_of, clearly_better
from jcopt.core.points import Points, score
from jcopt.modelling.model import Model
from jcopt.xla.barrier import computed_once


class Speculator:
    def __init__(self, model: Model, rules: Rules) -> None:
        self._model, self._rules = model, rules

    def preview(self, x: Array) -> Points:
        """What `Task.evaluate` would return for a stack of points."""
        model, every = self._model, jnp.ones(len(x), bool)
        x = computed_once(model.box.snap(x.astype(model.floor.dtype)))
        return score(model, x, computed_once(model.values(x, every, None)), every)

    def enter(self, ledger: Ledger, trials: Points, wanted: Array, calls: int) -> Ledger:
        """Counts the `wanted` trials as so many `calls` of `Task.evaluate` would, each with an equal share of them."""
        rules = self._rules
        call = np.repeat(np.arange(calls, dtype=np.int32), len(wanted) // calls)
        numbers, counted = budget.number(ledger, wanted, wanted.shape)
        # One at a time, an improvement would have renewed the run's patience, and the target would have ended it.
        renewed = clearly_better(best_of(trials.only(counted)), ledger.best, LEAST_IMPROVEMENT)
        counted |= renewed & wanted & (numbers <= rules.budget)
        hits = counted & (trials.violation == 0) & (trials.f <= rules.target) & rules.stop_at_target
        counted &= call <= jnp.where(hits, call, calls).min()
        return budget.record(ledger, self._model, rules, trials.only(counted), numbers, counted)
