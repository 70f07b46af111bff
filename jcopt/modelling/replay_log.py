"""How a black box's values reach compiled code without a call back into Python.

The host hands over a log with the values of the points that a run has asked for since it last paused. An evaluation
reads its values from there. If some are missing it notes the points, and the run stops. The host evaluates them as it
likes, adds them to the replay log, and runs the same step again.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.xla.arrays import SharedArray
from jcopt.xla.control import put, select, take

MISSING, NEW, REPEATED = 0, 1, 2  # a point that the run has had before is not counted again
ROWS_PER_POINT = 4  # a replay log is this much longer than the largest batch


class Known(NamedTuple):
    """Of the points that were evaluated outside the run, the best and those nearest to it. Empty rows are NaN."""

    x: SharedArray
    values: SharedArray
    components: SharedArray  # only where they are objectives
    eligible: SharedArray  # whether a row is inside the box and on its grid, so that the run may return it
    charged: SharedArray  # how many evaluations the run has spent before it starts


class GivenJacobian(NamedTuple):
    """The last one that a black box gave of itself, so a step may use only one."""

    x: SharedArray  # NaN until there is one
    matrix: SharedArray  # of (f, g, h), with one row a variable


class ReplayLog(NamedTuple):
    known: Known
    values: SharedArray  # (f, g, h)
    components: SharedArray | None  # of f
    marks: SharedArray
    start: SharedArray  # the run's clock at the first row
    jacobian: GivenJacobian | None = None

    @property
    def columns(self) -> tuple[SharedArray, ...]:
        """What it has for each row."""
        return (self.values, self.marks) if self.components is None else (self.values, self.marks, self.components)


class Request(NamedTuple):
    x: SharedArray
    rows: SharedArray  # where on the replay log each point's values belong, or -1. With no row, it is for a Jacobian
    made: SharedArray
    settled: SharedArray  # the clock after the last step that had all its values, or -1


class BatchTooLargeError(Exception):
    """Raised while tracing, with the number of points that a request must be able to hold."""


def no_request(log: ReplayLog, x: Array) -> Request:
    size = len(log.marks) // ROWS_PER_POINT
    return Request(
        x=jnp.zeros((size, len(x)), x.dtype),
        rows=jnp.full(size, -1, np.int32),
        made=jnp.zeros((), bool),
        settled=jnp.int32(-1),
    )


def look_up(log: ReplayLog, clock: Array, wanted: Array, components: bool) -> tuple[Array, Array, Array]:
    """The row, the values and the mark of each of a batch's points. With `components`, those follow the values."""
    rows = clock - log.start + jnp.cumsum(wanted, dtype=np.int32) - 1
    parts = (log.values, log.components) if components and log.components is not None else (log.values,)
    parts, marks = take((parts, log.marks), jnp.clip(rows, 0, len(log.marks) - 1))
    return rows, jnp.hstack(parts), jnp.where(wanted & (rows < len(log.marks)), marks, MISSING)


def ask(request: Request, x: Array, rows: Array, missing: Array) -> Request:
    if len(x) > len(request.x):
        raise BatchTooLargeError(len(x))

    return _noting(request, missing.any(), x, jnp.where(missing, rows, -1))


def ask_for_jacobian(request: Request, x: Array, missing: Array) -> Request:
    return _noting(request, missing, x[None], jnp.full(1, -1, np.int32))


def _noting(request: Request, missing: Array, x: Array, rows: Array) -> Request:
    """Only the first request counts, and until it is made every row is -1."""
    old = request.x[: len(x)], request.rows[: len(x)]
    x, rows = put((request.x, request.rows), 0, select(missing & ~request.made, (x, rows), old))
    return request._replace(x=x, rows=rows, made=request.made | missing)
