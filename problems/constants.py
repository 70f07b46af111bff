"""Shift vectors and matrices, read on first use. data/README.md credits their sources."""

import functools
from importlib import resources

import numpy as np


def load(suite: str, name: str) -> np.ndarray:
    """A fresh float64 copy of an array in data/<suite>.npz. Call it inside the formula that needs the array.

    JAX 0.10 remembers the float32 form of a NumPy array by its identity, and hands that to later float64 traces.
    So no formula in the suites keeps an array from one trace to the next.
    """
    return _archive(suite)[name].copy()


@functools.cache
def _archive(suite: str) -> dict[str, np.ndarray]:
    with (resources.files(__package__) / "data" / f"{suite}.npz").open("rb") as file, np.load(file) as archive:
        return dict(archive)
