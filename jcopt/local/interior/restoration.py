"""What follows a failed line search. Restoration lowers the squared residuals by damped Newton steps, ignoring f."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.local.interior.barrier import Bounds
from jcopt.local.interior.iterate import Trial
from jcopt.local.interior.search import Goal, Step
from jcopt.local.interior.state import Restoration, Stage, State
from jcopt.local.linear import dot, largest, positive_or
from jcopt.xla.control import select

LARGEST_MULTIPLIER = 10.0
FIRST_BARRIER, BARRIER_FALL = 1e-2, 30.0
FIRST_DAMPING, EASING, STIFFENING, LONG_STEP = 1e-2, 0.2, 4.0, 0.3
RESTORED, FULLY_RESTORED, NO_GAIN = 0.5, 1e-3, 0.99  # shares of the infeasibility at which it began
SETTLED = 1e-4  # a step foresees a smaller share of the squared residuals
MOST_PRESSURE = 1e3
MOST_RESETS = 4


def residuals_weight(state: State, here: Trial) -> Array:
    """That of the squared residuals in the goal; 0 outside restoration."""
    return jnp.where(state.stage == Stage.RESTORATION, LARGEST_MULTIPLIER / positive_or(largest(here.residual), 1), 0)


def next_stage(
    state: State, bounds: Bounds, goal: Goal, here: Trial, step: Step, nearly_feasible: Array, tolerance: Array
) -> tuple[State, Array]:
    """The state with its stage and filter after `step`, and whether the search is stuck for good."""
    restoring, old, reached = state.stage == Stage.RESTORATION, state.restoration, step.trial
    usual = goal._replace(objective=state.scaling.objective, barrier=state.barrier, residuals=0 * goal.residuals)
    refused = step.failed & ~restoring
    begins, retries = refused & ~nearly_feasible, refused & nearly_feasible

    settled = restoring & (step.failed | (-step.slope <= SETTLED * goal.residuals * dot(here.residual, here.residual)))
    allowed = state.filter.allows(reached.infeasibility, usual(reached))
    share = reached.infeasibility / old.infeasibility
    restored = restoring & (share <= jnp.where(allowed, RESTORED, FULLY_RESTORED))
    spent = settled & (old.barrier <= tolerance) & ~restored
    ends = restored | spent

    damping = old.damping * jnp.where(step.accepted & (step.length > LONG_STEP), EASING, STIFFENING)
    restoration = select(
        begins,
        Restoration(
            here.infeasibility,
            jnp.maximum(state.barrier, jnp.minimum(largest(here.residual), FIRST_BARRIER)),
            jnp.full_like(damping, FIRST_DAMPING),
        ),
        Restoration(
            old.infeasibility, jnp.where(settled, old.barrier / BARRIER_FALL, old.barrier), damping.clip(1e-10, 1e10)
        ),
    )
    central = jnp.minimum(jnp.where(begins, restoration.barrier, state.barrier) / reached.gaps, MOST_PRESSURE)
    stage = jnp.where(ends, np.int32(Stage.ESTIMATE), np.int32(Stage.NEWTON))
    filter = state.filter.add(begins | (step.accepted & ~step.by_objective), here.infeasibility, usual(here))
    state = state._replace(
        stage=jnp.where(begins | (restoring & ~ends), np.int32(Stage.RESTORATION), stage),
        restoration=restoration,
        shift=jnp.where(begins | ends, 0, state.shift),
        bound_multipliers=jnp.where((begins | ends) & bounds.felt, central, state.bound_multipliers),
        filter=filter.cleared(retries | (ends & ~allowed)).tightened(reached.infeasibility, len(state.slacks)),
        resets=state.resets + (retries | spent),
    )
    return state, (state.resets >= MOST_RESETS) | (spent & (share > NO_GAIN) & ~nearly_feasible)
