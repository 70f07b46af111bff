"""JAX keeps its copy of a NumPy array while any trace holds it, and hands it to later traces in any precision.

So a problem could get a rounded or outdated copy from the user's earlier calls, and they a 64-bit one from a problem.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jcopt.modelling.identity.description import Description, describe
from jcopt.xla.arrays import PyTree
from jcopt.xla.jaxprs import constants_of
from jcopt.xla.rewriting.widening import widened


def originals_of_copies(closed: core.ClosedJaxpr, source: Description, narrow: bool) -> dict[int, np.ndarray]:
    """The user's NumPy arrays, by the id of each constant that is a rounded or outdated copy of one."""
    suspects = [c for c in constants_of(closed) if isinstance(c, np.ndarray) and c.dtype.itemsize == 4 and c.ndim]
    shapes, found = {constant.shape for constant in suspects}, {}
    for array in source.arrays:
        if array.shape in shapes and array.dtype.itemsize == 8 and array.dtype.kind in "iuf":
            for copy in _held_forms(array):
                rounded = array.dtype.kind == "f" if narrow else jax.enable_x64.value
                if any(copy is c for c in suspects) and (
                    rounded or not np.array_equal(copy, array.astype(copy.dtype), True)
                ):
                    found[id(copy)] = array if rounded else array.astype(copy.dtype)
    if any(id(c) not in found and _has_lost_digits(c) for c in suspects) and jax.enable_x64.value:
        warnings.warn(
            "JAX has kept a float32 copy of an array that the functions use: pass it in args to keep all its digits",
            RuntimeWarning,
            stacklevel=2,
        )
    return found


def with_originals(closed: core.ClosedJaxpr, originals: dict[int, np.ndarray], inputs: PyTree) -> core.ClosedJaxpr:
    """`closed` in the working precision, with the user's own data in place of JAX's copies."""

    def original(constant: jax.Array) -> jax.Array | np.ndarray:
        return originals[id(constant)].copy() if id(constant) in originals else constant

    def replay(*given: PyTree) -> list[jax.Array]:
        typed = [
            leaf.astype(aval.dtype) if jnp.issubdtype(aval.dtype, jnp.integer) else leaf
            for leaf, aval in zip(jax.tree.leaves(given), closed.in_avals, strict=True)
        ]
        return widened(original, closed, *typed)

    return jax.make_jaxpr(replay)(*inputs)


def release_wide_arrays(source: Description) -> None:
    """Has the user's jitted functions forget traces that pin a 64-bit form of their NumPy arrays.

    JAX hands that form to every later trace, and one in float32 then fails. No float32 trace is lost, since the array
    would have had that form instead.
    """
    if jax.enable_x64.get_global():  # then the user's own calls want that form
        return
    with jax.enable_x64(False):
        for wrapper in source.wrappers:
            if any(map(_is_pinned_wide, describe(wrapper=wrapper).arrays)):
                for jitted in (wrapper, *getattr(wrapper, "__dict__", {}).values()):  # Equinox keeps its `jit` inside
                    if isinstance(jitted, jax.stages.Wrapped) and hasattr(jitted, "clear_cache"):
                        jitted.clear_cache()


def _held_forms(array: np.ndarray) -> list[np.ndarray]:
    """The constants that `array` becomes in a trace."""
    return jax.make_jaxpr(functools.partial(jax.lax.neg, array))().consts


def _is_pinned_wide(array: np.ndarray) -> bool:
    wide = array.dtype.kind in "ifc" and array.dtype != jax.dtypes.canonicalize_dtype(array.dtype)
    return wide and any(form.dtype == array.dtype for form in _held_forms(array))


def _has_lost_digits(constant: np.ndarray) -> bool:
    """Whether JAX made it from anything but a float32 array of the user's."""
    if constant.dtype.kind != "f" or constant.base is None:
        return False
    return not any(form is constant for form in _held_forms(constant.base))
