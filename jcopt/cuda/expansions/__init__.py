"""Operations that have no node of their own, written in JAX in terms of those that have.

Each takes the primitive's operands and parameters, and is traced with 64-bit types on and rank promotion allowed.
"""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jcopt.cuda.expansions import arrays, factorisations, random_bits, scatters, sorting, special, spectra
from jcopt.xla.rewriting.factorisations import FORMS

EXPANSIONS: dict[str, Callable[..., Array | Sequence[Array]]] = {
    "argmax": functools.partial(arrays.first_extreme, jnp.max),
    "argmin": functools.partial(arrays.first_extreme, jnp.min),
    "cumsum": functools.partial(arrays.cumulative, "add", lax.reduce_sum, lax.add),
    "cumprod": functools.partial(arrays.cumulative, "mul", lax.reduce_prod, lax.mul),
    "cummax": functools.partial(arrays.cumulative, "max", lax.reduce_max, lax.max),
    "cummin": functools.partial(arrays.cumulative, "min", lax.reduce_min, lax.min),
    "cumlogsumexp": arrays.cumlogsumexp,
    "conv_general_dilated": arrays.convolution,
    "dot_general": arrays.product,
    "reduce": arrays.fold,
    "reduce_window_sum": functools.partial(arrays.pool, "add", lax.reduce_sum),
    "reduce_window_max": functools.partial(arrays.pool, "max", lax.reduce_max),
    "reduce_window_min": functools.partial(arrays.pool, "min", lax.reduce_min),
    "tile": arrays.tile,
    "scatter": functools.partial(scatters.scatter, None),
    "scatter-add": functools.partial(scatters.scatter, "add"),
    "scatter-sub": functools.partial(scatters.scatter, "sub"),
    "scatter-mul": functools.partial(scatters.scatter, "mul"),
    "scatter-min": functools.partial(scatters.scatter, "min"),
    "scatter-max": functools.partial(scatters.scatter, "max"),
    "sort": sorting.sort,
    "top_k": sorting.top_k,
    **FORMS,
    "qr": factorisations.qr,
    "tridiagonal_solve": factorisations.tridiagonal_solve,
    "eigh": spectra.eigh,
    "svd": spectra.svd,
    "bessel_i0e": functools.partial(special.scaled_bessel, 0),
    "bessel_i1e": functools.partial(special.scaled_bessel, 1),
    "digamma": special.digamma,
    "igamma": functools.partial(special.incomplete_gamma, False),
    "igammac": functools.partial(special.incomplete_gamma, True),
    "polygamma": special.polygamma,
    "polynomial": special.polynomial,
    "regularized_incomplete_beta": special.incomplete_beta,
    "zeta": special.zeta,
    "random_bits": random_bits.bits,
    "random_fold_in": random_bits.fold_in,
    "random_seed": random_bits.seed,
    "random_split": random_bits.split,
    "random_unwrap": random_bits.unwrap,
    "random_wrap": random_bits.wrap,
    "threefry2x32": random_bits.threefry2x32,
}
