"""Reads CEC 2017's shifts and matrices, which jcopt may not ship, from the user's copy of the organisers' files."""

import os
import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

Location = str | os.PathLike[str]

VARIABLE = "JCOPT_CEC2017_DATA"
REMEDY = (
    'Fetch "CEC2017-Constr-C++Sept 2024.zip" from github.com/P-N-Suganthan/CEC2017 and keep it anywhere. Give the path '
    f"of the zip, or of its inputData folder, as data= (--data in a command) or in the environment variable {VARIABLE}"
)
SHIFT_LENGTH = 100  # a smaller problem takes the first few
MOST_FILE_BYTES, MOST_ZIP_BYTES = 2**20, 2**27  # the organisers' largest file has 245 kB
FULL_EXPONENT = re.compile(r"[eE][+-]\d\d+$")


def is_configured() -> bool:
    return bool(os.environ.get(VARIABLE))


def locate(data: Location | None) -> Path:
    """The folder or zip that `data` names, or else the environment variable."""
    if data is None and not is_configured():
        raise FileNotFoundError(f"CEC 2017 needs the organisers' constants, which jcopt may not ship. {REMEDY}")
    origin, given = (VARIABLE, os.environ[VARIABLE]) if data is None else ("data", data)
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"data must be the path of a folder or a zip, not {given!r:.60}")
    path = Path(os.path.expanduser(given))
    if not given or not (path.is_dir() or path.is_file()):
        raise FileNotFoundError(f"{origin} is {os.fspath(given)!r}, where there is no folder or zip. {REMEDY}")
    return path


def shift(source: Path, number: int, dim: int) -> np.ndarray:
    return _numbers(source, f"shift_data_{number}.txt", SHIFT_LENGTH)[:dim]


def matrix(source: Path, name: str, number: int, dim: int) -> np.ndarray:
    return _numbers(source, f"{name}_{number}_D{dim}.txt", dim * dim).reshape(dim, dim)


def _numbers(source: Path, name: str, count: int) -> np.ndarray:
    copies = _in_folder(source, name) if source.is_dir() else _in_zip(source, name)
    if not copies:
        raise FileNotFoundError(f"{name} is missing from {source}. {REMEDY}")
    try:
        first, *others = (_parse(copy, count) for copy in copies)
    except ValueError as error:
        raise ValueError(f"{name} in {source} is damaged: {error}. {REMEDY}") from None
    if not all(np.array_equal(first, other) for other in others):
        raise ValueError(f"{source} holds copies of {name} that differ. {REMEDY}")
    return first


def _in_folder(folder: Path, name: str) -> set[bytes]:
    """The folder may be inputData itself, or the place where the zip was unpacked."""
    for pattern in (name, f"inputData/{name}", f"*/inputData/{name}"):
        if paths := [path for path in folder.glob(pattern) if path.is_file()]:
            return set(map(_head, paths))
    return set()


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MOST_FILE_BYTES + 1)


def _in_zip(path: Path, name: str) -> set[bytes]:
    if path.stat().st_size > MOST_ZIP_BYTES:
        raise ValueError(f"{path} is over {MOST_ZIP_BYTES >> 20} MB, too large to be searched. {REMEDY}")
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            members = [member for member in archive.infolist() if re.split(r"[/\\]", member.filename)[-1] == name]
            return {_member_head(archive, member) for member in members}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
            raise ValueError(f"{path} is damaged, or is not a zip: {error}. {REMEDY}") from None


def _member_head(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # Python unpacks others without limit
        raise ValueError("its files are compressed by a method other than deflate, so unpack it first")
    with archive.open(member) as file:
        return file.read(MOST_FILE_BYTES + 1)


def _parse(content: bytes, count: int) -> np.ndarray:
    if len(content) > MOST_FILE_BYTES:
        raise ValueError(f"it is over {MOST_FILE_BYTES >> 20} MB, too large for {count} numbers")
    import charset_normalizer  # importing jcopt does not wait for it

    words = str(charset_normalizer.from_bytes(content, cp_isolation=["utf_8", "utf_16"]).best() or "").split()
    values = np.array([_number(word) for word in words])
    if len(words) != count:
        raise ValueError(f"it has {len(words)} numbers, not {count}")
    if not FULL_EXPONENT.search(words[-1]) and all(map(FULL_EXPONENT.search, words[:-1])):
        raise ValueError(f"its last number, {words[-1]:.40}, is cut short")
    return values


def _number(word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError(f"{word!r:.40} is not a finite number")
    return value
