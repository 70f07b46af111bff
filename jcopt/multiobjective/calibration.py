"""What a search learns of a problem from its first sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.core.budget import Ledger
from jcopt.core.task import Task
from jcopt.multiobjective.designs import Designs
from jcopt.multiobjective.repair import LinearModel, linear_model, no_linear_model
from jcopt.multiobjective.scaling import quartile_ranges
from jcopt.ranking.epsilon import RARE
from jcopt.xla.batching.reductions import geometric_mean
from jcopt.xla.control import concatenate, when_any


class Calibration(NamedTuple):
    spreads: Array  # of each objective
    first_level: Array  # the violation tolerated at the start
    linear: LinearModel | None


def uncalibrated(task: Task) -> Calibration:
    zeros = jnp.zeros(task.function.n_components, task.lower.dtype)
    return Calibration(spreads=zeros, first_level=zeros[0], linear=no_linear_model(task))


def calibrated(
    task: Task, old: Calibration, ledger: Ledger, population: Designs, children: Designs, is_first: Array | bool
) -> tuple[Calibration, Ledger]:
    """`children` are the sample if it `is_first`. Later ones give the spreads for which that held too few values."""

    def with_spreads(spreads: Array) -> Array:
        return jnp.where(spreads > 0, spreads, quartile_ranges(concatenate(population, children)))

    def from_sample(carry: tuple[Calibration, Ledger]) -> tuple[Calibration, Ledger]:
        calibration, ledger = carry
        linear, ledger = (None, ledger) if old.linear is None else linear_model(task, ledger, children)
        return calibration._replace(first_level=_first_level(children), linear=linear), ledger

    new = old._replace(spreads=when_any((old.spreads == 0).any(), with_spreads, old.spreads))
    return (new, ledger) if is_first is False else when_any(jnp.asarray(is_first), from_sample, (new, ledger))


def _first_level(sample: Designs) -> Array:
    """A typical violation, or 0 where feasible points are not rare."""
    typical = geometric_mean(sample.violation, sample.valid & ~sample.feasible)
    return jnp.where(sample.feasible.sum() < RARE * len(sample.x), typical, 0)
