"""The file container of results and checkpoints: a NumPy .npz with a JSON header, a version, and no pickle."""

import contextlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jcopt.storage.files import replacing
from jcopt.storage.migrations import Arrays, Header, upgrade
from jcopt.xla.arrays import PyTree

HEADER = "__header__"
BROKEN_ZIP = zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError
UNREADABLE = *BROKEN_ZIP, LookupError, TypeError, ValueError, AttributeError


def write_archive(path: str | os.PathLike[str], kind: str, version: int, header: Header, arrays: PyTree) -> None:
    """Replaces the file in one step: a crash or a full disk leaves the old one whole."""
    path = Path(path)
    text = json.dumps({"format": f"jcopt {kind}", "version": version, **header})
    try:
        with replacing(path) as file:
            np.savez(file, allow_pickle=False, **(arrays | {HEADER: np.frombuffer(text.encode(), np.uint8)}))
    except OSError as error:
        raise OSError(error.errno, f"cannot write the {kind}: {error.strerror or error}", str(path)) from error


def read_archive(path: str | os.PathLike[str], kind: str, version: int) -> tuple[Header, Arrays]:
    """A file of this `version`, or an earlier one in today's form."""
    with open(path, "rb") as file, _reading(path, kind), np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive.files}
        header = json.loads(arrays.pop(HEADER).tobytes())
        found, found_version = header["format"], int(header["version"])
    if found != f"jcopt {kind}":
        raise ValueError(f"{path} is a {found}, not a jcopt {kind}")
    if found_version > version:
        raise ValueError(
            f"{path} has the newer {kind} format version {found_version}, and this jcopt reads up to {version}: "
            "upgrade jcopt"
        )
    with _reading(path, kind):
        upgrade(header, arrays)
    return header, arrays


def read_any_archive(path: str | os.PathLike[str]) -> tuple[Header, Arrays] | None:
    """A file of any kind, or None for another program's zip file."""
    with np.load(path, allow_pickle=False) as archive:
        if HEADER not in archive.files:
            return None
        header = json.loads(archive[HEADER].tobytes())
    return read_archive(path, header["format"].removeprefix("jcopt "), header["version"])


@contextlib.contextmanager
def _reading(path: str | os.PathLike[str], kind: str) -> Iterator[None]:
    try:
        yield
    except UNREADABLE as error:
        raise damaged(path, kind, error) from error


def damaged(path: str | os.PathLike[str], kind: str, error: BaseException) -> ValueError:
    return ValueError(f"{path} is damaged or is not a jcopt {kind} ({type(error).__name__}: {error})")


def named_arrays(tree: PyTree, prefix: str = "") -> Arrays:
    """The leaves of `tree` under dotted names, such as "history.fun"."""
    leaves = jax.tree.leaves_with_path(tree)
    return {prefix + jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}
