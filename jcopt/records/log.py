"""A black box's evaluations as a table with flat, named columns."""

import dataclasses
import functools
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jcopt.modelling.input.names import Names
from jcopt.modelling.input.variables import Layout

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
        return Headings(variables=variables, objectives=own, constraints=constraints)


def layout_in(metadata: Mapping[str, Any]) -> Layout | None:
    return Layout(json.dumps(metadata["variables"])) if "variables" in metadata else None


def as_columns(metadata: Mapping[str, Any], x: Any, fun: Any, ineq: Any, eq: Any) -> dict[str, np.ndarray]:
    """Stacks of points and of their values, of which `fun` has a column for each objective."""
    layout, names = layout_in(metadata), Names.stored_in(metadata, ineq.shape[1], eq.shape[1])
    headings = Headings.of(layout, x.shape[1], fun.shape[1], names)
    columns = [*(x.T if layout is None else layout.to_columns(x)), *fun.T, *ineq.T, *eq.T]
    labels = [label for group in headings for label in group]
    return {label: np.array(column) for label, column in zip(labels, columns, strict=True)}


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """The evaluations in the order in which they ended. The columns are built only when someone reads them."""

    x: np.ndarray
    values: np.ndarray  # (f, g, h), with the f that is minimised
    objectives: np.ndarray | None  # where there are several, in the user's sign
    runs: np.ndarray  # the one that first asked for each point, or -1 if that is not known
    failed: np.ndarray
    seeds: np.ndarray
    swept: bool
    n_ineq: int
    first_failure: str | None
    metadata: Mapping[str, Any]
    inherited: "Log | None" = None  # what the call was given as `known`
    sweep_rows: np.ndarray | None = None  # of each run of the result that holds this log

    @functools.cached_property
    def columns(self) -> dict[str, np.ndarray]:
        f, ineq, eq = np.split(self.values, [1, 1 + self.n_ineq], axis=1)
        fun = (-f if self.metadata.get("maximize") else f) if self.objectives is None else self.objectives
        rows, places = np.divmod(self.runs, len(self.seeds))
        own = {"seed": np.where(self.runs < 0, -1, self.seeds[places]), "failed": self.failed.copy()}
        return as_columns(self.metadata, self.x, fun, ineq, eq) | own | ({"sweep": rows} if self.swept else {})

    @property
    def as_known(self) -> list[dict[str, np.ndarray]]:
        """The tables that a later call goes on from: all that was inherited too, and of one row of a sweep its own."""
        own = self.columns
        if self.sweep_rows is not None:
            own = {name: column[np.isin(own["sweep"], self.sweep_rows)] for name, column in own.items()}
        return [own] if self.inherited is None else [self.inherited.columns, own]

    def dump(self, prefix: str = "log.") -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del fields["metadata"]
        header = {name: value for name, value in fields.items() if not isinstance(value, np.ndarray)}
        arrays = {prefix + name: value for name, value in fields.items() if name not in header}
        if self.inherited is not None:
            header["inherited"], inherited = self.inherited.dump("inherited.")
            arrays |= inherited
        return header, arrays

    @staticmethod
    def load(
        header: dict[str, Any], arrays: dict[str, np.ndarray], metadata: Mapping[str, Any], prefix: str = "log."
    ) -> "Log":
        fields = dict(header)
        fields.update({name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)})
        if inherited := header.get("inherited"):
            fields["inherited"] = Log.load(inherited, arrays, metadata, "inherited.")
        return Log(**fields, metadata=metadata)


class Logged:
    """What a result or a front tells of a black box's evaluations."""

    _log: Log | None

    @property
    def log(self) -> dict[str, np.ndarray] | None:
        """Every evaluation that the call made of a black box, as flat columns for `pandas.DataFrame`."""
        return None if self._log is None else self._log.columns

    @property
    def failures(self) -> int:
        """How many evaluations in the log failed."""
        return 0 if self._log is None else int(self._log.failed.sum())

    @property
    def first_failure(self) -> str | None:
        """The cause of the first of them."""
        return None if self._log is None else self._log.first_failure
