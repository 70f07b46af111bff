"""Counting evaluations and keeping the best point: every evaluation of every algorithm passes through here."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jcopt.core.feasibility import best_of, better, clearly_better, gains_by_rounding
from jcopt.core.points import Points, row_length
from jcopt.modelling.model import Model
from jcopt.xla import arrays, loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import put, select, take

NEVER = np.int32(np.iinfo(np.int32).max)
LEAST_IMPROVEMENT = 1e-7  # relative; anything smaller does not keep a run without a budget alive


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Allowance:
    """What is known of the budget while tracing."""

    scarce: bool = False  # it may well run out before a first refinement has converged


class Rules(NamedTuple):
    """When a run stops and what it records. Algorithms do not see these, except for the budget."""

    budget: arrays.Array
    patience: arrays.Array  # a run stops after so many evaluations with no gain, or as many as it had taken, if more
    target: arrays.Array
    stop_at_target: arrays.Array
    history_counts: arrays.Array  # the counts at which the history has a row
    allowance: Allowance = Allowance()


class Ledger(NamedTuple):
    """The account of one run. An algorithm passes it through `Task.evaluate`, and may read `evaluations` and `best`."""

    evaluations: Array
    limit: Array  # the count at which the run ends, as things stand
    pause: Array  # the clock from which a long step should hand control back
    best: Points
    evaluations_to_target: Array
    history: Any  # the best point at each of those counts, `as_row`; or None if there are none
    recorded: Array  # how many of those rows are filled. At any other that has been reached, `best` stood as it stands
    # Only for a black box, whose values come from a replay log:
    repeats: Any = None  # how often the run has asked for a point again, which is not counted
    request: Any = None
    # Only where the algorithm chooses `best` by estimates, with `recommend`: the standard error of its f.
    error: Any = None

    @property
    def clock(self) -> Array:
        """How many points the run has asked for."""
        return self.evaluations if self.repeats is None else self.evaluations + self.repeats

    @property
    def remaining(self) -> Array:
        return self.limit - self.evaluations

    @property
    def waits(self) -> Array:
        """Whether the last values were missing, so that this step will be run again and its outcome does not matter."""
        return jnp.zeros((), bool) if self.request is None else self.request.made

    @property
    def running(self) -> Array:
        """Whether a loop inside a step may go round again."""
        return (self.evaluations < self.limit) & (self.clock < self.pause)


def open_ledger(rules: Rules, x: Array, n_values: int) -> Ledger:
    infinity = jnp.full((), jnp.inf, x.dtype)
    nothing = Points(x=x, f=infinity, violation=infinity, values=jnp.full(n_values, jnp.nan, x.dtype))
    rows = len(rules.history_counts)
    zero = jnp.int32(0)
    return Ledger(
        evaluations=zero,
        limit=jnp.minimum(rules.budget, rules.patience),
        pause=zero + NEVER,
        best=nothing,
        evaluations_to_target=zero - 1,
        history=jnp.zeros((rows, row_length(len(x), n_values)), x.dtype) if rows else None,
        recorded=zero,
    )


def stop(ledger: Ledger, condition: Array) -> Ledger:
    return ledger._replace(limit=jnp.where(condition, ledger.evaluations, ledger.limit))


def persevere(ledger: Ledger, rules: Rules, times: int, condition: Array | bool) -> Ledger:
    """Lets a run that is still going take at least so many `times` its patience, as far as the budget allows."""
    least = jnp.where(rules.patience > rules.budget // times, rules.budget, times * rules.patience)
    extends = condition & (ledger.remaining > 0)
    return ledger._replace(limit=jnp.where(extends, jnp.maximum(ledger.limit, least), ledger.limit))


def number(ledger: Ledger, wanted: Array | None, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The evaluation number that one slot, or each of a row of them, would get, and which are wanted and affordable."""
    if not shape:
        numbers = ledger.evaluations + 1
    elif wanted is None:
        numbers = ledger.evaluations + jnp.arange(1, shape[0] + 1, dtype=np.int32)
    else:
        numbers = ledger.evaluations + jnp.cumsum(wanted, dtype=np.int32)
    return numbers, numbers <= ledger.limit if wanted is None else wanted & (numbers <= ledger.limit)


def derivative_cost(n: int, order: int) -> int:
    """The evaluations that an automatic Jacobian or Hessian stands for, however cheaply it is found."""
    return n if order == 1 else n * (n + 1) // 2


def charge(ledger: Ledger, cost: int) -> tuple[Array, Ledger]:
    """Pays for an automatic derivative, if the run can afford it, and says whether it could."""
    paid = ledger.remaining >= cost
    return paid, ledger._replace(evaluations=ledger.evaluations + jnp.where(paid, np.int32(cost), 0))


def record(ledger: Ledger, model: Model, rules: Rules, points: Points, numbers: Array, counted: Array) -> Ledger:
    """Enters one point or a batch. Slots that are not `counted` must already be scored as the worst."""
    if model.quantities.relaxable is not None:  # a point between the steps is no answer
        points = points.only(~model.is_between_steps(points.x))
    if len(model.floor) and not model.bounded:
        points = points.only(~gains_by_rounding(model.box, points, ledger.best))

    def with_best_of(candidates: Points) -> Points:
        candidate = candidates if numbers.ndim == 0 else best_of(candidates)
        first = ledger.evaluations == 0
        if ledger.request is not None:  # it may have been given a point
            first &= jnp.isinf(ledger.best.violation)
        wins = better(candidate, ledger.best)
        if ledger.error is not None:  # a single draw displaces only a failure
            wins &= jnp.isinf(ledger.best.f)
        return select(wins | first, candidate, ledger.best)

    def best_at(count: Array) -> Points:
        return ledger.best if numbers.size == 1 else with_best_of(points.only(numbers <= count))

    evaluations = ledger.evaluations + counted.sum(dtype=np.int32)
    best = computed_once(with_best_of(points))
    first_hit = jnp.where((points.violation == 0) & (points.f <= rules.target), numbers, NEVER).min()
    gains = clearly_better(best, ledger.best, LEAST_IMPROVEMENT)
    after = _with_best(
        ledger._replace(evaluations=evaluations), rules, best, gains, first_hit if ledger.error is None else NEVER
    )
    return _fill_history(after, rules, best_at)


def recommend(ledger: Ledger, rules: Rules, estimate: Points, error: Array, gains: Array) -> Ledger:
    """Makes an `estimate` the best point. It renews the run's patience if it `gains`."""
    hits = (estimate.violation == 0) & (estimate.f + error <= rules.target)
    first_hit = jnp.where(hits, ledger.evaluations, NEVER)
    return _with_best(ledger._replace(error=error), rules, estimate, gains, first_hit)


def _with_best(ledger: Ledger, rules: Rules, best: Points, gains: Array, first_hit: ArrayLike) -> Ledger:
    evaluations = ledger.evaluations
    reached = (ledger.evaluations_to_target < 0) & (first_hit < NEVER)
    renewed = jnp.minimum(rules.budget, evaluations + jnp.maximum(evaluations, rules.patience))
    return ledger._replace(
        limit=jnp.where(reached & rules.stop_at_target, evaluations, jnp.where(gains, renewed, ledger.limit)),
        best=best,
        evaluations_to_target=jnp.where(reached, first_hit, ledger.evaluations_to_target),
    )


def _fill_history(ledger: Ledger, rules: Rules, best_at: Callable[[Array], Points]) -> Ledger:
    """Fills the rows of the counts before the latest evaluation."""
    if ledger.history is None:
        return ledger

    def is_passed(carry: tuple[Array, Array]) -> Array:
        row, history = carry
        return (row < len(history)) & (take(rules.history_counts, row) < ledger.evaluations)

    def fill(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row, history = carry
        return row + 1, put(history, row, best_at(take(jnp.asarray(rules.history_counts), row)).as_row())

    recorded, history = loops.while_loop(is_passed, fill, (ledger.recorded, ledger.history))
    return ledger._replace(history=history, recorded=recorded)
