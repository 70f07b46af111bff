"""Reads what the user gave as `known` into rows of the table of evaluations."""

import os
import zipfile
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jcopt.modelling.black_box import BlackBoxForm
from jcopt.modelling.identity.fingerprint import fingerprint
from jcopt.modelling.input.box import Box
from jcopt.modelling.input.functions import OBJECTIVES, Functions
from jcopt.modelling.input.names import Names
from jcopt.records.evaluations import Origin, Rows
from jcopt.records.log import Headings, Log, Logged
from jcopt.records.point_index import unrounded
from jcopt.records.sheets import Sheet, Table
from jcopt.storage.archive import read_any_archive

Known: TypeAlias = Table | Logged | Sequence[Table | Logged]


class KnownReader:
    """The variables are read at once, and the values when the black box has told their names."""

    def __init__(self, known: Known, functions: Functions, box: Box) -> None:
        self._functions, self._n = functions, len(box.lower)
        several = functions.combination == OBJECTIVES
        headings = Headings.of(functions.layout, self._n, 2 if several else 1, Names())
        objective = [] if several else headings.objectives
        tables = [table for each in (known if isinstance(known, list | tuple) else [known]) for table in _tables(each)]
        self.sheets = [Sheet("known", table, headings.variables + objective) for table in tables]
        points = [sheet.points(functions.layout, headings.variables) for sheet in self.sheets]
        x = np.vstack([np.zeros((0, self._n)), *points])
        self.digest = fingerprint(
            (x, np.vstack([np.zeros((0, len(objective))), *(s.numbers(objective) for s in self.sheets)]))
        )
        self.x = unrounded(box, x)

    def rows(self, form: BlackBoxForm) -> Rows:
        """A row comes once, though several results may have inherited it."""
        functions, count = self._functions, form.n_objectives or 1
        named, numbered = (Headings.of(functions.layout, self._n, count, names) for names in (form.names, Names()))
        parts = [np.zeros((0, count + len(named.constraints)))]
        for sheet in self.sheets:
            failed = sheet.failed
            parts.append(np.full((len(failed), parts[0].shape[1]), np.nan))
            if not failed.all():  # or else its call never learnt the columns
                objectives = numbered.objectives if sheet.has(numbered.objectives[0]) else named.objectives
                parts[-1][:] = sheet.numbers(objectives + named.constraints)
                parts[-1][failed, :count] = np.nan
        outputs = np.vstack(parts)
        fun, constraints = np.split(outputs, [count], axis=1)
        fun = fun * (functions.signs(count) if form.n_objectives else functions.sign)
        values = np.hstack([fun.sum(axis=1, keepdims=True), constraints])
        rows = Rows.given(self.x, values, fun[:, : form.n_objectives], Origin.KNOWN)
        if len(self.sheets) == 1:
            return rows
        joined = np.ascontiguousarray(np.hstack([self.x, outputs]))
        return rows.at(np.sort(np.unique(joined.view(f"V{joined.itemsize * joined.shape[1]}"), return_index=True)[1]))


def _tables(given: object) -> Sequence[object]:
    """A result or a front, or the file of one, stands for its log."""
    if isinstance(given, str | os.PathLike) and zipfile.is_zipfile(given) and (found := read_any_archive(given)):
        if (log := Log.load(*found)) is None:
            raise ValueError(f"known: {given} holds no log, as only a black box's result or front does")
        return log.as_known
    if isinstance(given, Logged):
        if (log := given._log) is None:  # noqa: SLF001
            raise ValueError("known: this result has no log, as only a black box's result has")
        return log.as_known
    return [given]
