"""C for one element of a node, and for the elements of all that it reads and that is not stored."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence

from jcopt.cuda import scalars
from jcopt.cuda.graph import offsets_of
from jcopt.cuda.nodes import VIEWS, Node
from jcopt.cuda.positions import Index, Position, at_axes, at_flat, minus, plus, replaced, reshaped, times
from jcopt.cuda.scalars import c_type
from jcopt.cuda.storage import Storage

Condition = bool | str


class Element:
    """The `lines` that a thread runs for its `own` one of so many positions.

    It notes which stored nodes they read: `aligned` at the thread's own position, and `crossed` at any other.
    """

    def __init__(self, storage: Storage, size: int, names: Iterator[int]) -> None:
        self._storage, self._names, self.size = storage, names, size
        self.is_short = size <= storage.lanes
        self.own: Index = 0 if size == 1 else f"own{size}" if self.is_short else "i"
        self.lines: list[str] = []
        self.aligned: dict[Node, None] = {}
        self.crossed: dict[Node, None] = {}
        self.tables: dict[Node, None] = {}  # the constants that are looked up
        self._known: dict[tuple[Node, Index], str] = {}

    def own_position(self, node: Node) -> Position:
        return at_flat(node.shape, self.own)

    def read(self, node: Node, at: Position) -> str:
        """An expression that needs no brackets."""
        if node.op == "constant":
            return self._constant(node, at)
        if node.op == "input":
            return f"in{node.params['place']}[run * {node.params['stride']} + {at.flat}]"
        if node in self._storage.stored:
            return self._stored(node, at)
        if node.op in VIEWS:
            return self.compute(node, at)
        if (node, at.flat) not in self._known:
            self._known[node, at.flat] = self._named(c_type(node.dtype), self.compute(node, at))
        return self._known[node, at.flat]

    def compute(self, node: Node, at: Position) -> str:
        if node.op not in scalars.OPERATIONS:
            return _RULES[node.op](self, node, at, *node.args)
        operands = [self.read(arg, at) for arg in node.args]
        return scalars.expression(node.op, operands, node.args[0].dtype, node.dtype, **node.params)

    def starts(self, nodes: Sequence[Node], shape: Sequence[int], window: Sequence[int]) -> list[Index]:
        """Of a window, moved so that it lies inside the array."""
        spans = zip(nodes, shape, window, strict=True)
        return [self._clamped(node, [], length - part) for node, length, part in spans]

    def _constant(self, node: Node, at: Position) -> str:
        values = node.params["value"].ravel()
        if isinstance(at.flat, int) or values.tobytes() == values[:1].tobytes() * len(values):
            return scalars.literal(values[at.flat if isinstance(at.flat, int) else 0], node.dtype)
        self.tables[node] = None
        return f"bits_as<{c_type(node.dtype)}>(table{node.number}[{at.flat}])"

    def _stored(self, node: Node, at: Position) -> str:
        storage = self._storage
        if storage.is_short(node):
            is_in_this_lane = node.size == 1 or (self.size > 1 and self.is_short and at.flat == self.own)
            is_own = is_in_this_lane and node not in storage.placed
        else:
            is_own = node.size == self.size and at.flat == self.own
        (self.aligned if is_own else self.crossed)[node] = None
        return f"v{node.number}" if is_own else f"b{node.number}[{at.flat}]"

    def _at(self, node: Node, axes: Sequence[Index]) -> str:
        return self.read(node, at_axes(node.shape, axes))

    def _named(self, kind: str, expression: str) -> str:
        name = f"t{next(self._names)}"
        self.lines.append(f"const {kind} {name} = {expression};")
        return name

    def _clamped(self, indices: Node, axes: Sequence[Index], most: int) -> Index:
        return self._named("u32", f"clamped({self._at(indices, axes)}, {most}u)") if most else 0

    @contextlib.contextmanager
    def _scope(self) -> Iterator[list[str]]:
        """Lines go to the list that it gives, and the names that they declare are forgotten afterwards."""
        outer = self.lines, self._known
        self.lines, self._known = [], dict(self._known)
        yield self.lines
        self.lines, self._known = outer

    def _either(self, node: Node, condition: Condition, yes: Callable[[], str], no: Callable[[], str]) -> str:
        """Only the side that is chosen is worked out, so the other's positions may be out of range."""
        if isinstance(condition, bool):
            return yes() if condition else no()
        with self._scope() as yes_lines:
            first = yes()
        with self._scope() as no_lines:
            second = no()
        if not (yes_lines or no_lines):
            return f"({condition} ? {first} : {second})"
        name = f"t{next(self._names)}"
        self.lines += [f"{c_type(node.dtype)} {name};", f"if ({condition}) {{", *yes_lines, f"{name} = {first};"]
        self.lines += ["} else {", *no_lines, f"{name} = {second};", "}"]
        return name

    def _iota(self, node: Node, at: Position) -> str:
        return f"(({c_type(node.dtype)}){at.axes[node.params['axis']]})"

    def _reshape(self, node: Node, at: Position, array: Node) -> str:
        return self.read(array, reshaped(at, node.shape, array.shape))

    def _broadcast(self, node: Node, at: Position, array: Node) -> str:
        return self._at(array, [at.axes[axis] for axis in node.params["axes"]])

    def _transpose(self, node: Node, at: Position, array: Node) -> str:
        return self._at(array, [at.axes[node.params["order"].index(axis)] for axis in range(len(array.shape))])

    def _rev(self, node: Node, at: Position, array: Node) -> str:
        axes = list(at.axes)
        for axis in node.params["axes"]:
            axes[axis] = minus(node.shape[axis] - 1, axes[axis])
        return self._at(array, axes)

    def _slice(self, node: Node, at: Position, array: Node) -> str:
        return self._at(array, list(map(plus, map(times, at.axes, node.params["strides"]), node.params["starts"])))

    def _dynamic_slice(self, node: Node, at: Position, array: Node, *starts: Node) -> str:
        return self._at(array, list(map(plus, at.axes, self.starts(starts, array.shape, node.shape))))

    def _update(self, node: Node, at: Position, array: Node, update: Node, *starts: Node) -> str:
        axes = list(map(minus, at.axes, self.starts(starts, array.shape, update.shape)))
        spans = zip(axes, update.shape, array.shape, strict=True)
        inside = _all([_below(axis, part) for axis, part, length in spans if part < length])
        return self._either(node, inside, lambda: self._at(update, axes), lambda: self.read(array, at))

    def _pad(self, node: Node, at: Position, array: Node, filler: Node) -> str:
        axes: list[Index] = []
        conditions = []
        for axis, length, (low, between) in zip(at.axes, array.shape, node.params["edges"], strict=True):
            index, gap = minus(axis, low), between + 1
            conditions.append(_below(index, (length - 1) * gap + 1))
            if isinstance(index, int):
                conditions.append(index % gap == 0)
                axes.append(index // gap)
            else:
                conditions.append(gap == 1 or f"{index} % {gap}u == 0")
                axes.append(index if gap == 1 else f"({index} / {gap}u)")
        return self._either(node, _all(conditions), lambda: self._at(array, axes), lambda: self._at(filler, []))

    def _concatenate(self, node: Node, at: Position, *parts: Node) -> str:
        axis, offsets = node.params["axis"], offsets_of(node)
        index = at.axes[axis]

        def among(first: int, end: int) -> str:
            if end - first == 1:
                return self._at(parts[first], replaced(at.axes, axis, minus(index, offsets[first])))
            middle = (first + end) // 2
            sides = functools.partial(among, first, middle), functools.partial(among, middle, end)
            return self._either(node, _below(index, offsets[middle]), *sides)

        return among(0, len(parts))

    def _gather(self, node: Node, at: Position, array: Node, indices: Node) -> str:
        numbers, window = node.params["numbers"], node.params["window"]
        batch = [index for axis, index in enumerate(at.axes) if axis not in numbers.offset_dims]
        offsets = iter(at.axes[axis] for axis in numbers.offset_dims)
        dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
        axes = [0 if axis in dropped else next(offsets) for axis in range(len(array.shape))]
        for axis, source in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True):
            axes[axis] = batch[source]
        for place, axis in enumerate(numbers.start_index_map):
            axes[axis] = plus(axes[axis], self._clamped(indices, [*batch, place], array.shape[axis] - window[axis]))
        return self._at(array, axes)

    def _reduce(self, node: Node, at: Position, array: Node) -> str:
        by, axes, parts_axis = node.params["by"], node.params["axes"], node.params["parts_axis"]
        kept, lengths = list(at.axes), [array.shape[axis] for axis in axes]
        first, stride = (0, 1) if parts_axis is None else (kept.pop(parts_axis), node.shape[parts_axis])
        total, count = f"t{next(self._names)}", f"t{next(self._names)}"
        term, length = plus(times(count, stride), first), math.prod(lengths)
        for axis, index in zip(axes, at_flat(lengths, term).axes, strict=True):
            kept.insert(axis, index)
        with self._scope() as body:
            value = self._at(array, kept) if len(axes) < len(kept) else self.read(array, at_flat(array.shape, term))
        self.lines += [
            f"{c_type(node.dtype)} {total} = {neutral_of(node)};",
            f"for (u32 {count} = 0; {count} < {-(-length // stride)}u; ++{count}) {{",
            *([f"if ({term} >= {length}u) continue;"] if length % stride else []),
            *body,
            f"{total} = {scalars.expression(by, [total, value], node.dtype, node.dtype)};",
            "}",
        ]
        return total


_RULES: dict[str, Callable[..., str]] = {
    op: getattr(Element, f"_{op}")
    for op in (*VIEWS, "dynamic_slice", "update", "pad", "concatenate", "gather", "reduce")
}


def neutral_of(reduction: Node) -> str:
    return scalars.literal(scalars.neutral(reduction.params["by"], reduction.dtype), reduction.dtype)


def _below(index: Index, end: int) -> Condition:
    """An unsigned index that has gone below zero has wrapped round, and so fails too."""
    return 0 <= index < end if isinstance(index, int) else f"{index} < {end}u"


def _all(conditions: Sequence[Condition]) -> Condition:
    if False in conditions:
        return False
    return " && ".join(condition for condition in conditions if isinstance(condition, str)) or True
