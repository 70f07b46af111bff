"""Runs of CMA-ES from the incumbent, each with twice the population of the last."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.cma import strategy
from jcopt.algorithms.cma.parameters import default_size
from jcopt.algorithms.hybrid.estimates import next_report
from jcopt.algorithms.hybrid.local_start import LocalStart
from jcopt.algorithms.hybrid.part import Batch, Entry, Findings, Knowledge, Placement, SearchingPart
from jcopt.algorithms.hybrid.pruning import Evidence, Verdict
from jcopt.algorithms.hybrid.regions import near_origin
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.primitives import random
from jcopt.xla.control import when_masked

MOST_VARIABLES = 200
REFINES_EVERY, REFINEMENTS = 8, 6  # evaluations a variable, at the least; and while the run grows by the factor e
SIGMA = 0.2
NARROW, CONFINED = 0.01, 0.7  # a deviation, as a share of the extent; and a share of the population
WEIGHT_IF_OUTCLASSED = 0.1
BLOCKS_AMONG_BASINS = 3  # where refinement converges, only the choice of basin is left, which takes a larger population


class State(NamedTuple):
    strategy: strategy.Strategy
    runs: Array
    report: Array  # the evaluations at which it next hands in its mean
    refines: Array
    keeps_turn: Array


@dataclasses.dataclass(frozen=True)
class CovarianceAdaptation(SearchingPart):
    share: float

    needs_slopes = False
    placement = Placement.APART

    def applies(self, task: Task) -> bool:
        return task.n <= MOST_VARIABLES and task.traits.may_be_rough

    def weight(self, task: Task, findings: Findings) -> Array:
        return self.share * jnp.where(_is_outclassed(task, findings), WEIGHT_IF_OUTCLASSED, 1)

    def entry(self, task: Task) -> Entry:
        return Entry(usual=130 * task.n, behind_an_opener=5 * task.n)

    def init(self, task: Task, incumbent: Points) -> State:
        idle, zero = _begin(task, incumbent.x, 1)._replace(over=jnp.array(True)), jnp.int32(0)
        return State(strategy=idle, runs=zero, report=zero, refines=zero > 0, keeps_turn=zero > 0)

    def ask(self, task: Task, key: Array, state: State, known: Knowledge) -> Batch:
        sample_key, start_key = random.split(key)

        def restart(old: strategy.Strategy) -> strategy.Strategy:
            anywhere = near_origin(task, known.incumbent.x).sample(start_key, 1)[0]
            x = jnp.where(jnp.isfinite(known.incumbent.violation), known.incumbent.x, anywhere)
            if task.traits.discrete:  # the incumbent's steps would draw every run back to them
                x = jnp.where(state.runs % 2 == 1, anywhere, x)
            first_blocks = jnp.where(known.findings.well_behaved, BLOCKS_AMONG_BASINS, 1)
            return _begin(task, x, jnp.where(state.runs > 0, 2 * old.blocks, first_blocks))

        current = when_masked(state.strategy.over, restart, state.strategy)
        sample = strategy.ask(task, sample_key, current)
        return Batch(x=sample.x, wanted=sample.wanted, context=(current, sample))

    def tell(self, task: Task, state: State, batch: Batch, points: Points, known: Knowledge) -> tuple[State, Array]:
        current, sample = batch.context
        told = strategy.tell(task, current, sample, points, known.incumbent)
        has_slopes = ~jnp.array(known.findings.no_slopes)
        refines = has_slopes & (told.over | (not task.traits.noisy))
        gives_way = _is_outclassed(task, known.findings)
        if task.traits.discrete and not task.traits.noisy:
            mean = task.snap(strategy.centre(task, told))
            told = told._replace(over=told.over | (has_slopes & _has_chosen_steps(task, told, mean, points)))
            gives_way |= has_slopes
        if task.traits.noisy:
            reports, report = next_report(task, state.report, known.evaluations)
        else:  # once the steps, or the constraints that bind, are right, refinement is far quicker
            reports = has_slopes & (known.evaluations >= state.report) & (task.traits.discrete or len(task.floor) > 0)
            wait = jnp.maximum(REFINES_EVERY * task.n, known.evaluations // REFINEMENTS)
            report = jnp.where(reports, known.evaluations + wait, state.report)
        return State(
            strategy=told,
            runs=state.runs + told.over,
            report=report,
            refines=refines,
            keeps_turn=~told.over & ~gives_way,
        ), told.over | reports

    def refine_from(self, task: Task, state: State, drawn: LocalStart) -> LocalStart:
        return drawn._replace(x=strategy.centre(task, state.strategy), refine=state.refines)

    def judge(self, evidence: Evidence) -> Verdict:
        return evidence.verdict_in_any_basin

    def keeps_turn(self, state: State) -> Array:
        return state.keeps_turn


def _is_outclassed(task: Task, findings: Findings) -> Array:
    """Under constraints it converges slowly, so where the SQP can work, that and evolution get most of the budget."""
    return ~jnp.array(findings.no_slopes) & (len(task.floor) > 0 and not task.traits.noisy)


def _has_chosen_steps(task: Task, run: strategy.Strategy, mean: Array, points: Points) -> Array:
    """Whether it has so narrowed that only the continuous variables still change, which is the SQP's work."""
    narrow = (run.distribution.deviations <= NARROW * run.extent) | (task.steps > 0)
    return narrow.all() & (jax.vmap(lambda x: _same_steps(task, x, mean))(points.x).mean() > CONFINED)


def _same_steps(task: Task, a: Array, b: Array) -> Array:
    return ((a == b) | (task.steps == 0)).all()


def _begin(task: Task, x: Array, blocks: Array | int) -> strategy.Strategy:
    block = strategy.block_size(task, default_size(task.n))
    return strategy.begin(task, block, x, near_origin(task, x).extent, SIGMA, blocks)
