"""A fitted curve at new places, and its standard error there by the delta method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcopt.fits.data import Data
from jcopt.fits.reading import Reading
from jcopt.local.marquardt.equations import defined
from jcopt.xla import loops
from jcopt.xla.compiling.callbacks import with_wide_callbacks
from jcopt.xla.settings import own_settings

MOST_SLOPES = 2**22  # at a time


def curve_and_errors(reading: Reading, data: Data, root: np.ndarray, mode: str) -> tuple[np.ndarray, np.ndarray]:
    """A row for each fit. `reading.start` holds the parameters, and each column of `root` is one of their errors.

    The model is differentiated in this `mode`.
    """
    curve, count = reading.curve, len(reading.start)

    def one(row: tuple[Array, Array, tuple[Array, ...], tuple[Array, ...]]) -> tuple[Array, Array]:
        p, root, own, bounds = row
        function = functools.partial(curve, own=own, bounds=bounds)
        slopes = defined((jax.jacfwd if mode == "forward" else jax.jacrev)(function)(p))
        return function(p), jnp.linalg.norm(slopes @ root, axis=1)

    known = ~np.isnan(reading.start).any(axis=1)
    rows = reading.start.astype(np.float64), root.astype(np.float64), reading.own, (data.lower, data.upper)
    rows = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape[1:]))[known], rows)
    values, errors = np.full((2, count, curve.size), np.nan)
    if known.any():
        at_once = 1 if curve.on_host else int(np.clip(MOST_SLOPES // (curve.size * root.shape[1] + 1), 1, known.sum()))
        with own_settings(True):
            values[known], errors[known] = jax.jit(with_wide_callbacks(lambda rows: loops.map(one, rows, at_once)))(
                rows
            )
    return values, errors
