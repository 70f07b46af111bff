"""A black box's evaluations since its checkpoint was last written, appended one by one so that a kill loses none.

It is a file beside the checkpoint, and shares its version. Each line is a JSON object, with arrays in base 64.
"""

import base64
import contextlib
import json
import os
import time
import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jcopt.records.evaluation_cache import Entry, EvaluationCache, Query
from jcopt.storage.archive import Header

SYNC_SECONDS = 1.0  # a power cut loses no more than this


class Journal:
    def __init__(self, checkpoint: Path, cache: EvaluationCache) -> None:
        self._path, self._cache = checkpoint.with_name(checkpoint.name + ".journal"), cache
        self._file: BinaryIO | None = None
        self._shape: tuple[int | None, ...] | None = None
        self._due = 0.0

    def replay(self) -> None:
        """Adds what the cache lacks. A line that was cut short is left out."""
        cache = self._cache
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            with contextlib.suppress(ValueError):
                record = json.loads(line)
                if record["place"] != cache.count:
                    continue
                if "form" in record:
                    cache.widen(cache.columns.load(record["form"]))
                x, values, components = (base64.b64decode(text) for text in record["arrays"])
                query = Query(x, record["row"], record["ticket"])
                cache.add(
                    Entry(query, record["run"], np.frombuffer(values), np.frombuffer(components), record["cause"])
                )

    def append(self, entry: Entry) -> None:
        """For the entry that the cache is about to get."""
        cache, query = self._cache, entry.query
        arrays = query.x, entry.values.astype(float).tobytes(), entry.components.astype(float).tobytes()
        record: Header = {
            "place": cache.count,
            "row": query.row,
            "ticket": query.ticket,
            "run": entry.run,
            "cause": entry.cause,
        }
        record |= {"form": cache.columns.dump()} if self._shape != cache.columns.shape else {}
        line = json.dumps(record | {"arrays": [base64.b64encode(array).decode() for array in arrays]})
        self._shape = cache.columns.shape
        try:
            self._file = self._file or self._path.open("ab", buffering=0)
            self._file.write(b"\n" + line.encode())
            if time.monotonic() >= self._due:
                os.fsync(self._file.fileno())
                self._due = time.monotonic() + SYNC_SECONDS
        except OSError as error:
            warnings.warn(f"cannot write {self._path}: {error.strerror}", RuntimeWarning, stacklevel=1)

    def clear(self) -> None:
        if self._file:
            self._file.close()
        self._file = self._shape = None
        with contextlib.suppress(OSError):
            self._path.unlink(missing_ok=True)
