"""Measures the distance over which the functions bend, for variables in which that is far below their scales.

The box and the size of x only suggest a scale. A peak may be narrow and far from zero, and bounds may be generous. Then
differences step over all that matters, and one variable's curvature makes every slope look like nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.differences.steps import FEATURE_SHARE, both_sides, one_at_a_time
from jcopt.local.linear import matvec
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once

RUNG, MOST_RUNGS = 30, 12  # each move is so many times shorter than the last
LEAST_RATIO, MOST_RATIO = 8, 3000  # of the changes at two rungs: it is 30 on a slope, 900 in a bowl, and 1 past a peak
SLOPE_RATIO = 60
NEGLIGIBLE, TELLING = 1e-6, 0.01  # shares of the size of f
LEAST_SPACINGS = 4  # of the floating-point numbers around x, in the shortest move


class Features(NamedTuple):
    scales: Array  # none is longer than the one that was suggested
    doubtful: Array  # whether the point is on a slope or at a pole, or the budget ended a search for a shorter scale


class _Ladder(NamedTuple):
    rung: Array
    changes: Array  # of the Lagrangian, over each variable's last move
    regular: Array  # whether the move before that changed it as a smooth function would
    open: Array  # which variables are still being measured
    features: Features


def measure_features(
    task: Task, ledger: Ledger, point: Points, multipliers: Array, scales: Array, size: Array, wanted: Array
) -> tuple[Features, Ledger]:
    """Shortens a move along each axis until f is a slope or a bowl there, and changes by less than its `size`.

    That takes 2 n evaluations if the `scales` were right. A fit may be of any steepness and have kinks, since its
    residuals show both.
    """
    weights = jnp.concatenate([jnp.ones_like(point.f)[None], multipliers])
    shortest = LEAST_SPACINGS * jnp.finfo(size.dtype).eps * jnp.abs(point.x)
    room, is_fit = jnp.minimum(point.x - task.lower, task.upper - point.x), bool(task.function.combination)
    most = jnp.inf if is_fit else size

    def descend(carry: tuple[_Ladder, Ledger]) -> tuple[_Ladder, Ledger]:
        s, ledger = carry
        shrunk = scales * float(RUNG) ** -s.rung.astype(scales.dtype)
        moves = FEATURE_SHARE * shrunk
        moved = both_sides(point.x, moves, task.lower, task.upper)[0]
        points, ledger = task.evaluate(ledger, one_at_a_time(point.x, moved), s.open)
        changes = jnp.abs(matvec(points.values - point.values[None], weights))
        changes = jnp.where(jnp.isfinite(points.f), changes, jnp.inf)
        shaped = (LEAST_RATIO * changes <= s.changes) & (s.changes <= MOST_RATIO * changes)
        regular = shaped | (s.changes <= NEGLIGIBLE * size)
        # Noise can look regular by luck, so a shorter scale needs two rungs in a row.
        found = s.open & regular & (s.changes < most) & (s.regular | (s.rung == 1))
        flat, last = changes == 0, (moves < RUNG * shortest) | (s.rung == MOST_RUNGS)
        sloping = found & (s.changes < SLOPE_RATIO * changes) & (room > RUNG * moves) & (not is_fit)
        unresolved = s.open & ~found & (last | (moves < RUNG**2 * shortest))
        telling = jnp.isfinite(s.changes) & (s.changes > TELLING * size)
        overflows = s.open & last & (points.values[:, 0] == jnp.inf)
        features = Features(
            scales=jnp.where(found, RUNG * shrunk, s.features.scales),
            doubtful=s.features.doubtful | ((telling & (sloping | unresolved)) | overflows).any(),
        )
        following = _Ladder(s.rung + 1, changes, regular, s.open & ~found & ~flat & ~last, features)
        return computed_once(following), ledger

    def unfinished(carry: tuple[_Ladder, Ledger]) -> Array:
        s, ledger = carry
        return s.open.any() & (ledger.remaining > 0)

    first = _Ladder(
        rung=jnp.int32(0),
        changes=jnp.full_like(scales, jnp.inf),
        regular=jnp.zeros(task.n, bool),
        open=wanted & (scales > 0),
        features=Features(scales=scales, doubtful=jnp.array(False)),
    )
    ladder, ledger = loops.while_loop(unfinished, descend, (first, ledger))
    cut_short = ladder.open.any() & (ladder.rung > 2)
    return ladder.features._replace(doubtful=ladder.features.doubtful | cut_short), ledger
