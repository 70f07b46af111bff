"""Whether functions are noisy, or print few digits, from a table of differences along a short line.

The differences of a smooth function shrink with their order, and those of noise do not (Moré and Wild, "Estimating
computational noise", 2011).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.noise import inward
from jcopt.xla.control import take

PLACES = np.array([0, 0.81, 2.13, 2.87, 4.19, 5.07, 6.33])  # uneven, so that they cannot keep step with a ripple
SPACING = 1e-3  # of each variable's scale
PLATEAU = 0.15  # the least ratio of the noise that fourth differences show to that of third ones
NEGLIGIBLE = 1e-5  # of a function's change from one point to the next; the SQP's own differences bear so little
FINE_SPACING = 0.45  # a power of the machine's epsilon: about 1e-7
GRAINY = 0.007  # of the bound on the noise from the long line
DOUBT = 3  # so few points may show this many times too little noise


class Roughness(NamedTuple):
    rough: Array
    noisy: Array  # for each function
    most_noise: Array  # a bound on the standard deviation of f and of each constraint; 0 if it did not change


def unmeasured(like: Array) -> Roughness:
    return Roughness(rough=jnp.array(False), noisy=jnp.zeros(like.shape, bool), most_noise=jnp.full_like(like, jnp.inf))


def line_from(task: Task, x: Array, scales: Array, spacing: Array | float = SPACING) -> Array:
    step = spacing * inward(task, x) * scales
    return x[None] + PLACES[1:, None].astype(x.dtype) * step[None]


def roughness_of(start: Points, line: Points) -> Roughness:
    values = jnp.concatenate([start.values[None], jnp.where(jnp.isfinite(line.f)[:, None], line.values, jnp.nan)])
    change, third, fourth = (_level(values, order) for order in (1, 3, 4))
    rounding = _rounding(values[0])
    noisy = (fourth > PLATEAU * third) & (fourth > NEGLIGIBLE * change + rounding)
    failed = jnp.isnan(values[:, 0])
    erratic = (failed[:-1] & ~failed[1:]).any()
    noise = jnp.where(jnp.isnan(third), _level(values, 2), jnp.fmax(third, fourth))
    return Roughness(
        rough=noisy.any() | erratic | (change == 0).all(),
        noisy=noisy,
        most_noise=jnp.where(change == 0, 0, jnp.where(noise >= 0, DOUBT * noise + rounding, jnp.inf)),
    )


def fine_spacing(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).eps) ** FINE_SPACING


def has_no_slopes(start: Points, line: Points, roughness: Roughness) -> Array:
    """From the first two points of a line with the fine spacing: whether it is as rough there, or flat.

    If it is not, the functions only ripple, and the SQP's far shorter differences see their true slopes.
    """
    near, far = line.values[0] - start.values, line.values[1] - start.values
    bend = jnp.abs(far - near * float(PLACES[2] / PLACES[1]))
    grainy = (bend > GRAINY * roughness.most_noise + _rounding(start.values)) & roughness.noisy
    return grainy.any() | (far == 0).all() | ~jnp.isfinite(line.f[:2]).all()


def _rounding(values: Array) -> Array:
    return 100 * jnp.finfo(values.dtype).eps * jnp.abs(values)


def _level(values: Array, order: int) -> Array:
    """The standard deviation of each function's noise, if its divided differences of this order were nothing else.

    Points that failed are passed over.
    """
    valid = ~jnp.isnan(values[:, 0])
    ranks, rows = jnp.cumsum(valid, dtype=np.int32) - 1, np.arange(len(PLACES), dtype=np.int32)
    packed = jnp.where(valid[None] & (ranks[None] == rows[:, None]), rows[None], 0).sum(axis=1, dtype=np.int32)
    windows = rows[: len(rows) - order, None] + rows[None, : order + 1]
    places, values = take((PLACES.astype(values.dtype), values), take(packed, windows))
    weights = 1 / (places[:, :, None] - places[:, None] + np.eye(order + 1, dtype=places.dtype)[None]).prod(axis=2)
    squares = (weights[:, :, None] * (values - values[:, :1])).sum(axis=1) ** 2 / (weights**2).sum(axis=1)[:, None]
    whole = (windows[:, -1] <= ranks[-1])[:, None]
    return jnp.sqrt(jnp.where(whole, squares, 0).sum(axis=0) / whole.sum().astype(squares.dtype))
