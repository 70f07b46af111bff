"""For commands and scripts: loading objects from a user's file, and keeping compiled code between processes."""

import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

import jax

CACHE_BYTES = 2**29


def load_object(reference: str) -> Any:
    """The object that "my_file.py:name" refers to."""
    file, _, name = reference.rpartition(":")
    path = Path(file).expanduser()
    if path.suffix != ".py" or not name.isidentifier():
        raise ValueError(f"{reference!r} must have the form my_file.py:name")
    if not path.is_file():
        raise ValueError(f"the file {file} does not exist")
    specification = importlib.util.spec_from_file_location(f"_jcopt_user_{path.stem}", path)
    assert specification and specification.loader
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.append(str(path.resolve().parent))  # for the file's own imports
    try:
        with jax.enable_x64(True):  # or arrays that the file makes would be rounded to float32
            specification.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"running {file} failed with {type(error).__name__}: {error}") from error
    if not hasattr(module, name):
        raise ValueError(f"{file} defines nothing called {name!r}")
    return getattr(module, name)


def cache_folder() -> Path:
    if folder := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(folder) / "jcopt"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jcopt"


def enable_compilation_cache() -> None:
    """For jcopt's own commands: turns on JAX's persistent cache, unless the user has chosen a folder for it already."""
    jax.config.update("jax_traceback_in_locations_limit", 0)  # which makes lowering quicker
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = cache_folder() / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # without a cache the command is only slower
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
