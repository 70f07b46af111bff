"""Evaluated points with several objectives, and how they compare."""

import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.derivatives import first_derivatives
from jcopt.primitives.ordering import greatest, least
from jcopt.xla.barrier import computed_once

if TYPE_CHECKING:
    from jcopt.algorithms.hybrid.reliability.verification import Tally

T = TypeVar("T")


class Designs(NamedTuple):
    """One point, or a stack. A failure or an empty slot has a `violation` of inf, and objectives of 0."""

    x: Array
    objectives: Array  # each in the sign in which less is better
    constraints: Array
    violation: Array
    draws: "Tally | None" = None  # under noise, where the other fields are estimates

    @property
    def valid(self) -> Array:
        return self.violation < jnp.inf

    @property
    def feasible(self) -> Array:
        return self.violation == 0

    def only(self, kept: Array) -> "Designs":
        return self._replace(violation=jnp.where(kept, self.violation, jnp.inf))

    def as_stack(self) -> "Designs":
        """Of one design."""
        return jax.tree.map(lambda field: field[None], self)

    def as_point(self) -> Points:
        """Of one design. Its f says only whether it is valid."""
        f = jnp.where(self.valid, 0, self.violation)
        return Points(x=self.x, f=f, violation=self.violation, values=jnp.concatenate([f[None], self.constraints]))


def evaluate(task: Task, ledger: Ledger, x: Array, wanted: Array | None = None) -> tuple[Designs, Ledger]:
    points, objectives, ledger = task.evaluate_components(ledger, x, wanted)
    return _designs(points.x, objectives, points.values, points.violation), ledger


class AllOutputs(Task):
    """A view whose values end with the objectives."""

    def __init__(self, task: Task) -> None:
        vars(self).update(vars(task))

    def evaluate(self, ledger: Ledger, x: Array, wanted: Array | None = None) -> tuple[Points, Ledger]:
        points, objectives, ledger = self.evaluate_components(ledger, x, wanted)
        return points._replace(values=jnp.concatenate([points.values, objectives], axis=-1)), ledger

    def differentiate(
        self,
        ledger: Ledger,
        derivative: Callable[[Callable[[Array], Array]], T],
        order: int = 1,
        components: bool = True,
    ) -> tuple[T, Array, Ledger]:
        return super().differentiate(ledger, derivative, order, components)


def slopes_at(task: Task, ledger: Ledger, design: Designs, scales: Array, automatic: bool) -> tuple[Array, Ledger]:
    """Of the constraints and then the objectives, with a row for each variable. One whose scale is 0 has zeros."""
    point = design.as_point()
    point = point._replace(values=jnp.concatenate([point.values, design.objectives]))
    method = "auto" if automatic else "finite"
    found, ledger = first_derivatives(AllOutputs(task), ledger, point, scales, method, jnp.array(False), None)
    return computed_once(found[:, 1:] / jnp.where(scales > 0, scales, 1)[:, None]), ledger


def known_designs(task: Task) -> Designs:
    assert task.known is not None
    points = task.score(task.known.x, task.known.values)
    return _designs(points.x, task.known.components, points.values, points.violation).only(task.known.eligible)


def _designs(x: Array, objectives: Array, values: Array, violation: Array) -> Designs:
    valid = jnp.isfinite(values[:, 0]) & (violation < jnp.inf)
    designs = Designs(
        x=x,
        objectives=jnp.where(valid[:, None], objectives, 0),
        constraints=jnp.where(valid[:, None], values[:, 1:], 0),
        violation=jnp.where(valid, violation, jnp.inf),
    )
    return computed_once(designs)


def no_designs(task: Task, size: int) -> Designs:
    widths = task.n, task.function.n_components, len(task.floor)
    x, objectives, constraints = (jnp.zeros((size, width), task.lower.dtype) for width in widths)
    return Designs(x=x, objectives=objectives, constraints=constraints, violation=jnp.full(size, jnp.inf, x.dtype))


def empty_like(designs: Designs, size: int) -> Designs:
    return jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), designs).only(jnp.array(False))


def extent(objectives: Array, among: Array) -> tuple[Array, Array]:
    """The least of each objective and its range; zeros if there are no members."""
    low = jnp.stack([least(column, among) for column in objectives.T])
    high = jnp.stack([greatest(column, among) for column in objectives.T])
    return computed_once((jnp.where(among.any(), low, 0), jnp.where(among.any(), high - low, 0)))


def in_all(relation: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """Entry (i, j) says whether row i of `a` and row j of `b` have the `relation` in every objective."""
    pairs = zip(computed_once(list(a.T)), computed_once(list(b.T)), strict=True)
    return functools.reduce(operator.and_, [relation(mine[:, None], theirs[None]) for mine, theirs in pairs])


def squared_distances(objectives: Array, point: Array) -> Array:
    """Along the last axis, which is written out because it is too short to vectorise."""
    return sum((objectives[..., k] - point[..., k]) ** 2 for k in range(point.shape[-1]))  # type: ignore[return-value]
