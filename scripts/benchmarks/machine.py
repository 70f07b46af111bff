"""Cores, memory and clocks, as a measuring process sees them."""

import contextlib
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")

CAN_PIN = hasattr(os, "sched_setaffinity")
_ALLOWED = sorted(os.sched_getaffinity(0)) if CAN_PIN else list(range(os.cpu_count() or 1))
CORES = len(_ALLOWED)
CORE_COUNTS = sorted({1, CORES})
REPEATS = 3


def pin(cores: int) -> None:
    """Keeps this process on that many cores, where the system allows it. Each thread has to be told."""
    if CAN_PIN:
        threads = [int(task.name) for task in Path("/proc/self/task").glob("*")]
        for thread in threads or [0]:
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(thread, _ALLOWED[-cores:])


def peak_megabytes() -> float | None:
    """The most host memory that this process has held."""
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def device_megabytes() -> float | None:
    """The most memory that JAX has held on any accelerator."""
    import jax

    peak = max((device.memory_stats() or {}).get("peak_bytes_in_use", 0) for device in jax.local_devices())
    return peak / 1e6 if peak else None


def timed(function: Callable[..., Outcome], *arguments: Any, **options: Any) -> tuple[float, Outcome]:
    began = time.perf_counter()
    outcome = function(*arguments, **options)
    return time.perf_counter() - began, outcome


def best_of(function: Callable[[], Outcome], patience: float, repeats: int = REPEATS) -> tuple[float, Outcome]:
    """The fastest of several calls. No further call starts that would end more than `patience` seconds in."""
    spent, outcome = timed(function)
    fastest = spent
    for _ in range(repeats - 1):
        if spent + fastest > patience:
            break
        seconds, outcome = timed(function)
        fastest, spent = min(fastest, seconds), spent + seconds
    return fastest, outcome
