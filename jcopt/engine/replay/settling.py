"""Advances a run on a black box step by step, and keeps it as it was before the step that asked for new points.

So only that one step is run again when the values have come. See `modelling.replay_log`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jcopt.core.algorithm import Phase
from jcopt.core.budget import Ledger, stop
from jcopt.engine.loop import Run
from jcopt.engine.run_form import bare
from jcopt.xla import loops


def settle(
    phase: Phase, is_needed: Callable[[Run], Array], run: Run, ledger: Ledger, pause: Array
) -> tuple[Run, Ledger]:
    """The run after its last whole step, with a `bare` ledger; and the whole `ledger` as far as the values went.

    Rows that an unfinished step has added to the history stay, since it will write the same again.
    """

    def going(carry: tuple[Run, Ledger]) -> Array:
        settled, latest = carry
        return ~latest.waits & settled.ledger._replace(pause=pause).running & is_needed(settled)

    def step(carry: tuple[Run, Ledger]) -> tuple[Run, Ledger]:
        settled, latest = carry
        ledger = settled.ledger._replace(request=latest.request, history=latest.history, pause=settled.ledger.clock + 1)
        state, latest = phase.loop(settled.state, ledger)
        return lax.cond(latest.waits, lambda: settled, lambda: Run(state, bare(latest))), latest

    settled, latest = loops.while_loop(going, step, (run, ledger))
    return settled, _settled_at(settled.ledger.clock, latest)


def settle_start(run: Run) -> tuple[Run, Ledger]:
    """The same for a run that has just started. If that took values which are missing, nothing is settled."""
    state, ledger = run
    return Run(state, bare(ledger)), _settled_at(jnp.where(ledger.waits, -1, ledger.clock), ledger)


def _settled_at(clock: Array, ledger: Ledger) -> Ledger:
    return stop(ledger._replace(request=ledger.request._replace(settled=clock)), ledger.waits)
