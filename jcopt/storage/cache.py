"""A folder of entries that outlast the process. Whatever goes wrong with it costs time, and never an answer."""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import platformdirs

MOST_BYTES = 2**29
FOLDER_NAME = "jcopt-cache"  # a folder called "jcopt" could be imported in place of the package
SUFFIX = ".entry"
OFF = {"0", "off", "no", "false", "none"}
CHECKSUM_BYTES = 32


def cache_folder() -> Path | None:
    """None if the cache is off, or the user has no home."""
    chosen = os.environ.get("JCOPT_CACHE", "").strip()
    if chosen.lower() in OFF:
        return None
    try:
        # On Windows, platformdirs would pass over XDG_CACHE_HOME.
        folder = chosen or Path(os.environ.get("XDG_CACHE_HOME") or platformdirs.user_cache_dir(), FOLDER_NAME)
        return Path(folder).expanduser()
    except RuntimeError:
        return None


def read_entry(key: str) -> bytes | None:
    """Entries hold machine code, so one that another user could have written is not read."""
    if (folder := cache_folder()) is None:
        return None
    path = folder / (key + SUFFIX)
    try:
        with open(path, "rb") as file:
            if not (_is_private(os.stat(folder)) and _is_private(os.fstat(file.fileno()))):
                return None
            checksum, content = file.read(CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the least recently used go first
    return content if checksum == _checksum(key, content) else None


def write_entry(key: str, content: bytes) -> None:
    """In one step, so that another process finds all of it or nothing."""
    if (folder := usable_folder()) is None or len(content) > MOST_BYTES // 4:
        return
    with contextlib.suppress(OSError):
        descriptor, temporary = tempfile.mkstemp(SUFFIX, dir=folder)  # named so that one left by a crash is evicted
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(temporary, folder / (key + SUFFIX))
        finally:
            Path(temporary).unlink(missing_ok=True)
        _evict(folder)


def usable_folder() -> Path | None:
    """The folder, made if need be, unless it cannot be written or others could write it too."""
    if (folder := cache_folder()) is None:
        return None
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(os.stat(folder)) and os.access(folder, os.W_OK) else None
    except OSError:
        return None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps rights elsewhere, and gives each user's folder to that user alone
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    digest = hashlib.sha256(key.encode())
    digest.update(content)
    return digest.digest()


def _evict(folder: Path) -> None:
    entries = []
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):  # another process may be evicting too
            if entry.name.endswith(SUFFIX):
                entries.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > MOST_BYTES:
            Path(path).unlink(missing_ok=True)
