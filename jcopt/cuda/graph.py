"""Builds the nodes of a program. It merges repeats, and takes the short cuts that change no bit."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from jcopt.cuda.nodes import Block, Branch, Loop, Node
from jcopt.xla.batching.reductions import LONGEST_FUSED

MOST_PARTIAL_RESULTS = 256
Shape = Sequence[int]


class Graph:
    """Nodes are added to the innermost block that is open. A node with no elements is always a constant."""

    def __init__(self) -> None:
        self.root = self._block = Block()
        self._scopes: list[dict[Hashable, Node]] = [{}]
        self._numbers = itertools.count()

    def node(self, op: str, args: Sequence[Node], shape: Shape, dtype: DTypeLike, /, **params: object) -> Node:
        """One that is in no block."""
        shape = tuple(map(int, shape))
        return Node(next(self._numbers), op, list(args), shape, np.dtype(dtype), params, self._block.depth)

    def add(self, op: str, args: Sequence[Node], shape: Shape, dtype: DTypeLike, /, **params: object) -> Node:
        if not math.prod(shape):
            return self.constant(np.zeros(shape, dtype))
        key = op, *args, tuple(shape), np.dtype(dtype), *params.items()
        for scope in self._scopes:
            if key in scope:
                return scope[key]
        self._scopes[-1][key] = node = self.node(op, args, shape, dtype, **params)
        self._block.steps.append(node)
        return node

    def constant(self, value: np.ndarray) -> Node:
        if value.size > 1 and value.dtype.kind in "iu" and np.array_equal(value.ravel(), np.arange(value.size)):
            return self.reshape(self.add("iota", [], (value.size,), value.dtype, axis=0), value.shape)
        key = value.shape, value.dtype, value.tobytes()
        if key not in self._scopes[0]:
            self._scopes[0][key] = self.node("constant", [], value.shape, value.dtype, value=value)
        return self._scopes[0][key]

    def elementwise(self, op: str, args: Sequence[Node], shape: Shape, dtype: DTypeLike, /, **params: object) -> Node:
        """Arguments of fewer elements are broadcast."""
        args = [self.broadcast(arg, shape, range(len(arg.shape))) for arg in args]
        if op == "add" and _is_minus_zero(args[1]):
            return args[0]
        if op == "convert" and args[0].dtype == dtype:
            return args[0]
        if op == "select_n" and len(set(args[1:])) == 1:
            return args[1]
        return self.add(op, args, shape, dtype, **params)

    def filled(self, value: float, shape: Shape, dtype: DTypeLike) -> Node:
        return self.broadcast(self.constant(np.array(value, dtype)), shape, ())

    def reshape(self, node: Node, shape: Shape) -> Node:
        node = node.args[0] if node.op == "reshape" else node
        if node.op == "broadcast" and node.args[0].size == 1:
            return self.broadcast(node.args[0], shape, ())
        return node if node.shape == tuple(shape) else self.add("reshape", [node], shape, node.dtype)

    def broadcast(self, node: Node, shape: Shape, axes: Sequence[int]) -> Node:
        """`axes` are those of the result that the node's become."""
        if node.size == math.prod(shape):
            return self.reshape(node, shape)
        if node.size == 1:
            node, axes = self.reshape(node, ()), ()
        return self.add("broadcast", [node], shape, node.dtype, axes=tuple(axes))

    def transpose(self, node: Node, order: Sequence[int]) -> Node:
        shape, moved = [node.shape[axis] for axis in order], [axis for axis in order if node.shape[axis] > 1]
        if moved == sorted(moved):
            return self.reshape(node, shape)
        return self.add("transpose", [node], shape, node.dtype, order=tuple(order))

    def slice(self, node: Node, starts: Sequence[int], shape: Shape, strides: Sequence[int] | None = None) -> Node:
        starts, strides = list(map(int, starts)), tuple(map(int, strides or [1] * len(shape)))
        if node.shape == tuple(shape):
            return node
        if node.op == "concatenate":
            axis = node.params["axis"]
            for part, offset in zip(node.args, offsets_of(node), strict=True):
                start = starts[axis] - offset
                if start >= 0 and start + (shape[axis] - 1) * strides[axis] < part.shape[axis]:
                    return self.slice(part, [*starts[:axis], start, *starts[axis + 1 :]], shape, strides)
        return self.add("slice", [node], shape, node.dtype, starts=tuple(starts), strides=strides)

    def concatenate(self, parts: Sequence[Node], axis: int) -> Node:
        shape = list(parts[0].shape)
        shape[axis] = sum(part.shape[axis] for part in parts)
        filled = [part for part in parts if part.size]
        return filled[0] if len(filled) == 1 else self.add("concatenate", filled, shape, parts[0].dtype, axis=axis)

    def reduce(self, by: str, node: Node, axes: Sequence[int]) -> Node:
        """Terms are taken in order, or in interleaved parts if there are many.

        The order follows from the shapes alone, so the team's width has no effect on rounding.
        """
        axes = tuple(sorted(axes))
        kept = [size for axis, size in enumerate(node.shape) if axis not in axes]
        length = math.prod(node.shape[axis] for axis in axes)
        if length == 1:
            return self.reshape(node, kept)
        parts = min(MOST_PARTIAL_RESULTS // max(math.prod(kept), 1), math.isqrt(2 * length))
        if length <= LONGEST_FUSED or parts < 2 or (math.prod(kept) == 1 and is_order_free(by, node.dtype)):
            return self.add("reduce", [node], kept, node.dtype, by=by, axes=axes, parts_axis=None)
        place = len(kept) if len(node.shape) - 1 in axes else 0  # so that neighbouring threads read neighbours
        kept.insert(place, 2 ** (parts.bit_length() - 1))
        return self.reduce(
            by, self.add("reduce", [node], kept, node.dtype, by=by, axes=axes, parts_axis=place), [place]
        )

    def loop(
        self, going: Callable[[list[Node]], Node], body: Callable[[list[Node]], list[Node]], starts: Sequence[Node]
    ) -> list[Node]:
        carries = self._carries(starts, self._block.depth + 1)
        test = self._inside(lambda: [going(carries)], loops=1)
        trip = self._inside(lambda: body(carries), loops=1)
        for carry, start, following in zip(carries, starts, trip.results, strict=True):
            if carry.op == "carry" and following.resolved in (carry, start):
                carry.same_as = start
        self._block.steps.append(Loop(carries, list(starts), test, trip))
        return [carry.resolved for carry in carries]

    def branch(self, selector: Node, arms: Sequence[Callable[[], list[Node]]]) -> list[Node]:
        blocks = [self._inside(arm, loops=0) for arm in arms]
        carries = self._carries(blocks[0].results, self._block.depth)
        for carry, *results in zip(carries, *(block.results for block in blocks), strict=True):
            if carry.op == "carry" and len({result.resolved for result in results}) == 1:
                carry.same_as = results[0]
        self._block.steps.append(Branch(carries, selector, blocks))
        return [carry.resolved for carry in carries]

    def _carries(self, like: Sequence[Node], depth: int) -> list[Node]:
        carries = [self.node("carry", [], node.shape, node.dtype) if node.size else node for node in like]
        for carry in carries:
            carry.depth = depth
        return carries

    def _inside(self, build: Callable[[], list[Node]], loops: int) -> Block:
        outer = self._block
        self._block = inner = Block(depth=outer.depth + loops)
        self._scopes.append({})
        inner.results = build()
        self._scopes.pop()
        self._block = outer
        return inner


def offsets_of(concatenation: Node) -> list[int]:
    """Where each part starts, along the axis."""
    lengths = [part.shape[concatenation.params["axis"]] for part in concatenation.args]
    return list(itertools.accumulate(lengths[:-1], initial=0))


def is_order_free(by: str, dtype: np.dtype) -> bool:
    """Whether a reduction gives the same in any order, and a warp has instructions for it."""
    if dtype.kind == "b":
        return by in ("and", "or")
    return by in ("max", "min") or (by == "add" and dtype.kind in "iu" and dtype.itemsize <= 4)


def _is_minus_zero(node: Node) -> bool:
    node = node.args[0] if node.op in ("broadcast", "reshape") else node
    value = node.params["value"] if node.op == "constant" and node.size == 1 else 1
    return bool(value == 0 and np.signbit(value))
