"""The default solver's scheduler, and what it takes to add a part."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcopt import Hybrid, Problem, minimize
from jcopt.algorithms.hybrid import scheduler
from jcopt.algorithms.hybrid.local_start import local_start
from jcopt.algorithms.hybrid.part import Batch, Entry, Part, SearchingPart
from jcopt.core.feasibility import best_of
from jcopt.core.points import Points

WEIGHTS, ENTRIES = np.array([1.0, 0, 1, 2, 6]), np.array([0.0, 200, 280, 240, 3000])


@jax.jit
def next_cycle(schedule, clock, f):
    charged = scheduler.charge(schedule, clock, 1.0)
    return scheduler.next_turn(charged, WEIGHTS, ENTRIES, schedule.incumbent._replace(f=f), jnp.array(False))


def spending(gaining, until=160):
    """The share of each part in cycles of one length, of which only those of `gaining` lower f, `until` some cycle."""
    f, turns = 1.0, []
    incumbent = Points(jnp.zeros(2), jnp.array(f), jnp.array(0.0), jnp.zeros(1))
    schedule = scheduler.first_schedule(jnp.int32(0), ENTRIES, WEIGHTS, incumbent)
    for cycle in range(1, 161):
        turns.append(int(schedule.turn))
        f *= 0.9 if turns[-1] == gaining and cycle <= until else 1
        schedule = next_cycle(schedule, np.int32(2000 * cycle), np.float64(f))
    return np.bincount(turns[40:], minlength=len(WEIGHTS)) / 120


def test_shares_start_as_given_follow_success_and_leave_a_part_that_is_off_alone():
    np.testing.assert_allclose(spending(None), WEIGHTS / 10, atol=0.02)
    leaning = spending(0)
    assert leaning[0] > 0.7 and ((leaning > 0) == (WEIGHTS > 0)).all()


def test_a_part_that_has_stopped_gaining_gives_its_share_back():
    assert spending(0, until=40)[4] > 0.45


@dataclasses.dataclass(frozen=True)
class Opposition(Part):
    """Starts from the incumbent's mirror image in the box."""

    def weight(self, task, findings):
        return 1.0

    def entry(self, task):
        return Entry(usual=20 * task.n, behind_an_opener=20 * task.n)

    def draw(self, task, draws, incumbent):
        return local_start(task.lower + task.upper - incumbent.x, draws.box, incumbent, near=True)


@dataclasses.dataclass(frozen=True)
class Reflections(SearchingPart):
    """Tries the incumbent with each set of signs, and refines the best."""

    weight, entry = Opposition.weight, Opposition.entry

    def init(self, task, incumbent):
        return incumbent.x

    def ask(self, task, key, state, known):
        signs = 1 - 2 * np.array(list(np.ndindex((2,) * task.n)))
        return Batch(signs * known.incumbent.x[None], jnp.ones(len(signs), bool))

    def tell(self, task, state, batch, points, known):
        return best_of(points).x, jnp.array(True)

    def refine_from(self, task, state, drawn):
        return drawn._replace(x=state)


@dataclasses.dataclass(frozen=True)
class Unfit(Opposition):
    def applies(self, task):
        return task.traits.discrete

    def draw(self, task, draws, incumbent):
        raise AssertionError("a part that does not apply is never traced")


@pytest.mark.parametrize("part", [Opposition(), Reflections(), Unfit()], ids=lambda part: type(part).__name__)
def test_a_new_part_wins_a_problem_made_for_it(part):
    class Extended(Hybrid):
        def parts(self):
            return (*super().parts(), part)

    centre = np.array([1.3, -2.1, 0.7, 3.2])

    def needle_opposite_a_bowl(x):
        return ((x - centre) ** 2).sum() - 200 * jnp.exp(-1e4 * ((x + centre) ** 2).sum())

    result = minimize(Problem(needle_opposite_a_bowl, -5, [5] * 4), Extended(), seeds=4, budget=1000)
    assert (result.fun < (1e-6 if isinstance(part, Unfit) else -100)).all()  # the bowl, or the needle
