"""Writes a file so that a crash or a full disk leaves the old one whole."""

import contextlib
import errno
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

LONGEST_STEM = 40  # of the temporary name, which must fit wherever the final one does


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path`, or of its target if it is a link, once it is whole."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, f"the folder {target.parent} does not exist", str(path))
    try:
        old = os.stat(path)
    except FileNotFoundError:
        old = None
    if old and not stat.S_ISREG(old.st_mode):  # a pipe or a device is written to, not replaced
        with open(path, "wb") as file:
            yield file
        return
    if old and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "the file is read-only", str(path))
    temporary = target.with_name(f".{target.name[:LONGEST_STEM]}.{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            if old:
                _take_over(temporary, old)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _take_over(path: Path, old: os.stat_result) -> None:
    """Gives `path` the old file's owner and mode, where that is allowed. A network share may refuse both."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(path, old.st_uid, old.st_gid)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))
