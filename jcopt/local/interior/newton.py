"""The primal-dual Newton system (equation 13), with the slacks eliminated and its inertia corrected."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.local.interior.curvature import Hessian
from jcopt.local.linear import largest, positive_or
from jcopt.local.noise import GOLDEN_RATIO
from jcopt.local.sparse import kkt
from jcopt.local.sparse.condensed import Matrix, System
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import zeros_like_result

FIRST_SHIFT, LEAST_SHIFT, MOST_SHIFT = 1e-4, 1e-20, 1e20
FIRST_GROWTH, GROWTH, DECAY = 100.0, 8.0, 3.0
CONTRADICTION, WILD_MULTIPLIER = 1e-3, 1e8
NUDGE = 1e-4
ACCURACY = 0.55  # of a solve, as a power of the rounding error


class Direction(NamedTuple):
    position: Array  # of the variables and the slacks
    multipliers: Array


class Newton(NamedTuple):
    factored: kkt.Factored
    shift: Array
    compliance: Array  # how far each slack moves under a unit force
    looseness: Array  # and how far its constraint may stay from it

    def direction(self, system: System, force: Array, residual: Array) -> Direction:
        """The step that cancels the Lagrangian's gradient, `force`, and the constraints' `residual`."""
        matrix = self.factored.matrix
        on_variables, on_slacks = jnp.split(force, [len(force) - len(residual)])
        # Where the curvature is negative, a nudge breaks any symmetry that would lead the iterates to a saddle.
        uneven = (np.arange(len(on_variables)) ** 2 * GOLDEN_RATIO % 1 - 0.5).astype(force.dtype)
        on_variables *= 1 + jnp.where(self.shift > 0, NUDGE * uneven, 0)
        right = computed_once(-jnp.concatenate([on_variables, residual + self.compliance * on_slacks]))
        solution, _ = kkt.solve(system, self.factored, right, jnp.finfo(force.dtype).eps ** ACCURACY)
        x, multipliers = jnp.split(solution, [len(on_variables)])
        # Each form of the slack's step cancels badly where the other is exact.
        followed = system.jacobian.times(matrix.jacobian, x) + residual - self.looseness * multipliers
        slacks = jnp.where(self.compliance > 1, followed, self.compliance * (multipliers - on_slacks))
        # Linearised constraints that contradict each other are met by least squares, with meaningless multipliers.
        unmet = largest(jnp.where(self.looseness > 0, 0, followed - slacks))
        contradictory = (unmet > CONTRADICTION * largest(residual)) & (largest(multipliers) > WILD_MULTIPLIER)
        return computed_once(Direction(jnp.concatenate([x, slacks]), jnp.where(contradictory, 0, multipliers)))


def factor(
    system: System,
    hessian: Hessian,
    jacobian: Array,
    free: Array,
    sizes: Array,
    stiffness: Array,
    looseness: Array,
    last_shift: Array,
) -> Newton:
    """Adds a multiple of the identity to the Hessian until the inertia is that of a minimum (algorithm IC)."""
    n = system.jacobian.shape[1]
    compliance = computed_once(jnp.where(free[n:], 1 / positive_or(stiffness[n:], LEAST_SHIFT), 0))

    def attempt(shift: Array) -> Newton:
        diagonal = jnp.where(free[:n], stiffness[:n] + hessian.multiple + shift, 1)
        matrix = Matrix(
            hessian=hessian.entries,
            diagonal=diagonal,
            jacobian=jacobian,
            softness=compliance + looseness,
            vectors=hessian.vectors,
            signs=hessian.signs,
        )
        return Newton(
            factored=kkt.factor(system, matrix, 1 / sizes), shift=shift, compliance=compliance, looseness=looseness
        )

    def again(carry: tuple[Newton, Array]) -> tuple[Newton, Array]:
        shift, known = carry[1], last_shift > 0
        first = jnp.where(known, jnp.maximum(last_shift / DECAY, LEAST_SHIFT), FIRST_SHIFT)
        return attempt(shift), jnp.where(shift == 0, first, shift * jnp.where(known, GROWTH, FIRST_GROWTH))

    zero = jnp.zeros_like(last_shift)
    start = zeros_like_result(lambda: attempt(zero)), zero
    return loops.while_loop(lambda c: ~c[0].factored.regular & (c[1] < MOST_SHIFT), again, start)[0]
