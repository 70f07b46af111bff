"""How far above its model's mean a function's quantile lies. No law of the noise is assumed.

A survey's residuals give a first guess. Draws at the design itself then correct it: the mean by a Kalman filter, and
the tail by counting the draws that pass the quantile (Robbins and Monro, 1951). Each function here is for one column.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.local.linear import dot, positive_or
from jcopt.xla import loops

OUTLYING = 8  # times the mean size of the noise
LEAST_BEYOND = 4  # residuals; a quantile with fewer beyond it is extrapolated
ODDS = np.array([1 / 1.6, 1.6, 4])  # of the quantiles that are read, over those of the one that is wanted
LEAST_DECAY, HALVINGS = 0.25, 20
TRUSTED_TAIL, TRUSTED_SCALE = 0.7, 16  # of a survey's draws, the share that counts for one; the number for the other
FIRST_ERROR, ERROR_A_RADIUS = 0.5, 0.4  # of a model's mean, over the size of its residuals
MOST_MARGIN, CONFIDENCE = 0.15, 2  # in the logarithm of the odds; and in standard errors


class Level(NamedTuple):
    """The quantile is the model's mean, plus `shift`, plus `tail` times the noise's `scale`."""

    shift: Array
    doubt: Array  # the variance of `shift`
    surprise: Array  # its last change
    scale: Array  # the mean size of the noise: 0 for an exact function
    tail: Array
    decay: Array  # the rise of `tail` that divides the odds of passing it by e
    surveyed: Array  # the draws that the first guess at `tail` is worth
    draws: Array  # and those since

    def margin(self, risk: Array, draws: Array) -> Array:
        """What is added to `tail` for its error after so many `draws`. With few, a full margin would cost too much."""
        for_tail = self.decay * jnp.minimum(MOST_MARGIN, CONFIDENCE * log_odds_error(risk, draws))
        for_mean = jnp.minimum(MOST_MARGIN, CONFIDENCE / jnp.sqrt(jnp.maximum(draws, 1)))  # which rules a short tail
        return jnp.maximum(for_tail, for_mean)


def log_odds_error(risk: Array, draws: Array) -> Array:
    return 1 / jnp.sqrt(jnp.maximum(draws, 1) * risk * (1 - risk))


def first_level(residuals: Array, weights: Array, error: Array, is_noisy: Array, risk: Array) -> Level:
    """From the `residuals` of single draws about a model whose `error` is known."""
    count = positive_or(weights.sum(), 1)
    shift, scale = _spread(residuals, weights, OUTLYING * error)
    wanted = risk / (1 - risk)
    seen = jnp.maximum(wanted, LEAST_BEYOND / count)
    odds = seen * ODDS.astype(risk.dtype)
    outer, inner, inmost = _quantiles((residuals - shift) / positive_or(scale, 1), weights, odds / (1 + odds))
    tail = (outer + inner) / 2
    decay = jnp.maximum((tail - inmost) / float(np.log(ODDS[-1])), LEAST_DECAY)
    return Level(
        shift=jnp.where(is_noisy, shift, 0),
        doubt=(FIRST_ERROR * error) ** 2,
        surprise=jnp.zeros_like(error),
        scale=jnp.where(is_noisy, scale, 0),
        tail=tail + decay * jnp.log(seen / wanted),
        decay=decay,
        surveyed=TRUSTED_TAIL * weights.sum(),
        draws=jnp.zeros_like(error),
    )


def moved(level: Level, error: Array, distance: Array) -> Level:
    """After a move of so many radii on a model with this `error`."""
    return level._replace(doubt=level.doubt + (ERROR_A_RADIUS * error * distance) ** 2)


def corrected(level: Level, residuals: Array, valid: Array, relative: Array, beyond: Array, risk: Array) -> Level:
    """By draws at one point, whose noise is `relative` times the scale. So many lay `beyond` the quantile."""
    weights = valid.astype(residuals.dtype)
    count = weights.sum()
    limit = jnp.where(level.scale > 0, OUTLYING * level.scale * relative, np.inf)
    mean, deviation = _spread(jnp.where(valid, residuals, 0), weights, limit)
    freedom = jnp.maximum(count - 1, 0)
    own_scale = deviation * jnp.sqrt(count / positive_or(freedom, 1)) / relative
    scale = level.scale + (own_scale - level.scale) * freedom / (TRUSTED_SCALE + level.draws + freedom)

    variance = np.pi / 2 * (scale * relative) ** 2 / positive_or(count, 1)
    gain = jnp.where(variance > 0, level.doubt / positive_or(level.doubt + variance, 1), 1) * (count > 0)
    surprise = gain * (mean - level.shift)

    draws = level.draws + count
    expected = risk * (1 - risk) * (level.surveyed + draws)
    counted = level.decay * (beyond - risk * count) / (1 + expected)
    # As far as counts have placed the quantile, it does not follow the errors of the mean and the scale.
    drift = (scale - level.scale) * level.tail + surprise / relative * (1 - gain)
    undone = drift / positive_or(scale, np.inf) * draws / positive_or(level.surveyed + draws, 1)
    return level._replace(
        shift=level.shift + surprise,
        doubt=(1 - gain) * level.doubt,
        surprise=surprise,
        scale=scale,
        tail=level.tail + counted - undone,
        draws=draws,
    )


def _spread(values: Array, weights: Array, limit: Array) -> tuple[Array, Array]:
    """The mean and the mean deviation, with no value further than `limit` from the median. Equal values stay exact."""
    (median,) = _quantiles(values, weights, jnp.full(1, 0.5, values.dtype))
    offsets, shares = jnp.clip(values - median, -limit, limit), weights / positive_or(weights.sum(), 1)
    mean = dot(shares, offsets)
    return median + mean, dot(shares, jnp.abs(offsets - mean))


def _quantiles(values: Array, weights: Array, shares: Array) -> Array:
    """The levels above which these `shares` of the weight lie, by bisection among the values."""
    used, allowed = weights > 0, shares * weights.sum()

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        is_above = values[None] > (low / 2 + high / 2)[:, None]
        is_too_low = jnp.where(is_above, weights[None], 0).sum(axis=1) > allowed
        next_above = jnp.where(is_above & used[None], values[None], high[:, None]).min(axis=1)
        next_below = jnp.where(~is_above & used[None], values[None], low[:, None]).max(axis=1)
        return jnp.where(is_too_low, next_above, low), jnp.where(is_too_low, high, next_below)

    ends = jnp.where(used, values, np.inf).min(), jnp.where(used, values, -np.inf).max()
    low, high = (jnp.broadcast_to(jnp.where(used.any(), end, 0), shares.shape) for end in ends)
    return loops.fori_loop(0, HALVINGS, halve, (low, high))[1]
