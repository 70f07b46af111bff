"""For commands and scripts: loading objects from a user's file."""

import importlib.util
import sys
from pathlib import Path
from typing import Any

import jax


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
