"""A program as a few kinds of node, in blocks that loops and branches nest."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

VIEWS = {"reshape", "broadcast", "slice", "transpose", "rev", "iota"}  # they only rearrange indices
GIVEN = {"input", "constant"}


class NoKernelError(Exception):
    """This program cannot be run as one kernel, here. The message says why."""


@dataclasses.dataclass(eq=False)
class Node:
    """An array. `depth` counts the loops around the place where it is made."""

    number: int
    op: str
    args: list["Node"]
    shape: tuple[int, ...]
    dtype: np.dtype
    params: dict[str, Any]
    depth: int = 0
    same_as: "Node | None" = None  # for a carry that turns out never to change

    def __post_init__(self) -> None:
        self.size = math.prod(self.shape)
        self.bytes = self.size * self.dtype.itemsize

    @property
    def resolved(self) -> "Node":
        return self if self.same_as is None else self.same_as.resolved


@dataclasses.dataclass(eq=False)
class Block:
    steps: list["Node | Loop | Branch"] = dataclasses.field(default_factory=list)
    results: list[Node] = dataclasses.field(default_factory=list)
    depth: int = 0


@dataclasses.dataclass(eq=False)
class Loop:
    """The `carries` begin as the `starts`, and take the body's results for as long as the test's one result holds."""

    carries: list[Node]
    starts: list[Node]
    test: Block
    body: Block

    @property
    def blocks(self) -> list[Block]:
        return [self.test, self.body]


@dataclasses.dataclass(eq=False)
class Branch:
    """The `carries` take the results of the block that `selector` numbers."""

    carries: list[Node]
    selector: Node
    blocks: list[Block]


def nodes_in(block: Block) -> Iterator[Node]:
    """At any depth, each after those that it reads."""
    for step in block.steps:
        if isinstance(step, Node):
            yield step
        else:
            yield from step.carries
            for inner in step.blocks:
                yield from nodes_in(inner)


def prune(root: Block) -> None:
    """Drops all that the results do not need, down to single carries, and replaces carries that never change."""
    needs: dict[Node, list[Node]] = {}
    _note_what_carries_need(root, needs)
    live, waiting = set(), list(root.results)
    while waiting:
        if (node := waiting.pop().resolved) not in live:
            live.add(node)
            waiting += needs.get(node, node.args)
    _keep(root, live)


def _note_what_carries_need(block: Block, needs: dict[Node, list[Node]]) -> None:
    for step in block.steps:
        if isinstance(step, Node):
            continue
        for place, carry in enumerate(step.carries):
            if isinstance(step, Loop):
                needs[carry] = [*step.test.results, step.starts[place], step.body.results[place]]
            else:
                needs[carry] = [step.selector, *(arm.results[place] for arm in step.blocks)]
        for inner in step.blocks:
            _note_what_carries_need(inner, needs)


def _keep(block: Block, live: set[Node]) -> None:
    block.results = [node.resolved for node in block.results]
    block.steps = [s for s in block.steps if (s in live if isinstance(s, Node) else live.intersection(s.carries))]
    for step in block.steps:
        if isinstance(step, Node):
            step.args = [arg.resolved for arg in step.args]
            continue
        places = [place for place, carry in enumerate(step.carries) if carry in live]
        step.carries = [step.carries[place] for place in places]
        if isinstance(step, Loop):
            step.starts = [step.starts[place].resolved for place in places]
        else:
            step.selector = step.selector.resolved
        for arm in [step.body] if isinstance(step, Loop) else step.blocks:
            arm.results = [arm.results[place] for place in places]
        for inner in step.blocks:
            _keep(inner, live)
