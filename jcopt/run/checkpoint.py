"""Saves the board now and then, and restores it, so that a killed call resumes to the same bits."""

import hashlib
import os
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jcopt.archive import damaged, read_archive, write_archive
from jcopt.run.board import Board
from jcopt.run.loop import Run
from jcopt.storage import named_arrays

CHECKPOINT_VERSION = 1
LEAST_INTERVAL_SECONDS = 1.0
MOST_TIME_SHARE = 0.02  # of the call's time spent on saving


def fingerprint(text: str, arrays: Any) -> str:
    digest = hashlib.sha256(text.encode())
    for leaf in jax.tree.leaves(arrays):
        array = np.asarray(leaf)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


class Checkpoint:
    """`identity` names the parts of a call that must match for it to resume; `versions` are those of the libraries."""

    def __init__(self, path: str | os.PathLike[str], identity: dict[str, str], versions: dict[str, str]) -> None:
        self.path, self.identity, self.versions = Path(path), identity, versions
        if jax.process_count() > 1:
            self.path = self.path.with_name(f"{self.path.name}.{jax.process_index()}-of-{jax.process_count()}")
        self._due = 0.0
        self._saved = read_archive(self.path, "checkpoint", CHECKPOINT_VERSION) if self.path.exists() else None
        if self._saved:
            self._refuse_another_call(self._saved[0])
        elif not self.path.parent.is_dir():
            raise FileNotFoundError(f"checkpoint: the folder {self.path.parent} does not exist; create it first")

    def _refuse_another_call(self, header: dict[str, Any]) -> None:
        saved = header.get("identity", {})
        # The digest of the formulas follows the way that JAX or Python writes them down, which an upgrade changes.
        same_versions = header.get("versions") == self.versions
        for part, digest in self.identity.items():
            if saved.get(part) != digest and (same_versions or part != "problem formula"):
                raise ValueError(
                    f"the checkpoint {self.path} belongs to a call with a different {part}: "
                    "repeat that call, choose another path, or delete the file"
                )

    def restore(self, board: Board, lanes: Run) -> None:
        """Puts what was saved onto the board. `lanes` gives the shapes of a run's state."""
        if not self._saved:
            return
        header, arrays = self._saved
        try:
            for name, table in _tables(board).items():
                table[:] = arrays[name]
            under_way = arrays["under_way"].tolist()
        except (KeyError, ValueError) as error:
            raise damaged(self.path, "checkpoint", error) from error
        # An algorithm's state is private to its code: under other code, runs that were under way start again.
        names = named_arrays(lanes, "run.")
        fits = all(name in arrays and arrays[name].shape[1:] == like.shape[1:] for name, like in names.items())
        if under_way and fits and header["versions"] == self.versions:
            runs = jax.tree.unflatten(jax.tree.structure(lanes), [arrays[name] for name in names])
            board.under_way = {run: (runs, lane) for lane, run in enumerate(under_way)}

    def save(self, board: Board) -> None:
        """Writes the file. If that fails the work goes on, with a warning, and the last good file stays."""
        began = time.monotonic()
        with board.lock:
            arrays = {name: table.copy() for name, table in _tables(board).items()}
            under_way = dict(board.under_way)
        states = [jax.tree.map(lambda leaf, i=lane: np.asarray(leaf)[i], runs) for runs, lane in under_way.values()]
        arrays["under_way"] = np.array(list(under_way), np.int64)
        if states:
            arrays |= named_arrays(jax.tree.map(lambda *rows: np.stack(rows), *states), "run.")
        header = {"identity": self.identity, "versions": self.versions}
        try:
            write_archive(self.path, "checkpoint", CHECKPOINT_VERSION, header, arrays)
        except OSError as error:
            warnings.warn(f"{error}; the last good checkpoint is kept", RuntimeWarning, stacklevel=2)
        self._due = time.monotonic() + max(LEAST_INTERVAL_SECONDS, (time.monotonic() - began) / MOST_TIME_SHARE)

    def save_if_due(self, board: Board) -> None:
        if time.monotonic() >= self._due:
            self.save(board)


def _tables(board: Board) -> dict[str, np.ndarray]:
    return named_arrays({"ledger": board.ledgers, "info": board.info, "done": board.done})
