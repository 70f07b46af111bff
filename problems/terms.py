"""Terms that appear in more than one suite."""

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array


def indices(x: Array) -> np.ndarray:
    """The i = 1..n of a formula's sum over x."""
    return np.arange(1.0, len(x) + 1)


def times(x: Array, matrix: npt.ArrayLike) -> Array:
    """The row vector x times a matrix. Unlike `@`, this fuses with its neighbours and keeps its precision on a GPU."""
    return jnp.sum(x[:, None] * np.array(matrix, dtype=float), axis=0)


def root(u: Array) -> Array:
    """sqrt(u) with slope 0 at u = 0, where the plain root would turn the derivatives of smooth terms into NaN."""
    zero = u == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, u)))


def bump(x: Array) -> Array:
    """Keane's bump function."""
    cos2 = jnp.cos(x) ** 2
    return -jnp.abs(jnp.sum(cos2**2) - 2 * jnp.prod(cos2)) / jnp.sqrt(jnp.sum(indices(x) * x**2))


def rosenbrock(z: Array) -> Array:
    """Rosenbrock's valley, moved so that its minimum is at z = 0."""
    u = z + 1
    return jnp.sum(100 * (u[:-1] ** 2 - u[1:]) ** 2 + z[:-1] ** 2)


def griewank(z: Array) -> Array:
    """Griewank's function."""
    return jnp.sum(z**2) / 4000 - jnp.prod(jnp.cos(z / np.sqrt(indices(z)))) + 1
