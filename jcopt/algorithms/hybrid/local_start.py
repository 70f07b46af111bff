"""What to refine, and how."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.regions import Region
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.refiner import FIRST_REACH

NEAR_REACH = 0.1


class LocalStart(NamedTuple):
    """A first stage may ignore the constraints, or move stepped variables. A strict stage then follows."""

    x: Array
    scale: Array  # (n,): the extent of the region that it was drawn in, by which distances are measured
    radius: Array  # a guess at the distance to the optimum, as a share of the scale
    ignore_constraints: Array
    relax_integers: Array | None  # (n,): the stepped variables that may move
    to_beat: Points  # a refinement that falls far behind this is dropped
    refine: Array  # False to evaluate `x` and no more

    def view(self, task: Task) -> Task:
        """The problem as this stage sees it."""
        return task.relaxing(self.relax_integers).adjusted(
            floor=jnp.where(self.ignore_constraints, -jnp.inf, task.floor),
            ceiling=jnp.where(self.ignore_constraints, jnp.inf, task.ceiling),
            continuous=task.continuous if self.relax_integers is None else task.continuous | self.relax_integers,
            extent=self.scale,
        )

    def strictly_from(self, x: Array) -> "LocalStart":
        held = None if self.relax_integers is None else jnp.zeros(len(x), bool)
        return self._replace(x=x, ignore_constraints=jnp.array(False), relax_integers=held)

    @property
    def is_relaxed(self) -> Array:
        return jnp.array(False) if self.relax_integers is None else self.relax_integers.any()

    def kept_for(self, task: Task) -> "LocalStart":
        """Without what the task has no use for, since all that a loop carries takes time to compile."""
        return self if task.traits.discrete else self._replace(relax_integers=None)


def local_start(
    x: Array,
    region: Region,
    to_beat: Points,
    *,
    near: bool = False,
    ignore_constraints: bool = False,
    relax_integers: Array | None = None,
) -> LocalStart:
    """A start drawn in `region`. `near` says that an optimum is likely to be close, so first steps are short."""
    return LocalStart(
        x=x,
        scale=region.extent,
        radius=jnp.asarray(NEAR_REACH if near else FIRST_REACH, x.dtype),
        ignore_constraints=jnp.array(ignore_constraints),
        relax_integers=jnp.zeros(len(x), bool) if relax_integers is None else relax_integers,
        to_beat=to_beat,
        refine=jnp.array(True),
    )


def movable_steps(task: Task) -> Array:
    """Which variables have a step, and are not fixed."""
    return (task.steps > 0) & (task.upper > task.lower)


def binaries(task: Task) -> Array:
    """Which stepped variables have no more than two values."""
    return (task.steps > 0) & (task.upper - task.lower < 1.5 * task.steps)
