"""A new process for each contender, so that none inherits another's memory, threads or compiled code."""

import concurrent.futures
import importlib
import multiprocessing
import os
import warnings
from typing import Any

from benchmarks.machine import CORES, pin

Cell = dict[str, Any]

# The matrices here are tiny: threads in the linear algebra would only slow the peers.
ENVIRONMENT = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class Process:
    """It starts at the first call, pinned before it imports anything."""

    def __init__(self, cores: int = CORES, compilation_cache: str | None = None) -> None:
        os.environ.update(ENVIRONMENT)
        context = multiprocessing.get_context("spawn")
        self._pool = concurrent.futures.ProcessPoolExecutor(1, context, _start, (cores, compilation_cache))

    def call(self, function: str, **arguments: Any) -> Cell:
        """Calls "module.function" of this package. It is given by name so that only the new process imports it."""
        return self._pool.submit(_call, function, arguments).result()

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool.shutdown(cancel_futures=True)


def load(module: str) -> Any:
    """A module of this package."""
    return importlib.import_module(f"benchmarks.{module}")


def _start(cores: int, compilation_cache: str | None) -> None:
    pin(cores)
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ["JCOPT_CACHE"] = "off"  # or a time to compile would be one to load
    if compilation_cache:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = compilation_cache


def _call(function: str, arguments: dict[str, Any]) -> Cell:
    warnings.simplefilter("ignore", RuntimeWarning)  # the problems have poles inside their boxes
    module, _, name = function.rpartition(".")
    return getattr(load(module), name)(**arguments)
