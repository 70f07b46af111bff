"""How many threads a run gets, and how much shared memory. Neither has any effect on a run's bits."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jcopt.cuda.nodes import VIEWS, Block, Loop, Node

WARP = 32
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
    import os

    if t := os.environ.get("TEAM"):
        return Team(*map(int, t.split(",")))
    return Team(32, 100000)
