"""Lets any object, hashable or not, be part of a cache's key."""

import dataclasses
from collections.abc import Hashable


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    value: object

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


def hashable(value: object) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value
