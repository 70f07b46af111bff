"""Tables of classes whose modules are imported on first use, so that a script does not wait for the others."""

import pkgutil
from collections.abc import Iterator, Mapping


class LazyTable(Mapping[str, type]):
    """Each value is given by its place, as in "jcopt.algorithms.de:DE"."""

    def __init__(self, places: dict[str, str]) -> None:
        self._places = places

    def __getitem__(self, name: str) -> type:
        return pkgutil.resolve_name(self._places[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __or__(self, other: "LazyTable") -> "LazyTable":
        return LazyTable(self._places | other._places)
