"""The SQP on the greatest of f's components. With each measured from an anchor and in its scale, as z, it solves

    minimise  t + augmentation * sum(z),  subject to  z <= t  and the constraints,

for x and the level t. Every evaluation puts the level at max(z), so the last variable is only its change from there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.core.traits import Traits
from jcopt.local.linear import norm, positive_or, vecmat
from jcopt.local.sqp.solver import SQP, State

SOLVER = SQP(tolerance=1e-5)


class Goal(NamedTuple):
    anchor: Array
    scales: Array
    counted: Array  # which components are in the maximum
    augmentation: Array

    def measured(self, components: Array) -> Array:
        return (components - self.anchor) / self.scales

    def level(self, components: Array) -> Array:
        return jnp.where(self.counted, self.measured(components), -jnp.inf).max()

    def value(self, components: Array) -> Array:
        return self.level(components) + self.augmentation * self.measured(components).sum()

    def lifted(self, point: Points, components: Array) -> Points:
        """The point in (x, t). Its constraints are z - t, the components without limits, and the task's."""
        level, value = self.level(components), self.value(components)
        values = [value[None], self.measured(components) - level, components, point.values[1:]]
        return Points(
            x=jnp.append(point.x, 0),
            f=jnp.where(jnp.isfinite(point.f), value, jnp.inf),
            violation=point.violation,
            values=jnp.concatenate(values),
        )


class _GivenSlopes(Traits):
    """A step is corrected as where Jacobians are dear, by a test that also sees the errors of z - t."""

    differentiable = False

    def __init__(self, traits: Traits) -> None:
        vars(self).update(vars(traits), on_host=False, guarded=False)


class Epigraph(Task):
    """The problem in (x, t), for one iteration. `slopes` are those of (g, h, components), a row for each variable."""

    differentiable = False
    has_given_jacobian = True

    def __init__(self, task: Task, goal: Goal, slopes: Array) -> None:
        vars(self).update(vars(task))
        free = jnp.full_like(goal.anchor, jnp.inf)
        self.n, self.traits = task.n + 1, _GivenSlopes(task.traits)
        self.lower, self.upper = jnp.append(task.lower, -jnp.inf), jnp.append(task.upper, jnp.inf)
        self.continuous = jnp.append(task.continuous, True)
        self.floor = jnp.concatenate([-free, -free, task.floor])
        self.ceiling = jnp.concatenate([jnp.where(goal.counted, 0, free), free, task.ceiling])
        self._task, self._goal = task, goal
        constraints, components = jnp.split(slopes, [len(task.floor)], axis=1)
        self._rises = components / goal.scales[None]
        by_x = [goal.augmentation * self._rises.sum(axis=1), self._rises, jnp.zeros_like(components), constraints]
        by_level = np.r_[1, -np.ones(len(free)), np.zeros(len(free) + len(task.floor))].astype(slopes.dtype)
        self._jacobian = jnp.vstack([jnp.column_stack(by_x), by_level])

    def evaluate(self, ledger: Ledger, x: Array, wanted: Array | None = None) -> tuple[Points, Ledger]:
        points, components, ledger = self._task.evaluate_components(ledger, x[..., :-1], wanted)
        lifted = self._goal.lifted if x.ndim == 1 else jax.vmap(self._goal.lifted)
        return lifted(points, components), ledger

    def given_jacobian(self, ledger: Ledger, x: Array) -> tuple[Array, Ledger]:
        return self._jacobian, ledger

    def begin(self, point: Points, components: Array, reach: float, factor: Array) -> State:
        """`factor` is that of a similar problem's last model, or zeros for none."""
        state = SOLVER.begin(self, self._goal.lifted(point, components), reach)
        # The level's unit is what a step of one unit does to z.
        unit = positive_or(norm(self._rises.T * state.scales[None, :-1]).mean(), 1)
        scales = jnp.append(state.scales[:-1], unit)
        # The first update is then of a step that the model foresaw exactly, which leaves it as it is.
        step = vecmat(self._jacobian[:, 0] * scales, factor)
        return state._replace(
            scales=scales, quasi_newton=state.quasi_newton._replace(factor=factor, step=step, age=jnp.int32(2))
        )

    def parts(self, point: Points) -> tuple[Array, Array, Array]:
        """x, the components, and the task's constraints."""
        _, _, components, constraints = jnp.split(point.values, 1 + len(self._goal.anchor) * np.arange(3))
        return point.x[:-1], components, constraints
