"""A user's model as a JAX function from a vector of parameters to a vector of real values."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jcopt.fits.parameters import Form, Shape, Template
from jcopt.local.differences.on_host import Stencil
from jcopt.local.differences.step_search import searched_column
from jcopt.local.linear import matvec
from jcopt.modelling.identity.cache_keys import hashable
from jcopt.modelling.identity.fingerprint import fingerprint
from jcopt.xla.arrays import Array, PyTree
from jcopt.xla.compiling.callbacks import call_host

Model = Callable[[PyTree, PyTree], PyTree]


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    model: Model
    form: Form
    x: Template
    shared: tuple[np.ndarray | None, ...]  # the arrays of x, or None where each fit is handed its own
    shape: Shape  # of one fit's data
    is_complex: bool  # then each datum gives two values
    on_host: bool  # whether it is plain Python, which compiled code has to call

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def identity(self) -> Hashable:
        shared = tuple(None if array is None else fingerprint(array) for array in self.shared)
        trees = self.form.template.identity, self.form.shapes, self.x.identity
        return hashable(self.model), trees, shared, self.shape, self.is_complex, self.on_host

    def __call__(self, p: jax.Array, own: Sequence[Array], bounds: Sequence[Array]) -> jax.Array:
        """Only a model on the host needs the `bounds`, to keep its differences inside them."""
        if self.on_host:
            return _through_the_host(self, p, tuple(own), tuple(bounds))
        return self.values(jnp, p, own).astype(p.dtype)

    def x_with(self, own: Sequence[Array]) -> PyTree:
        remaining = iter(own)
        return self.x.fill([next(remaining) if array is None else array for array in self.shared])

    def returned(self, p: Array, own: Sequence[Array]) -> PyTree:
        return self.model(self.x_with(own), self.form.tree(p))

    def values(self, xp: ModuleType, p: Array, own: Sequence[Array]) -> jax.Array:
        returned = self.returned(p, own)
        values = xp.broadcast_to(xp.asarray(returned), self.shape).ravel()
        return xp.stack([values.real, values.imag], axis=-1).ravel() if self.is_complex else values


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _through_the_host(curve: Curve, p: jax.Array, own: tuple[Array, ...], bounds: tuple[Array, ...]) -> jax.Array:
    def values(p: np.ndarray, *own: np.ndarray) -> list[np.ndarray]:
        return [_on_host(curve, own, p)]

    return call_host(values, [jax.ShapeDtypeStruct((curve.size,), p.dtype)], p, *own)[0]


@_through_the_host.defjvp
def _differences(curve: Curve, primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    def linearised(p: np.ndarray, lower: np.ndarray, upper: np.ndarray, *own: np.ndarray) -> list[np.ndarray]:
        function, p = functools.partial(_on_host, curve, own), p.astype(np.float64)
        values, stencil = function(p), Stencil(lower, upper, np.minimum(upper - lower, np.maximum(np.abs(p), 1)))
        finite = np.isfinite(values)  # the others may be at data that are left out
        slopes = np.zeros((len(values), len(p)))
        for i in np.flatnonzero(upper > lower).tolist():
            column = searched_column(stencil, lambda p: function(p)[finite], p, values[finite], i, False, np.s_[:])
            slopes[finite, i] = column.slopes
        return [values, np.nan_to_num(slopes)]

    p, own, bounds = primals
    shapes = [jax.ShapeDtypeStruct(shape, p.dtype) for shape in [(curve.size,), (curve.size, len(p))]]
    values, slopes = call_host(linearised, shapes, p, *bounds, *own)
    return values, matvec(slopes, tangents[0])


def _on_host(curve: Curve, own: Sequence[np.ndarray], p: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"), jax.enable_x64(True):
        return np.asarray(curve.values(np, p.astype(np.float64), own), np.float64)
