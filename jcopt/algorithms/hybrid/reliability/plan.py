"""How a run with a reliability shares its evaluations among its stages."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.core.task import Task

LEAST_SEARCH, MOST_SEARCH = 0.1, 0.3  # shares of the run
AMPLE = 10_000  # evaluations a variable, which would add the whole run to the search's share
LEAST_SURVEY, SURVEY_A_VARIABLE, MOST_SURVEY = 0.42, 0.04, 0.72  # shares of what the survey and the calibration have
RUN_PER_VERIFICATION = 6
USUAL_SETTLING, MOST_SETTLING = 4, 20


class Plan(NamedTuple):
    """The evaluations at which each stage ends, at the latest."""

    search: Array
    survey: Array
    calibration: Array
    settling: Array
    verification: Array


def plan_for(task: Task) -> Plan:
    start = 0 if task.known is None else task.known.charged
    total = jnp.minimum(task.budget - start, task.patience)
    run = total.astype(task.lower.dtype)
    verification = jnp.minimum(jnp.maximum(run / RUN_PER_VERIFICATION, 1 / risks(task).min()), run / 2)
    search = run * jnp.minimum(LEAST_SEARCH + run / (AMPLE * (task.n + 1)), MOST_SEARCH)
    calibration_end = jnp.maximum(run - verification - USUAL_SETTLING, search)
    survey = (calibration_end - search) * min(LEAST_SURVEY + SURVEY_A_VARIABLE * task.n, MOST_SURVEY)
    settling_end = run - verification + jnp.minimum(verification / 4, MOST_SETTLING)
    ends = (jnp.ceil(end).astype(np.int32) for end in (search, search + survey, calibration_end, settling_end))
    return Plan._make(start + end for end in (*ends, total))


def is_inequality(task: Task) -> np.ndarray:
    """For each of f, the inequalities and the equalities."""
    return np.pad(np.ones(task.function.n_ineq, bool), (1, task.function.n_eq))


def risks(task: Task) -> Array:
    """The share of draws on which each of those may pass its limit. It means nothing but for the inequalities."""
    assert task.reliability is not None
    return jnp.pad(1 - task.reliability, (1, task.function.n_eq), constant_values=np.float32(0.5))
