"""The loop that every run goes through, whether `solve` traces it whole or `minimize` runs it in segments."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.algorithm import Algorithm, Phase, Verdict, extras_of
from jcopt.core.budget import Ledger, Rules, open_ledger, stop
from jcopt.core.feasibility import better
from jcopt.core.task import Task
from jcopt.modelling.model import Model
from jcopt.modelling.replay_log import no_request
from jcopt.xla import loops
from jcopt.xla.arrays import PyTree, SharedArray
from jcopt.xla.control import select


class Run(NamedTuple):
    state: PyTree
    ledger: Ledger


class Report(NamedTuple):
    """What an algorithm tells of a run."""

    info: dict[str, SharedArray]
    verdict: Verdict


def start(
    algorithm: Algorithm, model: Model, rules: Rules, key: Array, x0: Array | None, history: Array | None = None
) -> Run:
    """It may write over the `history` of an earlier run, since only recorded rows are ever read."""
    task = Task(model, rules, key, x0)
    ledger = open_ledger(rules, task.lower, 1 + len(model.floor))
    if history is not None:
        ledger = ledger._replace(history=history)
    if model.replay_log is not None:
        charged = model.replay_log.known.charged
        ledger = with_best_known(task, ledger)._replace(
            evaluations=charged,
            limit=jnp.minimum(rules.budget, charged + rules.patience),
            repeats=jnp.int32(0),
            request=no_request(model.replay_log, task.lower),
        )
    return Run(*algorithm.init(task, task.key(ledger), ledger))


def with_best_known(task: Task, ledger: Ledger) -> Ledger:
    """An estimate does not give way to a single draw."""
    assert task.known is not None
    given = task.score(task.known.x[0], task.known.values[0])
    wins = task.known.eligible[0] & better(given, ledger.best)
    if ledger.error is not None:
        wins &= jnp.isinf(ledger.best.f)
    return ledger._replace(best=select(wins, given, ledger.best))


def advance(algorithm: Algorithm, model: Model, rules: Rules, key: Array, x0: Array | None, run: Run) -> Run:
    """Steps until the run ends."""
    return Run(*steps(algorithm, Task(model, rules, key, x0), *run))


def phases(algorithm: Algorithm, task: Task) -> list[Phase]:
    """Most algorithms are one phase: a loop over their `step`."""
    return extras_of(algorithm).split_step(task) or [Phase(functools.partial(steps, algorithm, task))]


def needed_phase(algorithm: Algorithm, task: Task, run: Run) -> Array:
    return extras_of(algorithm).phase_of(task, run.state)


def steps(algorithm: Algorithm, task: Task, state: PyTree, ledger: Ledger) -> tuple[PyTree, Ledger]:
    """Until the run ends or pauses."""

    def step(run: Run) -> Run:
        state, ledger = algorithm.step(task, task.key(run.ledger), run.state, run.ledger)
        # The key follows the clock, so a step that evaluates nothing could repeat for ever.
        return Run(state, stop(ledger, ledger.clock == run.ledger.clock))

    return loops.while_loop(lambda run: run.ledger.running, step, Run(state, ledger))


def report(algorithm: Algorithm, run: Run) -> Report:
    extras = extras_of(algorithm)
    return Report(extras.info(run.state), extras.verdict(run.state))
