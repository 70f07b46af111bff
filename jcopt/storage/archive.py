"""The file container of results and checkpoints: a NumPy .npz with a JSON header, a version, and no pickle."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jcopt.storage.files import replacing

HEADER = "__header__"


def write_archive(
    path: str | os.PathLike[str], kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Replaces the file in one step: a crash or a full disk leaves the old one whole."""
    path = Path(path)
    text = json.dumps({"format": f"jcopt {kind}", "version": version, **header})
    try:
        with replacing(path) as file:
            np.savez(file, allow_pickle=False, **(arrays | {HEADER: np.frombuffer(text.encode(), np.uint8)}))
    except OSError as error:
        raise OSError(error.errno, f"cannot write the {kind}: {error.strerror or error}", str(path)) from error


def read_archive(path: str | os.PathLike[str], kind: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(arrays.pop(HEADER).tobytes())
            found, found_version = header["format"], int(header["version"])
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            RuntimeError,
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
        ) as error:
            raise damaged(path, kind, error) from error
    if found != f"jcopt {kind}":
        raise ValueError(f"{path} is a {found}, not a jcopt {kind}")
    if found_version > version:
        raise ValueError(
            f"{path} has the newer {kind} format version {found_version}, and this jcopt reads up to {version}: "
            "upgrade jcopt"
        )
    return header, arrays


def read_header(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
    """The header and the arrays of a file of any kind, or None for another program's zip file."""
    with np.load(path, allow_pickle=False) as archive:
        if HEADER not in archive.files:
            return None
        return json.loads(archive[HEADER].tobytes()), {name: archive[name] for name in archive.files}


def damaged(path: str | os.PathLike[str], kind: str, error: Exception) -> ValueError:
    return ValueError(f"{path} is damaged or is not a jcopt {kind} ({type(error).__name__}: {error})")


def named_arrays(tree: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """The leaves of `tree` under dotted names, such as "history.fun"."""
    leaves = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}
