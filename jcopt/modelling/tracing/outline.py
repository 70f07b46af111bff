"""What the sparsity of a formula may rely on among its constants, which compiled code otherwise takes as inputs."""

import dataclasses
import hashlib
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jcopt.xla.arrays import is_key, is_traced
from jcopt.xla.jaxprs import type_of

FEWEST_VARIABLES = 50  # a smaller problem is treated as dense
SELECTIONS = {"slice", "squeeze", "reshape", "transpose", "unstack", "split", "convert_element_type", "stop_gradient"}


@dataclasses.dataclass(frozen=True)
class Outline:
    """For each constant: its values if they may be indices, or else where it is not zero, or None.

    Formulas share compiled code only if their outlines are equal.
    """

    parts: tuple[np.ndarray | None, ...] = dataclasses.field(compare=False, repr=False)
    digest: str


def outline(jaxpr: core.Jaxpr, constants: Sequence[object]) -> Outline | None:
    """The inputs of `jaxpr` are the constants, and then x."""
    if type_of(jaxpr.invars[len(constants)]).size < FEWEST_VARIABLES:
        return None
    tables, digest = _read_as_integers(jaxpr), hashlib.sha256()
    parts = tuple(_part(constant, name in tables) for constant, name in zip(constants, jaxpr.invars, strict=False))
    for part in parts:
        digest.update(b"-" if part is None else b"+" + part.tobytes())
    return Outline(parts, digest.hexdigest())


def _read_as_integers(jaxpr: core.Jaxpr) -> set[core.Var]:
    """The arrays of which some part is cast to integers, as are the indices in a table that was read from a file."""
    found: set[core.Var] = set()
    for equation in reversed(jaxpr.eqns):
        name = equation.primitive.name
        casts = name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
        if casts or (name in SELECTIONS and found.intersection(equation.outvars)):
            found.update(variable for variable in equation.invars if isinstance(variable, core.Var))
    return found


def _part(constant: object, whole: bool) -> np.ndarray | None:
    if is_traced(constant) or is_key(constant) or not hasattr(constant, "__array__"):
        return None
    array = np.asarray(constant)
    if whole or array.dtype.kind in "biu":
        return array
    return None if array.all() else array != 0
