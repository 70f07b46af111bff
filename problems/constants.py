"""Shift vectors and matrices, read on first use. data/README.md credits their sources."""

import functools
from importlib import resources

import numpy as np


@functools.cache
def load(suite: str) -> dict[str, np.ndarray]:
    """The float64 arrays of data/<suite>.npz by name."""
    with (resources.files(__package__) / "data" / f"{suite}.npz").open("rb") as file, np.load(file) as archive:
        return dict(archive)
