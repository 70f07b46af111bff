"""How a search for a front is compiled. LLVM's time grows faster than a kernel's length, and this code is long."""

import functools

from jcopt.core.algorithm import SHORT_PIECE, Algorithm, Phase
from jcopt.core.task import Task
from jcopt.engine.loop import steps
from jcopt.xla.compiling.optimisation import Optimisation

HALF_A_STEP = 4000  # equations; refinement is then one kernel, and evolution another
MOST_UNOPTIMISED_SIZE = 200


def phase_of_steps(search: Algorithm, task: Task, size: int) -> Phase:
    """For a front of at most `size` points."""
    # Only for tracing, which a cached search does not need.
    from jcopt.algorithms.hybrid.portfolio import MOST_UNOPTIMISED_ENTRIES, VECTORISED_FROM

    loop = functools.partial(steps, search, task)
    optimisation = Optimisation.FULL if task.n >= VECTORISED_FROM else Optimisation.LIGHT
    if not task.traits.on_host:
        return Phase(loop, optimisation, piece_length=HALF_A_STEP)
    # A black box's Python takes far longer than a small step, but not than thinning a front in three objectives.
    is_small = task.n * (task.n + len(task.floor)) <= MOST_UNOPTIMISED_ENTRIES and size <= MOST_UNOPTIMISED_SIZE
    if is_small and task.function.n_components == 2:
        return Phase(loop, Optimisation.NONE)
    return Phase(loop, optimisation, piece_length=SHORT_PIECE)
