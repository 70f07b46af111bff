"""Keeps engines between processes, in the folder of JAX's persistent cache if one is set.

JAX's own cache is keyed by the traced program, so it spares compiling but not tracing. This one is keyed by what the
trace is made from, which can be listed only for jcopt's own algorithms on formulas that hold no Python object.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jaxlib import xla_client

from jcopt.files import replacing
from jcopt.partition import Skeleton
from jcopt.run.kernel import lower_for
from jcopt.tracing import Traced

T = TypeVar("T")
PACKAGE = Path(__file__).parents[1]


@dataclasses.dataclass(frozen=True)
class Shelf:
    """The entries of one engine. Without a `stem` nothing is kept. An entry that cannot be used is made again."""

    stem: Path | None
    device: Any

    def value(self, name: str, make: Callable[[], T]) -> T:
        if self.stem is None:
            return make()
        with contextlib.suppress(Exception):
            return _read(self.stem.with_suffix(f".{name}"))
        value = make()
        with contextlib.suppress(OSError):
            _write(self.stem.with_suffix(f".{name}"), value)
        return value

    def program(
        self, name: str, function: Callable[..., Any], *arguments: Any, hasty: bool
    ) -> Callable[[], jax.stages.Compiled]:
        """Like `lower_for`, but traces and compiles only if the shelf does not hold the program."""
        lower = functools.partial(lower_for, self.device, function, *arguments, hasty=hasty)
        if self.stem is None:
            return lower()
        path, left_to_jax = self.stem.with_suffix(f".{name}"), False
        with contextlib.suppress(Exception):
            entry = _read(path)
            if not (left_to_jax := entry is None):
                (code, outputs), inputs = entry, jax.tree.structure((arguments, {}))
                loaded = deserialize_and_load(code, inputs, outputs, self.device.client, [self.device])
                return lambda: loaded
        return lower(keep=None if left_to_jax else functools.partial(_keep, path))


def _keep(path: Path, program: jax.stages.Compiled) -> None:
    try:
        code, _, outputs = serialize(program)
        entry = code, outputs
    except (NotImplementedError, ValueError):  # such as one whose large constants JAX passes as arguments
        entry = None
    with contextlib.suppress(OSError):
        _write(path, entry)


def _read(path: Path) -> Any:
    return pickle.loads(zlib.decompress(path.read_bytes()))  # zlib's checksum refuses a damaged file


def _write(path: Path, value: Any) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(zlib.compress(pickle.dumps(value), 1))


def shelf_for(algorithm: Skeleton, function: Any, inputs: Any, device: Any) -> Shelf:
    """The shelf of `algorithm` on `function`. The repr of `inputs` must tell all else that shapes the program."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    # A folder that is remote, or limited in size, is left to JAX.
    usable = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_max_size"] == -1
    known = isinstance(function, Traced) and function.owner is None and _is_built_in(algorithm)
    if not (folder and "://" not in str(folder) and usable and known and device.platform == "cpu" and _sources()):
        return Shelf(None, device)
    recipe = (
        _sources(),
        sys.version,
        [library.__version__ for library in (jax, jaxlib, np)],
        sorted((name, value) for name, value in settings.items() if "cache" not in name),
        os.environ.get("XLA_FLAGS"),
        (device.id, xla_client.get_topology_for_devices([device]).fingerprint()),  # the CPU's instruction set
        algorithm,
        function,
        inputs,
    )
    return Shelf(Path(folder, f"jcopt-{hashlib.sha256(repr(recipe).encode()).hexdigest()}"), device)


def _is_built_in(algorithm: Skeleton) -> bool:
    """Whether it is made of jcopt's own classes and plain settings alone."""

    def plain(structure: Any) -> bool:
        kind, settings = structure.node_data() or (type(None), None)
        if kind is not type(None) and not kind.__module__.startswith("jcopt."):
            return False
        simple = all(isinstance(setting, int | float | str | None) for setting in settings or ())
        return simple and all(map(plain, structure.children()))

    return plain(algorithm.structure) and all(leaf is None for leaf in algorithm.static_leaves)


@functools.cache
def _sources() -> str | None:
    """A digest of jcopt's code, or None where it has no source files."""
    files = sorted(PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest() if files else None
