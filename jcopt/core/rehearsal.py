"""Working out a sequence of trials before any is counted, so that the ledger enters them as one batch.

A rehearsal may compute points that the run never takes. Like masked slots, they are not counted and leave no trace.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core import budget
from jcopt.core.budget import LEAST_IMPROVEMENT, Ledger
from jcopt.core.feasibility import best_of, clearly_better
from jcopt.core.points import Points
from jcopt.core.task import Task, _score
from jcopt.modelling.formula import Formula
from jcopt.xla.barrier import computed_once


def can_rehearse(task: Task) -> bool:
    """Whether a point too many is cheap and unobservable: a small traced formula, with no callback and no noise."""
    function = task._function
    return isinstance(function, Formula) and function.light and not function.noisy


def preview(task: Task, x: Array) -> Points:
    """What `Task.evaluate` would return for a stack of points."""
    model, every = task._model, jnp.ones(len(x), bool)
    x = computed_once(model.box.snap(x.astype(task.lower.dtype)))
    return _score(model, x, computed_once(model.values(x, every, None)), every)


def enter(task: Task, ledger: Ledger, trials: Points, wanted: Array, turns: int) -> Ledger:
    """Counts the `wanted` trials as so many calls of `Task.evaluate` would, each with an equal share of them."""
    rules, turn = task._rules, np.repeat(np.arange(turns, dtype=np.int32), len(wanted) // turns)
    numbers, counted = budget.number(ledger, wanted, wanted.shape)
    # One at a time, an improvement would have renewed the run's patience, and reaching the target would have ended it.
    renewed = clearly_better(best_of(trials.only(counted)), ledger.best, LEAST_IMPROVEMENT)
    counted |= renewed & wanted & (numbers <= rules.budget)
    hits = counted & (trials.violation == 0) & (trials.f <= rules.target) & rules.stop_at_target
    counted &= turn <= jnp.where(hits, turn, turns).min()
    return budget.record(ledger, rules, trials.only(counted), numbers, counted)
