"""What the sparsity of a formula may rely on among its constants, which compiled code otherwise takes as inputs."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from jcopt.primitives.arrays import is_key, is_traced

FEWEST_VARIABLES = 50  # a smaller problem is treated as dense


@dataclasses.dataclass(frozen=True)
class Outline:
    """For each constant: its values if they are whole, where it is not zero if they are real, or None.

    Formulas share compiled code only if their outlines are equal.
    """

    parts: tuple[np.ndarray | None, ...] = dataclasses.field(compare=False, repr=False)
    digest: str


def outline(constants: Sequence[Any], n: int) -> Outline | None:
    if n < FEWEST_VARIABLES:
        return None
    parts, digest = tuple(map(_part, constants)), hashlib.sha256()
    for part in parts:
        digest.update(b"-" if part is None else b"+" + part.tobytes())
    return Outline(parts, digest.hexdigest())


def _part(constant: Any) -> np.ndarray | None:
    if is_traced(constant) or is_key(constant) or not hasattr(constant, "__array__"):
        return None
    array = np.asarray(constant)
    if array.dtype.kind in "biu":
        return array
    return None if array.all() else array != 0
