"""The part of the box in which a cycle of `Hybrid` draws its start, and by whose size it measures distances.

Usually that is the whole box. But a bound may be missing, or merely huge, and an answer may be tiny beside its box.
A region never confines the refinement that starts in it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.task import Task
from jcopt.modelling.input.box import has_unbounded_range, origin_of
from jcopt.primitives import random
from jcopt.xla.barrier import computed_once
from jcopt.xla.batching.reductions import geometric_mean

NATURAL_REACH, OUTWARD_DECADES = 2, 10
INWARD_DECADES, MOST_UNEVEN = 9, 0.6
UNEVEN_DECADES = 6
DEEP = 0.01  # a variable within this share of its range from the origin
ROOM = 10  # gets a region this many times its size


class Region(NamedTuple):
    lower: Array
    upper: Array

    @property
    def extent(self) -> Array:
        return self.upper - self.lower

    def sample(self, key: Array, size: int) -> Array:
        return random.in_box(key, self.lower, self.upper, size)


def with_finite_bounds(task: Task) -> Task:
    """Missing bounds are put where squares do not yet overflow, so that a runaway search evaluates only numbers."""
    if task.traits.bounded:
        return task
    far = float(jnp.finfo(task.lower.dtype).max) ** 0.4
    lower = jnp.where(jnp.isinf(task.lower), jnp.minimum(2 * task.upper, 0) - far, task.lower)
    upper = jnp.where(jnp.isinf(task.upper), jnp.maximum(2 * task.lower, 0) + far, task.upper)
    return task.adjusted(lower=computed_once(lower), upper=computed_once(upper))


def outward(task: Task, farness: Array | float) -> Region:
    """The box. An unbounded variable keeps near x0 or the origin, unless `farness`, from 0 to 1, takes it further."""
    if task.traits.bounded:
        return Region(task.lower, task.upper)
    centre = origin(task) if task.start is None else jnp.clip(task.start, task.lower, task.upper)
    reach = _natural_reach(task, centre) * 10 ** (OUTWARD_DECADES * farness**2)
    return _about(task, centre, jnp.where(_is_unbounded(task), reach, jnp.inf))


def inward(task: Task, key: Array, one_by_one: Array) -> Region:
    """The box, shrunk towards the origin by a random number of decades. An unbounded range may be any size.

    The variables have much of it in common, unless they are drawn `one_by_one`.
    """
    draws, centre = random.uniform(key, (task.n + 2,)), origin(task)
    own = jnp.where(one_by_one, 1, MOST_UNEVEN * draws[0])
    depth = own * draws[2:] + (1 - own) * draws[1]
    if not task.traits.bounded:
        depth = jnp.where(_is_unbounded(task), 2 * depth - 1, depth)
    decades = INWARD_DECADES * depth
    return _about(task, centre, _whole_reach(task, centre) * 0.1**decades)


def around(task: Task, x: Array, zooms: Array, unevenness: Array | float) -> Region:
    """A region that holds `x`. If it `zooms`, variables that are tiny in their ranges get ranges to match.

    None is narrower than the variables' typical size suggests, less `unevenness` (0 to 1) of the decades allowed.
    """
    centre, whole = origin(task), _whole_reach(task, x)
    shares = computed_once(jnp.abs(x - centre) / whole)
    telling = shares > jnp.finfo(x.dtype).eps ** 0.8  # not on a bound, or a rounding error away from zero
    typical = geometric_mean(shares, telling)
    shares = jnp.maximum(shares, typical * 0.1 ** (UNEVEN_DECADES * unevenness**2))
    return _about(task, centre, whole * jnp.where(zooms & (shares < DEEP), ROOM * shares, 1))


def near_origin(task: Task, x: Array) -> Region:
    """The box, or where it is unbounded as much of it as holds `x`."""
    return _about(task, origin(task), _whole_reach(task, x))


def origin(task: Task) -> Array:
    return origin_of(task.lower, task.upper)


def _natural_reach(task: Task, x: Array) -> Array:
    return NATURAL_REACH * jnp.maximum(jnp.abs(x), jnp.maximum(5 * task.steps, 1))


def has_unbounded(task: Task) -> Array | bool:
    return False if task.traits.bounded else _is_unbounded(task).any()


def _is_unbounded(task: Task) -> Array:
    return has_unbounded_range(task.lower, task.upper)


def _whole_reach(task: Task, x: Array) -> Array:
    ranges = task.upper - task.lower
    return ranges if task.traits.bounded else jnp.where(_is_unbounded(task), _natural_reach(task, x), ranges)


def _about(task: Task, centre: Array, reach: Array) -> Region:
    if task.traits.discrete:
        reach = jnp.maximum(reach, 2 * task.steps)
    return computed_once(Region(jnp.maximum(centre - reach, task.lower), jnp.minimum(centre + reach, task.upper)))
