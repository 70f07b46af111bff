"""Compiled programs as bytes, and all outside a program that decides what XLA makes of it."""

import functools
import os
import pickle
import platform
import sys

import jax
import numpy as np
from jax.stages import Compiled

from jcopt.xla.arrays import PyTree
from jcopt.xla.compiling.optimisation import KERNEL_OPTIONS, RUNTIME_OPTIONS

CPU_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")
# In the names of JAX's settings. Rank promotion only decides whether a broadcast warns or raises,
# and a program's device is given.
NO_EFFECT_ON_CODE = ("cache", "log", "traceback", "pprint", "rank_promotion", "default_device")


def to_bytes(program: Compiled, uses_lapack: bool) -> bytes:
    from jax.experimental.serialize_executable import serialize

    code, _, results = serialize(program)
    return pickle.dumps((code, results, uses_lapack))


def from_bytes(stored: bytes, arguments: tuple[PyTree, ...], device: jax.Device) -> Compiled:
    """The program for `arguments` like those that it was compiled for."""
    from jax.experimental.serialize_executable import deserialize_and_load

    code, results, uses_lapack = pickle.loads(stored)
    if uses_lapack:
        _load_lapack()
    return deserialize_and_load(code, jax.tree.structure((arguments, {})), results, device.client, [device])


def environment(device: jax.Device) -> list[object]:
    return [
        *tracing_environment(),
        (device.client.platform_version, device.device_kind, device.id, device.client.device_count()),
        (_processor(), available_cores()),
        (os.environ.get("XLA_FLAGS"), KERNEL_OPTIONS, RUNTIME_OPTIONS),
    ]


def tracing_environment() -> list[object]:
    settings = {k: v for k, v in jax.config.values.items() if not any(word in k for word in NO_EFFECT_ON_CODE)}
    return [(sys.version, np.__version__, jax.__version__, jax.lib.__version__), sorted(settings.items())]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _processor() -> list[str]:
    """Its model and instruction sets or, where the system does not list those, the name of this very machine."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**14).partition("\n\n")[0]
    except OSError:
        first = ""
    found = [line for line in first.splitlines() if line.startswith(CPU_FIELDS)]
    return [platform.machine(), *(found or [platform.node(), platform.processor()])]


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines as it lowers a call to one. A program that is only loaded would crash without."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))
