"""Counts how often each inequality holds in the last draws of a run, on which no choice rests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcopt.algorithms.hybrid.estimates import Sample
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.linear import positive_or

REFUTED = 2  # standard errors, by which the share that is seen must contradict an estimate


class Tally(NamedTuple):
    sample: Sample
    held: Array  # for each inequality, the draws on which it did,
    broken: Array  # and did not

    @staticmethod
    def none(task: Task, like: Array) -> "Tally":
        zeros = jnp.zeros(task.function.n_ineq, like.dtype)
        return Tally(sample=Sample.none(like), held=zeros, broken=zeros)

    def add(self, task: Task, points: Points) -> "Tally":
        """A draw that failed is left out, but for an inequality that it gave as infinite."""
        values, valid = points.values[:, 1 : 1 + len(self.held)], jnp.isfinite(points.f)[:, None]
        holds = values <= task.ceiling[None, : len(self.held)]
        return Tally(
            sample=self.sample.add(points),
            held=self.held + (valid & holds).astype(values.dtype).sum(axis=0),
            broken=self.broken + ((valid & ~holds) | (values == jnp.inf)).astype(values.dtype).sum(axis=0),
        )

    @property
    def share(self) -> Array:
        """NaN before the first draw."""
        return self.held / (self.held + self.broken)

    @property
    def error(self) -> Array:
        """That of Agresti and Coull (1998), which does not vanish if every draw has held."""
        count = self.held + self.broken + 4
        error = jnp.sqrt((self.held + 2) * (self.broken + 2) / count) / count
        return jnp.where(count > 4, error, jnp.nan)

    def values(self, task: Task, estimates: Array) -> Array:
        """The mean of f and of each equality. An inequality keeps its quantile's estimate, unless that is refuted."""
        assert task.reliability is not None
        sample, own, limits = self.sample, slice(1, 1 + len(self.held)), task.ceiling[: len(self.held)]
        deviations = jnp.sqrt(sample.scatter[own] / sample.count)
        quantiles = jnp.where(deviations > 0, estimates[own], sample.mean[own])

        lead = self.share - task.reliability
        is_refuted = (jnp.abs(lead) > REFUTED * self.error) & ((lead > 0) == (quantiles > limits))
        # Under a normal law, half a deviation divides the share that breaks a limit by about e.
        risk = jnp.maximum(1 - self.share, self.error)
        seen = limits + positive_or(deviations, 1) / 2 * jnp.log(risk / (1 - task.reliability))
        values = jnp.concatenate([sample.mean[:1], jnp.where(is_refuted, seen, quantiles), sample.mean[own.stop :]])
        return jnp.where(sample.count > 0, values, estimates)
