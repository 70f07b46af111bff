"""Advances a run on a black box step by step, and keeps it as it was before the step that asked for new points.

So only that one step is run again when the values have come. See `core.replay_log`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jcopt.core.algorithm import Phase
from jcopt.core.budget import Ledger, stop
from jcopt.engine.loop import Run


def settle(phase: Phase, is_needed: Callable[[Run], Array], run: Run, pause: Array) -> tuple[Run, Ledger]:
    """The run after its last whole step, with no request; and the ledger as far as the values went, with its request.

    `run` holds a request that has been made if its start still waits for values.
    """
    request = run.ledger.request

    def going(carry: tuple[Run, Ledger]) -> Array:
        settled, latest = carry
        return ~latest.waits & settled.ledger._replace(pause=pause).running & is_needed(settled)

    def step(carry: tuple[Run, Ledger]) -> tuple[Run, Ledger]:
        settled, latest = carry
        ledger = settled.ledger._replace(request=latest.request, pause=settled.ledger.clock + 1)
        state, latest = phase.loop(settled.state, ledger)
        return lax.cond(latest.waits, lambda: settled, lambda: Run(state, latest._replace(request=None))), latest

    settled, latest = lax.while_loop(going, step, (Run(run.state, run.ledger._replace(request=None)), run.ledger))
    clock = jnp.where(request.made, -1, settled.ledger.clock)
    return settled, stop(latest._replace(request=latest.request._replace(settled=clock)), latest.waits)
