"""Under noise the incumbent is an estimate. A cycle's point takes its place only by winning a race of fresh draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import Ledger
from jcopt.core.feasibility import better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.xla import loops
from jcopt.xla.control import select, take

LEAST_DRAWS = 2
LEAST_LEAD, LEAD_A_DECADE = 2, 0.7  # of wins over losses; it grows with the logarithm of the run's length
MOST_ROUNDS = 3  # times the lead
CLEAR_GAIN, EXCUSED = 4, 2  # standard errors
REPORTS = 12  # by a long search, while the run's length grows by the factor e


class Sample(NamedTuple):
    """Sums over the evaluations of one point. They are taken about the first, so that equal values stay exact."""

    first: Array
    total: Array
    squares: Array
    count: Array  # type: ignore[assignment]

    @staticmethod
    def none(like: Array) -> "Sample":
        zeros = jnp.zeros_like(like)
        return Sample(first=zeros, total=zeros, squares=zeros, count=zeros[0])

    def add(self, points: Points) -> "Sample":
        """One point or a stack, of which those that failed are left out."""
        points = stacked(points)
        valid = jnp.isfinite(points.f)
        first = jnp.where(self.count > 0, self.first, take(points.values, lax.argmax(valid, 0, np.int32)))
        changes = jnp.where(valid[:, None], points.values - first[None], 0)
        return Sample(
            first=first,
            total=self.total + changes.sum(axis=0),
            squares=self.squares + (changes**2).sum(axis=0),
            count=self.count + valid.astype(first.dtype).sum(),
        )

    @property
    def mean(self) -> Array:
        return self.first + self.total / self.count

    @property
    def scatter(self) -> Array:
        """The sums of squares about the mean."""
        return jnp.maximum(self.squares - self.total**2 / jnp.maximum(self.count, 1), 0)

    @property
    def standard_error(self) -> Array:
        """Of f."""
        return jnp.sqrt(self.scatter[0] / (self.count * (self.count - 1)))


def stacked(points: Points) -> Points:
    return points if points.f.ndim else jax.tree.map(lambda leaf: leaf[None], points)


class Outcome(NamedTuple):
    upset: Array  # whether the challenger has won
    x: Array  # of the winner
    winner: Sample
    loser: Sample


Standings = tuple[Sample, Sample, Array, Array, Ledger]  # the challenger's draws, the incumbent's, the lead, the rounds


def race(
    task: Task, ledger: Ledger, challenger: Points, succeeds: Array, deviations: Array | None
) -> tuple[Outcome, Ledger]:
    """A sequential sign test on pairs of draws, which outliers do not mislead.

    A challenger that `succeeds` the incumbent in one search needs no race: the search has seen more than a race would.
    The constraints' standard `deviations` excuse a draw that passes a limit, but not the winner's mean.
    """
    x, pairs = jnp.stack([challenger.x, ledger.best.x]), max(1, task.traits.workers // 2)
    needed = LEAST_LEAD + LEAD_A_DECADE * jnp.log10((1 + ledger.evaluations).astype(x.dtype))
    is_challenger = np.arange(2 * pairs) % 2 == 0

    def excused(points: Points, count: Array | int = 1) -> Points:
        if deviations is None:
            return points
        violations = task.violations(points)
        doubts = jnp.broadcast_to(EXCUSED * deviations / count**0.5, violations.shape)
        is_excused = jnp.isfinite(points.f) & (violations <= doubts).all(axis=-1)
        return points._replace(violation=jnp.where(is_excused, 0, points.violation))

    def undecided(carry: Standings) -> Array:
        own, _, lead, rounds, ledger = carry
        mean = task.score(x[0], own.mean)
        is_doubtful = (mean.violation > ledger.best.violation) & (excused(mean, own.count).violation == 0)
        is_open = jnp.where(succeeds | (lead >= needed), is_doubtful, lead > -needed / 3)
        goes_on = (rounds < LEAST_DRAWS) | (is_open & (rounds < MOST_ROUNDS * needed))
        return goes_on & (ledger.remaining > 0) & jnp.isfinite(challenger.f)

    def one_round(carry: Standings) -> Standings:
        own, other, lead, rounds, ledger = carry
        races = ~succeeds & (lead < needed)
        points, ledger = task.evaluate(ledger, jnp.tile(x, (pairs, 1)), races | is_challenger)
        new, old = (excused(jax.tree.map(lambda leaf, side=side: leaf[side::2], points)) for side in (0, 1))
        lead += (better(new, old).astype(x.dtype) - better(old, new).astype(x.dtype)).sum()
        return own.add(new), other.add(old), lead, rounds + pairs, ledger

    none, zero = Sample.none(challenger.values), jnp.zeros((), x.dtype)
    own, other, lead, _, ledger = loops.while_loop(undecided, one_round, (none, none, zero, zero, ledger))
    no_further_out = task.score(x[0], own.mean).violation <= ledger.best.violation
    wins = (succeeds | (lead >= needed)) & (own.count >= LEAST_DRAWS) & no_further_out
    return Outcome(wins, *select(wins, (x[0], own, other), (x[1], other, own))), ledger


def with_estimate(
    task: Task, ledger: Ledger, x: Array, draws: Sample, may_hit: Array | bool, may_gain: Array | bool = False
) -> Ledger:
    """The ledger with `x` as its best point. It `may_hit` the target, and `may_gain`, which prolongs the run."""
    estimate, error, old = task.score(x, draws.mean), draws.standard_error, ledger.best
    clear = (estimate.violation < old.violation / 2) | (estimate.f + CLEAR_GAIN * (error + ledger.error) < old.f)
    # An estimate whose error is not known reaches no target.
    return task.recommend(ledger, estimate, jnp.where(may_hit, error, jnp.nan), may_gain & clear)._replace(error=error)


def next_report(task: Task, due: Array, evaluations: Array) -> tuple[Array, Array]:
    """Whether a long search should hand in its point now, and when it next should. Without noise it need not.

    The last time leaves just enough of the budget to confirm the point, so that the search's end is not wasted.
    """
    reports = (evaluations >= due) & task.traits.noisy
    following = evaluations + jnp.maximum(2 * task.n + 6, evaluations // REPORTS)
    last = task.budget - (1 + LEAST_DRAWS) * task.traits.workers  # the loop evaluates it once, before the race
    following = jnp.where(evaluations < last, jnp.minimum(following, last), following)
    return reports, jnp.where(reports, following, due)
