"""Gives each value that crosses a barrier a buffer, and each buffer a place in shared memory or, failing that, outside.

Values that can share a buffer are merged, which spares their copies. A barrier follows every stage that touches memory,
so buffers that are never present in the same stage may overlap.
"""

import collections
from typing import NamedTuple

import numpy as np

from jcopt.cuda.nodes import Node
from jcopt.cuda.planning.plan import Choose, Plan, Stage, stages_in
from jcopt.cuda.storage import LOOP_TRIPS

ALIGNMENT = 16
MODEST_ROOMS = 11 * 1024, 24 * 1024  # shared memory that is left free lets more runs be under way, or serves as cache
NEGLIGIBLE_TRAFFIC = 0.001


class Place(NamedTuple):
    is_shared: bool
    offset: int


class Memory:
    """For a team with at most `room` bytes of shared memory. The busiest bytes get those."""

    def __init__(self, plan: Plan, lanes: int, room: int) -> None:
        self._lanes = lanes
        self._reads = {stage: self._read_by(stage) for stage in stages_in(plan)}
        self.buffered: set[Node] = set().union(*self._reads.values())
        self._present: list[frozenset[Node]] = []
        self._traffic: dict[Node, float] = collections.defaultdict(float)
        self._clashes: dict[Node, set[Node]] = collections.defaultdict(set)
        self._copies: list[tuple[float, Node, Node]] = []
        self._in_place: list[tuple[float, Node, Node]] = []
        self._merged: dict[Node, Node] = {}
        self._live_before(plan, frozenset(), weight=1.0)
        for pairs in (self._copies, self._in_place):
            for _, a, b in sorted(pairs, key=lambda pair: -pair[0]):
                self._merge(self.home(a), self.home(b))
        self.places = self._place(room)
        self.shared_bytes, self.scratch_bytes = (
            max((at.offset + _padded(node) for node, at in self.places.items() if at.is_shared == kind), default=0)
            for kind in (True, False)
        )

    def home(self, node: Node) -> Node:
        """The one that stands for all the values in its buffer."""
        while node in self._merged:
            node = self._merged[node]
        return node

    def _read_by(self, stage: Stage) -> set[Node]:
        return {node for work in stage.works for node in (*work.element.crossed, *stage.loaded(work, self._lanes))}

    def _live_before(self, plan: Plan, live: frozenset[Node], weight: float) -> frozenset[Node]:
        """`weight` guesses how often the plan runs. With 0, nothing is noted."""
        for step in reversed(plan):
            if isinstance(step, Stage):
                if weight:
                    self._note(step, live, weight)
                live = (live - step.opened) | self._reads[step]
            elif isinstance(step, Choose):
                live = frozenset().union(*(self._live_before(arm, live, weight / 2) for arm in step.plans))
            else:
                needed_by_body = self._live_before(step.body, frozenset(), 0)
                live = self._live_before(step.test, live | needed_by_body, weight * LOOP_TRIPS)
                if weight:
                    self._live_before(step.body, live, weight * LOOP_TRIPS)
        return live

    def _note(self, stage: Stage, live: frozenset[Node], weight: float) -> None:
        reads, writes = self._reads[stage], [work for work in stage.works if work.target in self.buffered]
        written, crossed = {work.target for work in writes}, {n for work in stage.works for n in work.element.crossed}
        self._present.append(live | reads | written)
        for node in reads | written:
            self._traffic[node] += weight
        for work in writes:
            target, source = work.target, work.source if work.source in reads else None
            # A thread loads its own positions before it stores any, so it may write over what only it reads.
            fits = {
                n for n in reads - crossed if (n.size, n.dtype) == (target.size, target.dtype) and work.place is None
            }
            is_only_copied = {source} - written
            for other in (live | written | (reads - fits)) - is_only_copied - {target}:
                self._clashes[target].add(other)
                self._clashes[other].add(target)
            if source is not None:
                self._copies.append((weight * target.size, target, source))
            self._in_place += [(weight * target.size, target, n) for n in sorted(fits - live, key=lambda n: n.number)]

    def _merge(self, a: Node, b: Node) -> None:
        if a is not b and b not in map(self.home, self._clashes[a]):
            self._merged[b] = a
            self._clashes[a] |= self._clashes[b]
            self._traffic[a] += self._traffic[b]

    def _place(self, room: int) -> dict[Node, Place]:
        homes = {node: self.home(node) for node in self.buffered}
        buffers = sorted(set(homes.values()), key=lambda node: (-node.bytes, node.number))
        rows = {node: row for row, node in enumerate(buffers)}
        present = np.zeros((len(buffers), len(self._present)), np.float32)
        for stage, nodes in enumerate(self._present):
            present[[rows[homes[node]] for node in nodes], stage] = 1
        sizes, meet = np.array([_padded(node) for node in buffers], int), present @ present.T > 0

        traffic = np.array([self._traffic[node] for node in buffers])
        for tried in (*(each for each in MODEST_ROOMS if each < room), room):
            wanted = _busiest(traffic / sizes, sizes[:, None] * present, tried)
            if traffic[~wanted].sum() <= NEGLIGIBLE_TRAFFIC * traffic.sum():
                break
        offsets = _first_fit(wanted, sizes, meet, room)
        outside = _first_fit(offsets < 0, sizes, meet, np.inf)
        places = [Place(bool(a >= 0), int(max(a, b))) for a, b in zip(offsets, outside, strict=True)]
        return dict(zip(buffers, places, strict=True))


def _padded(node: Node) -> int:
    return -(-node.bytes // ALIGNMENT) * ALIGNMENT


def _busiest(priorities: np.ndarray, loads: np.ndarray, room: int) -> np.ndarray:
    """Which buffers to take, so that no stage has more bytes present than there is `room` for."""
    wanted, total = np.zeros(len(loads), bool), np.zeros(loads.shape[1])
    for row in np.argsort(-priorities, kind="stable"):
        if (more := total + loads[row]).max() <= room:
            wanted[row], total = True, more
    return wanted


def _first_fit(wanted: np.ndarray, sizes: np.ndarray, meet: np.ndarray, room: float) -> np.ndarray:
    """The lowest offset for each `wanted` buffer in turn, clear of those that it meets; -1 for any that has none."""
    offsets = np.full(len(sizes), -1)
    for row in np.flatnonzero(wanted):
        others, offset = meet[row] & (offsets >= 0), 0
        for start, size in sorted(zip(offsets[others].tolist(), sizes[others].tolist(), strict=True)):
            if start < offset + sizes[row]:
                offset = max(offset, start + size)
        offsets[row] = offset if offset + sizes[row] <= room else -1
    return offsets
