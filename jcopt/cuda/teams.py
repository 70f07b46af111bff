"""How many threads a run gets, and how much shared memory. Neither has any effect on a run's bits."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jcopt.cuda.nodes import VIEWS, Block, Loop, Node
from jcopt.cuda.storage import LOOP_TRIPS
from jcopt.xla.execution import WARP

WIDTHS = 8, 16, 32, 64, 128, 256
PATIENCE = 1.3  # few runs get the narrowest team that is within this factor of the widest one's time
WASTE = 1.5  # many runs get the widest team that is within this factor of the narrowest one's work
RESIDENT_THREADS = 384  # on a multiprocessor, whose 65,536 registers then leave 168 to each
RESERVED_BYTES = 1024  # of shared memory, which the driver takes from each block


class Hardware(NamedTuple):
    architecture: int  # 90 for sm_90
    multiprocessors: int
    shared_bytes: int  # of a multiprocessor


class Crowd(enum.Enum):
    """How many runs there are for each multiprocessor, at most."""

    FEW = 8  # the call lasts as long as one run, so a run gets all the threads that it can use
    MANY = 256  # runs wait for their turn, so none should leave its threads idle
    VAST = np.inf  # there are enough to give each thread its own

    @staticmethod
    def of(runs: int, hardware: Hardware) -> "Crowd":
        return next(crowd for crowd in Crowd if runs <= crowd.value * hardware.multiprocessors)


class Team(NamedTuple):
    width: int
    room: int  # bytes of shared memory
    resident_blocks: int = 1  # the compiler keeps to few enough registers for so many on a multiprocessor


def team_for(hardware: Hardware, crowd: Crowd, program: Block) -> Team:
    weights, sizes = np.array([(1, 1), *_operations(program, 1.0)]).T

    def rounds(width: int) -> float:
        """How many times a thread works on an element, in a run."""
        return float(weights @ np.ceil(sizes / width))

    if crowd is Crowd.FEW:
        width = next(width for width in WIDTHS if width >= WARP and rounds(width) <= PATIENCE * rounds(WIDTHS[-1]))
        teams = 2
    else:
        narrowest = WARP if crowd is Crowd.MANY else WIDTHS[0]
        width = max(w for w in WIDTHS if w >= narrowest and w * rounds(w) <= WASTE * narrowest * rounds(narrowest))
        teams = max(2, RESIDENT_THREADS // width)
    blocks = teams * min(width, WARP) // WARP
    return Team(width, (hardware.shared_bytes // blocks - RESERVED_BYTES) * blocks // teams, blocks)


def _operations(block: Block, weight: float) -> Iterator[tuple[float, int]]:
    """A guess at how often each runs, and its number of elements."""
    for step in block.steps:
        if not isinstance(step, Node):
            for inner in step.blocks:
                yield from _operations(inner, weight * (LOOP_TRIPS if isinstance(step, Loop) else 1 / 2))
        elif step.op not in VIEWS:
            yield weight, step.args[1].size if step.op == "update" else step.size
