"""DE's one-to-one selection."""

from jcopt.core.feasibility import better
from jcopt.core.points import Points
from jcopt.xla.control import select


def better_of(a: Points, b: Points) -> Points:
    """In each slot, the point of `a` if it is strictly better by the feasibility rule, and otherwise that of `b`."""
    return select(better(a, b), a, b)
