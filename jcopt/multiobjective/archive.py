"""The front so far: feasible points of which none dominates another."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.multiobjective.designs import Designs, empty_like, extent, in_all
from jcopt.multiobjective.hypervolume import thinned
from jcopt.primitives.ordering import chosen_first, first
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import concatenate, take

RAW, TRIED, CONVERGED = 0, 1, 2  # what refinement has done for a member
ROUNDING, SAME = 1e-14, 1e-7  # of an objective's scale: no advantage at all, and no other point
LAST_PLACES = 2  # values that differ by so few units of their last place are a tie
REFINED_WEIGHT = 1.1  # so that a refined member does not give way for a trifle


class Archive(NamedTuple):
    """Its members come first, and then the empty slots. Until it has one, it holds the least violating point."""

    designs: Designs
    grades: Array

    @property
    def members(self) -> Array:
        return self.designs.feasible

    @property
    def unrefined(self) -> Array:
        return self.members & (self.grades == RAW)


def empty_archive(like: Designs, size: int) -> Archive:
    return Archive(designs=empty_like(like, size), grades=jnp.zeros(size, np.int32))


def raw(designs: Designs) -> Archive:
    return Archive(designs=designs, grades=jnp.full(len(designs.x), RAW, np.int32))


def admit(
    archive: Archive,
    offered: Archive,
    scales: Array | float = 0,
    welcome: Array | bool = True,
    room: Array | None = None,
) -> Archive:
    """Takes in the feasible points that nothing dominates. One that is not `welcome` must also dominate a member.

    `scales` are the objectives' sizes, or 0 to tell apart values that differ by more than rounding.
    `room` may be less than the slots.
    """
    size, count = len(archive.grades), len(offered.grades)
    old, new = archive.designs.objectives, offered.designs.objectives
    scales = jnp.reshape(scales, (1, -1))

    def slack(values: Array) -> Array:
        return jnp.maximum(ROUNDING * scales, LAST_PLACES * jnp.finfo(values.dtype).eps * jnp.abs(values))

    def covers(a: Array, b: Array) -> Array:
        return in_all(jnp.less_equal, a, b + slack(b))

    def alike(a: Array, b: Array) -> Array:
        near = jnp.maximum(SAME * scales, 2 * slack(b))
        return in_all(jnp.less_equal, a, b + near) & in_all(jnp.greater_equal, a, b - near)

    # Of two points that are all but equal the better refined stays, or else the earlier.
    twins = computed_once(alike(old, new))
    outranks = archive.grades[:, None] < offered.grades[None]
    beaten = computed_once(jnp.where(twins, ~outranks, covers(old, new)) & archive.members[:, None])
    enters = computed_once(offered.members & ~beaten.any(axis=0))
    beats = computed_once((twins | in_all(jnp.greater_equal, old + slack(old), new)) & archive.members[:, None])
    enters = computed_once(enters & (welcome | beats.any(axis=0)))
    earlier = jnp.arange(count)[:, None] < jnp.arange(count)[None]
    enters = computed_once(
        enters & ~(jnp.where(alike(new, new), earlier, covers(new, new)) & enters[:, None]).any(axis=0)
    )
    members = computed_once(jnp.concatenate([archive.members & ~(beats & enters[None]).any(axis=1), enters]))

    return best_of(concatenate(archive, offered), members, size, room)


def best_of(pool: Archive, members: Array, size: int, room: Array | None) -> Archive:
    """An archive of `size` slots, with those of the `members` that add most hypervolume."""
    ideal, spans = extent(pool.designs.objectives, members)
    scaled = (pool.designs.objectives - ideal[None]) / jnp.where(spans > 0, spans, 1)[None]
    weights = jnp.where(pool.grades == CONVERGED, REFINED_WEIGHT, 1).astype(scaled.dtype)
    members = thinned(computed_once(scaled), members, weights, size if room is None else room)
    closest = jnp.arange(len(members)) == first(pool.designs.violation)
    members = jnp.where(members.any(), members, closest)
    kept = take(pool, computed_once(chosen_first(members, size)))
    return computed_once(kept._replace(designs=kept.designs.only(jnp.arange(size) < members.sum())))


def report(archive: Archive) -> dict[str, Array]:
    """The rows with a finite violation are the members, or else the least violating point."""
    fields = {name: field for name, field in archive.designs._asdict().items() if field is not None}
    return fields | {"converged": archive.grades == CONVERGED}
