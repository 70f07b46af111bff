"""The mixed-integer part of `Hybrid`: leaps to the optimum, on the grid, of a local model of the problem.

Solving the model costs no evaluation, and it is exact for linear constraints, so a leap keeps sums and changes a binary
together with what it switches. Leaps form chains, each from the best point that its chain has found.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.cuts import Cuts, no_cuts, with_tangents, with_visit
from jcopt.algorithms.hybrid.grid_model import best_in_model
from jcopt.algorithms.hybrid.regions import origin, outward
from jcopt.core.budget import Ledger
from jcopt.core.feasibility import better, clearly_better
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.choice import MOST_SQP_ENTRIES, MOST_SQP_VARIABLES
from jcopt.local.linear import positive_or
from jcopt.local.survey import Survey, sizes, survey
from jcopt.primitives import random
from jcopt.xla.control import select

TANGENTS, VISITS = 40, 24
PATIENCE = 10  # leaps without a gain, after which a chain has run dry
GAIN, INFEASIBLE_GAIN = 1e-6, 0.3
WANDERING = 0.5


class Chain(NamedTuple):
    base: Survey
    landed: Points  # where the last leap ended, once refined
    record: Points  # the run's best point when that leap began
    tangents: Cuts
    visits: Cuts
    multipliers: Array
    failures: Array
    anew: Array  # whether the landing starts a chain, however poor it is


def has_leaps(task: Task) -> bool:
    return task._has_steps and task.n <= MOST_SQP_VARIABLES and task.n * len(task.floor) <= MOST_SQP_ENTRIES


def no_chain(nothing: Points) -> Chain:
    zeros = jnp.zeros((len(nothing.x), len(nothing.values)), nothing.x.dtype)
    cuts = no_cuts(TANGENTS, nothing.x), no_cuts(VISITS, nothing.x)
    return Chain(Survey(nothing, zeros, zeros), nothing, nothing, *cuts, zeros[0, 1:], jnp.int32(0), jnp.array(True))


def leap(task: Task, key: Array, chain: Chain, ledger: Ledger) -> tuple[Array, Chain, Ledger]:
    """Learns from the last landing, and chooses the next."""
    ending_key, model_key, sample_key = random.split(key, 3)
    record, (ending, nearness, whim) = ledger.best, random.uniform(ending_key, (3,))
    # A dry chain goes back to the record, walks on from where it landed, or gives way to a new one, all as often.
    dry = chain.failures >= PATIENCE
    # The survey's own points keep shaving an infeasible record, which is no reason to go back to it.
    gain = jnp.where(record.violation > 0, INFEASIBLE_GAIN, GAIN)
    overtaken = ~chain.anew & clearly_better(record, chain.record, gain) & better(record, chain.landed)
    returns = (dry & (ending < 0.33)) | overtaken
    seen, ledger = survey(task, ledger, select(returns, record, chain.landed))
    moves = chain.anew | returns | dry | clearly_better(seen.point, chain.base.point, GAIN)
    # The summed violation is a poor guide, so an infeasible base often gives way to a landing that looks worse.
    wanders = (chain.base.point.violation > 0) & jnp.isfinite(seen.point.f) & (whim < WANDERING)
    base, left = select(moves | wanders, (seen, chain.base), (chain.base, seen))
    tangents = with_tangents(chain.tangents, task, left, base).cleared(chain.anew)
    visits, failures = with_visit(chain.visits, task, seen.point.x), jnp.where(moves, 0, chain.failures + 1)
    x, multipliers = best_in_model(task, model_key, base, tangents, visits, chain.multipliers, failures)
    anew = (dry & (ending > 0.67)) | ~jnp.isfinite(base.point.f)
    chain = Chain(base, chain.landed, record, tangents, visits, multipliers, failures, anew)
    return jnp.where(anew, _fresh_start(task, sample_key, nearness), x), chain, ledger


def _fresh_start(task: Task, key: Array, nearness: Array) -> Array:
    """Half are near the origin, since far out in a huge box a difference of one step is lost in rounding."""
    region, centre = outward(task, nearness), origin(task)
    anywhere = region.sample(key, 1)[0]
    offset = (anywhere - region.lower) / positive_or(region.extent, 1) * sizes(task, jnp.zeros_like(centre))
    return jnp.where(nearness < 0.5, anywhere, centre + offset * (2 * nearness - 1) ** 2)
