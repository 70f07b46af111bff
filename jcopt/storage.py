"""Results as named arrays, and as files."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from jcopt.archive import damaged, read_archive, write_archive
from jcopt.result import History, Result

RESULT_VERSION = 1


def named_arrays(tree: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """The leaves of `tree` under dotted names, such as "history.fun"."""
    leaves = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    arrays = named_arrays(result)
    write_archive(path, "result", RESULT_VERSION, {"metadata": result.metadata, "arrays": list(arrays)}, arrays)


def load_result(path: str | os.PathLike[str]) -> Result:
    header, arrays = read_archive(path, "result", RESULT_VERSION)
    try:
        arrays = {name: arrays[name] for name in header["arrays"]}
        history = History(**{field.name: arrays.pop(f"history.{field.name}") for field in dataclasses.fields(History)})
        info = {name.removeprefix("info."): arrays.pop(name) for name in list(arrays) if name.startswith("info.")}
        return Result(**arrays, history=history, info=info, metadata=header["metadata"])
    except (KeyError, TypeError) as error:
        raise damaged(path, "result", error) from error
