"""The hardware and versions behind the figures."""

import datetime
import importlib.metadata
import platform
import re
from pathlib import Path

import jax

from benchmarks.machine import CAN_PIN, CORES
from benchmarks.process import Cell
from jcopt.version import __version__

PACKAGES = ["jax", "numpy", "scipy", "pygmo", "pymoo", "evosax", "nlopt", "casadi", "pyscipopt"]


def describe() -> Cell:
    devices = jax.local_devices()
    versions = [f"Python {platform.python_version()}", f"jcopt {__version__}", *map(_version, PACKAGES)]
    cores = f"{CORES} cores" + ("" if CAN_PIN else " (this system cannot pin a process to one)")
    hardware = f"{_processor()}, {cores}, {platform.system()}. JAX runs on {len(devices)} x {devices[0].device_kind}"
    return {"text": f"{datetime.date.today()}. {hardware}, in float64. {', '.join(versions)}."}


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    return model[1] if model else platform.processor() or platform.machine()


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"
