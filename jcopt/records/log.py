"""The table of evaluations as users see it and store it, with flat, named columns."""

import dataclasses
import functools
import json
from typing import NamedTuple

import numpy as np

from jcopt.modelling.input.names import Names
from jcopt.modelling.input.variables import Layout
from jcopt.records.evaluations import NO_RUN, Origin, Rows
from jcopt.storage.archive import Arrays, Header

BOOKKEEPING = ("seed", "failed", "sweep")


class Headings(NamedTuple):
    """The names of the columns. One that is taken gets its kind in front, as in "x.f" or "ineq.mass"."""

    variables: list[str]
    objectives: list[str]
    constraints: list[str]

    @staticmethod
    def of(layout: Layout | None, n: int, objectives: int, names: Names) -> "Headings":
        own = ["f"] if objectives == 1 else [f"f[{i}]" for i in range(objectives)]
        taken = {*own, *BOOKKEEPING}

        def free(kind: str, label: str) -> str:
            while label in taken:
                label = f"{kind}.{label}"
            taken.add(label)
            return label

        labels = [f"x[{i}]" for i in range(n)] if layout is None else layout.column_labels()
        variables = [free("x", label) for label in labels]
        constraints = [free(kind, label) for kind in ("ineq", "eq") for label in names.labels(kind)]
        own = [free("f", label) for label in names.objectives] or own
        return Headings(variables=variables, objectives=own, constraints=constraints)


def layout_in(metadata: Header) -> Layout | None:
    fields = metadata.get("variables")
    return Layout(json.dumps(fields), template=getattr(fields, "template", None)) if fields else None


def as_columns(metadata: Header, x: np.ndarray, fun: np.ndarray, ineq: np.ndarray, eq: np.ndarray) -> Arrays:
    """Stacks of points and of their values, of which `fun` has a column for each objective."""
    layout, names = layout_in(metadata), Names.stored_in(metadata, ineq.shape[1], eq.shape[1])
    headings = Headings.of(layout, x.shape[1], fun.shape[1], names)
    columns = [*(x.T if layout is None else layout.to_columns(x)), *fun.T, *ineq.T, *eq.T]
    labels = [label for group in headings for label in group]
    return {label: np.array(column) for label, column in zip(labels, columns, strict=True)}


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """The columns are built only when someone reads them."""

    rows: Rows
    signs: list[int]  # that turn several objectives into the user's
    seeds: np.ndarray
    swept: bool
    n_ineq: int
    first_failure: str | None
    metadata: Header
    unread: list[Arrays]  # tables that came as `known`, if the call ended before their columns had names
    own_sweep_rows: np.ndarray | None = None  # that of each run of the result that holds this log
    settings: Arrays = dataclasses.field(default_factory=dict)  # in each row of a grid

    @functools.cached_property
    def columns(self) -> Arrays:
        """Of the rows that the call asked for."""
        return self._columns(self.rows.of_origin(Origin.ASKED))

    @property
    def as_known(self) -> list[Arrays]:
        """What a later call goes on from: all that was given too, and of one row of a sweep its own."""
        rows = self.rows.at(np.argsort(self.rows.origins == Origin.ASKED, kind="stable"))
        if layout := layout_in(self.metadata):  # a known option may have left the catalogue
            rows = rows.at((rows.origins == Origin.ASKED) | layout.can_express(rows.x))
        if self.own_sweep_rows is not None:
            rows = rows.at(np.isin(rows.sweep_rows, self.own_sweep_rows))
        return [*self.unread, self._columns(rows)]

    def dump(self) -> tuple[Header, Arrays]:
        header = {"signs": self.signs, "swept": self.swept, "n_ineq": self.n_ineq, "first_failure": self.first_failure}
        arrays = self.rows._asdict() | {"seeds": self.seeds}
        if self.own_sweep_rows is not None:
            arrays["own_sweep_rows"] = self.own_sweep_rows
        for number, table in enumerate(self.unread):
            arrays |= {f"unread.{number}.{place}": column for place, column in enumerate(table.values())}
        header["unread"] = [list(table) for table in self.unread]
        if self.settings:
            header["settings"], arrays["settings"] = list(self.settings), np.array(list(self.settings.values()))
        return {"log": header}, {f"log.{name}": array for name, array in arrays.items()}

    @staticmethod
    def load(header: Header, arrays: Arrays) -> "Log | None":
        """That of a stored result or front, if it has one."""
        if (own := header.get("log")) is None:
            return None
        return Log(
            rows=Rows._make(arrays[f"log.{name}"] for name in Rows._fields),
            signs=own["signs"],
            seeds=arrays["log.seeds"],
            swept=own["swept"],
            n_ineq=own["n_ineq"],
            first_failure=own["first_failure"],
            metadata=header["metadata"],
            unread=[
                {heading: arrays[f"log.unread.{number}.{place}"] for place, heading in enumerate(headings)}
                for number, headings in enumerate(own["unread"])
            ],
            own_sweep_rows=arrays.get("log.own_sweep_rows"),
            settings=dict(zip(own.get("settings", ()), arrays.get("log.settings", ()), strict=True)),
        )

    def _columns(self, rows: Rows) -> Arrays:
        f, ineq, eq = np.split(rows.values, [1, 1 + self.n_ineq], axis=1)
        fun = rows.objectives * np.array([self.signs]) if self.signs else -f if self.metadata.get("maximize") else f
        own = {
            "seed": np.where(rows.runs == NO_RUN, -1, self.seeds[rows.runs % len(self.seeds)]),
            "failed": rows.failed,
        }
        if self.swept:
            own["sweep"] = rows.sweep_rows
        columns = as_columns(self.metadata, rows.x, fun, ineq, eq) | own
        for name, values in self.settings.items():
            asked_with = np.where(rows.runs == NO_RUN, np.nan, values[rows.runs // len(self.seeds)])
            columns.setdefault(f"settings.{name}", asked_with)
        return columns


class Logged:
    """What a result or a front tells of a black box's evaluations."""

    _log: Log | None

    @property
    def log(self) -> Arrays | None:
        """Every evaluation that the call made of a black box, as flat columns for `pandas.DataFrame`."""
        return None if self._log is None else self._log.columns

    @property
    def failures(self) -> int:
        """How many evaluations in the log failed."""
        return 0 if self._log is None else int(self._log.rows.failed.sum())

    @property
    def first_failure(self) -> str | None:
        """The cause of the first of them."""
        return None if self._log is None else self._log.first_failure
