"""JAX's settings and devices as the solvers need them, for one thread and one block only."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax import lax

from jcopt.xla.arrays import is_traced
from jcopt.xla.meshes import is_on_a_mesh


def own_settings(x64: bool) -> contextlib.AbstractContextManager[object]:
    """For work on the host, outside any transformation."""
    # Entering a setting takes microseconds, which a short call notices.
    usual = jax.numpy_dtype_promotion.value == "standard" and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    usual &= not (jax.debug_nans.value or jax.debug_infs.value)
    return jax.enable_x64(x64) if usual and not is_on_a_mesh() else _all_settings(x64)


@contextlib.contextmanager
def tracing_settings(x64: bool) -> Iterator[None]:
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("standard"), jax.disable_jit(False):
        yield


@contextlib.contextmanager
def _all_settings(x64: bool) -> Iterator[None]:
    """A solver's state holds NaN and inf by design."""
    no_mesh = jax.set_mesh(None) if is_on_a_mesh() else contextlib.nullcontext()
    with tracing_settings(x64), jax.debug_nans(False), jax.debug_infs(False), no_mesh:
        yield


def is_transformed(*inputs: object) -> bool:
    """Whether the caller is inside `jit` or the like, where even an operation on constants gives a tracer."""
    with jax.disable_jit(False):
        return is_traced(inputs, lax.iota(np.int32, 1))


def full_precision(dtype: np.dtype) -> contextlib.AbstractContextManager[object]:
    """A GPU would otherwise round the factors of a float32 product to TF32's three digits."""
    wanted = dtype == np.float32 and jax.default_matmul_precision.value is None
    return jax.default_matmul_precision("highest") if wanted else contextlib.nullcontext()


def compile_settings() -> tuple[str | None, bool]:
    """Those of the user's settings that change what a traced program computes, and so belong in a cache's key."""
    return jax.default_matmul_precision.value, jax.threefry_partitionable.value


def chosen_devices() -> list[jax.Device]:
    """The device that `jax.default_device` names, or else every local one."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def devices_of(platform: str) -> list[jax.Device]:
    """Those that JAX may use in this process, if any."""
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        return []


def host_device() -> jax.Device:
    """The CPU, unless `JAX_PLATFORMS` has left it out."""
    return (devices_of("cpu") or jax.local_devices())[0]
