"""The names of a problem's constraints and objectives. One that has none is called by its position, as in "ineq[3]"."""

import difflib
from collections.abc import Iterable
from typing import NamedTuple

from jcopt.storage.archive import Header

Group = tuple[str | None, int]  # a name, if there is one, and the number of values in a row that share it


class Names(NamedTuple):
    ineq: tuple[Group, ...] = ()
    eq: tuple[Group, ...] = ()
    objectives: tuple[str, ...] = ()  # where there are several, and they came in a dict

    @staticmethod
    def of(ineq: Iterable[Group], eq: Iterable[Group], objectives: Iterable[str] = ()) -> "Names":
        """A name that comes twice counts only the first time."""
        taken: set[str] = set()

        def once(name: str | None) -> str | None:
            if name is None or name in taken:
                return None
            taken.add(name)
            return name

        ineq, eq = (tuple((once(name), int(size)) for name, size in groups if size) for groups in (ineq, eq))
        return Names(ineq, eq, tuple(objectives))

    @staticmethod
    def stored_in(metadata: Header, n_ineq: int, n_eq: int) -> "Names":
        ineq, eq = metadata.get("constraints", ([(None, n_ineq)], [(None, n_eq)]))
        return Names.of(ineq, eq, metadata.get("objectives", ()))

    @property
    def given(self) -> bool:
        """Whether any constraint has a name."""
        return any(name is not None for name, _ in self.ineq + self.eq)

    def places(self, kind: str) -> dict[str, int | slice]:
        """Where each name's value, or its several values, stand among those of the `kind`: "ineq" or "eq"."""
        places: dict[str, int | slice] = {}
        start = 0
        for name, size in getattr(self, kind):
            if name is None:
                places |= {f"{kind}[{place}]": place for place in range(start, start + size)}
            else:
                places[name] = start if size == 1 else slice(start, start + size)
            start += size
        return places

    def labels(self, kind: str) -> list[str]:
        """One for each value."""
        labels = []
        for name, place in self.places(kind).items():
            labels += [name] if isinstance(place, int) else [f"{name}[{i}]" for i in range(place.stop - place.start)]
        return labels


def objective_labels(groups: list[Group]) -> list[str]:
    """One for each of several objectives, or none unless all have names."""
    return Names.of(groups, ()).labels("ineq") if all(name for name, _ in groups) else []


def unknown_name(argument: str, name: str, known: Iterable[str]) -> ValueError:
    known = list(known)
    nearest = difflib.get_close_matches(name, known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return ValueError(f"{argument} names {name!r}, which is not among the constraints {known!r:.200}.{hint}")
