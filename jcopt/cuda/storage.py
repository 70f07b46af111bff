"""Decides which nodes are stored. Any other is worked out where it is read, element by element.

A scalar is in a register of every thread. A short array has one element in a register of each lane of a warp. A long
one is worked on in strided loops. What another thread reads goes through the team's memory, behind a barrier.
"""

import collections
from collections.abc import Hashable, Iterator

from jcopt.cuda.graph import is_order_free
from jcopt.cuda.nodes import GIVEN, VIEWS, Block, Loop, Node, nodes_in

# Costs are in instructions, roughly.
COSTS = {
    op: cost
    for cost, ops in {
        1: "add sub mul neg abs square lt le gt ge eq ne and or xor not select_n convert bitcast"
        " shift_left shift_right_logical shift_right_arithmetic",
        2: "max min clamp sign floor ceil round is_finite lt_to le_to eq_to integer_pow dynamic_slice update pad",
        3: "gather",
        20: "div sqrt rem",
    }.items()
    for op in ops.split()
}
LIBRARY_COST = 50
BARRIER_COST = 12
CHEAP, MOST_COPIES = 9, 16  # what may be written out at several places, and at how many
# Memory limits how many runs are under way. So many bytes are worth one more instruction to run, and one to copy.
BYTES_AN_INSTRUCTION, BYTES_A_COPIED_INSTRUCTION = 16, 512
LOOP_TRIPS = 8  # a guess
DEEPEST = 40  # nodes inside one another, which Python's stack has to hold
FEWEST_UPDATED_IN_PLACE = 33


class Storage:
    """Of the `stored` nodes, the `placed` ones are written at other positions than each thread's own."""

    def __init__(self, root: Block, width: int) -> None:
        self.width, self.lanes = width, min(width, 32)
        self.stored: set[Node] = set()
        self.placed: set[Node] = set()
        self._costs: dict[Node, float] = {}
        # For each node, how many of its elements are read along each path from a stored node.
        self._reads: dict[Node, dict[Hashable, float]] = collections.defaultdict(dict)
        self._nesting: dict[Node, int] = collections.defaultdict(int)
        # The stretches of straight code in which it would be worked out, and the one that is being decided.
        self._wanted_in: dict[Node, set[object]] = collections.defaultdict(set)
        self._stretch = object()
        self._estimate_costs(root)
        self._choose(root)

    def is_short(self, node: Node) -> bool:
        return node.size <= self.lanes

    def is_team_reduction(self, node: Node) -> bool:
        """Whether the whole team works on its one result."""
        is_whole = node.op == "reduce" and node.size == 1
        return is_whole and is_order_free(node.params["by"], node.dtype)

    def _estimate_costs(self, root: Block) -> None:
        """Of working out one element, if those nodes are stored that surely will be."""
        nodes, readers = list(nodes_in(root)), collections.Counter(_handed_on(root))
        for node in reversed(nodes):
            for arg in set(node.args):
                readers[arg] += readers[node] if node.op in VIEWS else 1
        to_read: dict[Node, float] = {}
        for node in nodes:
            costs = [to_read.get(arg, 1) if arg.size > 1 else 0 for arg in dict.fromkeys(node.args)]
            if node.op in VIEWS:
                cost = min(sum(costs), 1) if node.op == "broadcast" else sum(costs)
            elif node.op == "concatenate":  # the threads of a warp may be in different parts
                cost = len(costs) + (max(costs) if node.params["axis"] == 0 and len(node.shape) > 1 else sum(costs))
            else:
                cost = COSTS.get(node.op, LIBRARY_COST) + sum(costs)
            self._costs[node] = cost
            to_read[node] = 1 if node.op == "carry" or self._must_be_stored(node, readers[node]) else cost

    def _choose(self, block: Block) -> None:
        """Backwards, so that all of a node's readers are known."""
        self._stretch = object()
        self._note_whole(block.results, block.depth)
        for step in reversed(block.steps):
            if isinstance(step, Node):
                self._decide(step)
                continue
            self.stored.update(step.carries)
            (selector,) = step.test.results if isinstance(step, Loop) else [step.selector]
            self.stored.update([selector] if selector.op not in GIVEN else [])
            for inner in step.blocks:
                self._choose(inner)
            self._stretch = object()
            if isinstance(step, Loop):
                self._note_whole(step.starts, block.depth)

    def _note_whole(self, nodes: list[Node], depth: int) -> None:
        for node in nodes:
            self._note(node, object(), self._slots(node), depth)
            self._wanted_in[node].add(self._stretch)

    def _note(self, node: Node, path: Hashable, count: float, depth: int) -> None:
        self._reads[node][path] = count * (LOOP_TRIPS if depth > node.depth else 1)

    def _slots(self, node: Node) -> int:
        """Its size, with any threads that it leaves idle."""
        return max(node.size, self.width)

    def _decide(self, node: Node) -> None:
        if node in self.stored or self._is_worth_storing(node):
            self.stored.add(node)
            is_assembled = node.op == "concatenate" and not self.is_short(node)
            if is_assembled or node.op == "permute" or self._is_in_place(node):
                self.placed.add(node)
        reads = {node: self._slots(node)} if node in self.stored else self._reads[node]
        for place, arg in enumerate(node.args):
            self._nesting[arg] = max(self._nesting[arg], 1 if node in self.stored else self._nesting[node] + 1)
            self._wanted_in[arg] |= {self._stretch} if node in self.stored else self._wanted_in[node]
            if node in self.placed or self.is_team_reduction(node):
                self._note(arg, (node, place), self._slots(arg), node.depth)
                continue
            is_aligned = arg.size == node.size and node.op not in ("transpose", "rev", "gather")
            share = arg.size / node.size if node.op in ("reduce", "concatenate", "update") else 1
            for path, count in reads.items():
                self._note(arg, path if is_aligned else (path, node, place), count * share, node.depth)

    def _must_be_stored(self, node: Node, readers: int) -> bool:
        if node.op in VIEWS:
            return node.size == 1 and not _is_given(node)
        if node.size == 1 or node.op in ("reduce", "permute") or self._is_in_place(node):
            return True
        is_cheap = self._costs[node] <= CHEAP + node.bytes / BYTES_A_COPIED_INSTRUCTION
        if readers > 1:
            return self.is_short(node) or not is_cheap or readers > MOST_COPIES
        return node.op == "concatenate" and not is_cheap

    def _is_worth_storing(self, node: Node) -> bool:
        reads, cost = self._reads[node], self._costs[node]
        if self._must_be_stored(node, len(reads)):
            return True
        shrinks = self.is_short(node) or any(arg.size > node.size for arg in node.args)
        if shrinks and node.op not in VIEWS and self._wanted_in[node] != {self._stretch}:
            return True  # or what it reads would have to outlast a loop or a branch
        count, slots = sum(reads.values()), self._slots(node)
        overhead = (BARRIER_COST + node.bytes / BYTES_AN_INSTRUCTION) * self.width
        is_quicker = cost * count > (cost + 2) * slots + count + overhead
        return node.op not in VIEWS and (is_quicker or self._nesting[node] >= DEEPEST)

    def _is_in_place(self, node: Node) -> bool:
        """Whether it changes a small part of what a loop carries, so that the rest need not be touched."""
        if node.op != "update" or node.size < max(2 * node.args[1].size, FEWEST_UPDATED_IN_PLACE, self.width + 1):
            return False
        return node.args[0].op == "carry" or self._is_in_place(node.args[0])


def _handed_on(block: Block) -> Iterator[Node]:
    yield from block.results
    for step in block.steps:
        if not isinstance(step, Node):
            yield from step.starts if isinstance(step, Loop) else ()
            for inner in step.blocks:
                yield from _handed_on(inner)


def _is_given(node: Node) -> bool:
    """Whether it can be read from the kernel's arguments at any time, and so needs no register."""
    return node.op in GIVEN or (node.op in VIEWS and all(map(_is_given, node.args)))
