"""Sums over groups that are known at trace time. They only gather: a scatter cannot be part of one CPU kernel."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.xla.barrier import computed_once
from jcopt.xla.control import take

MOST_PADDING = 2.5  # a table may be this many times as large as its contents


def pick(values: Array, places: np.ndarray) -> Array:
    """`values[places]`, for a vector."""
    if not places.size:
        return jnp.zeros(places.shape, values.dtype)
    return take(computed_once(values), places.astype(np.int32, copy=False))


def pick_or_zero(values: Array, places: np.ndarray) -> Array:
    """The place just past the end gives zero."""
    return pick(jnp.concatenate([values, jnp.zeros(1, values.dtype)]), places)


class Sums:
    """Adds up terms by their `groups`, of which there are `count`. Long groups are summed in pieces first."""

    def __init__(self, groups: np.ndarray, count: int) -> None:
        self._tables = []
        while True:
            order = np.argsort(groups, kind="stable")
            lengths = np.bincount(groups, minlength=count)
            ranks = np.arange(len(groups)) - (np.cumsum(lengths) - lengths)[groups[order]]
            longest = lengths.max(initial=1)
            mean = max(len(groups) / max(count, 1), 1)
            width = longest if longest <= max(MOST_PADDING * mean, 4) else max(int(np.ceil(mean)), _fewest(lengths))
            pieces = np.maximum(-(-lengths // width), width == longest)
            table = np.full((pieces.sum(), width), len(groups), np.int32)
            table[(np.cumsum(pieces) - pieces)[groups[order]] + ranks // width, ranks % width] = order
            self._tables.append(table)
            if width == longest:
                break
            groups = np.repeat(np.arange(count), pieces)

    def __call__(self, terms: Array) -> Array:
        for table in self._tables:
            terms = pick_or_zero(terms, table).sum(axis=1)
        return computed_once(terms)


def _fewest(lengths: np.ndarray) -> int:
    """A width that gets the longest group summed in a few rounds."""
    return max(int(np.ceil(lengths.max() ** 0.25)), 3)
