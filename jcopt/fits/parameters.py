"""A model's parameters, as the tree that the user wrote and as the vector that solvers move."""

import collections
import dataclasses
import itertools
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, KeyPath, SequenceKey

from jcopt.modelling.input.values import as_numbers, is_pandas, read_array
from jcopt.modelling.tracing.partition import is_array, key_orders, partition, with_key_orders
from jcopt.xla.arrays import Array, PyTree, is_numeric

WIDE = np.dtype(np.float64)
Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Template:
    """A tree with its arrays emptied. Unlike a `Skeleton` it can be described, as what a traced function holds must."""

    blank: PyTree

    @property
    def identity(self) -> Hashable:
        return partition(self.blank, WIDE, is_array)[1]

    def fill(self, arrays: Iterable[object]) -> PyTree:
        remaining = iter(arrays)
        filled = jax.tree.map(lambda leaf: next(remaining) if is_array(leaf) else leaf, self.blank)
        return with_key_orders(filled, key_orders(self.blank))


def taken_apart(tree: PyTree) -> tuple[list[np.ndarray], Template]:
    arrays, skeleton = partition(tree, WIDE, is_array)
    return list(map(np.asarray, arrays)), Template(skeleton.fill([np.zeros(())] * len(arrays)))


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """The vector holds the tree's arrays in JAX's order."""

    template: Template
    shapes: tuple[Shape, ...]

    def tree(self, vector: Array) -> PyTree:
        """Any leading axes of the `vector` lead in each leaf."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        pieces = [vector[..., start:end] for start, end in itertools.pairwise(ends)]
        leaves = [piece.reshape(vector.shape[:-1] + shape) for piece, shape in zip(pieces, self.shapes, strict=True)]
        return self.template.fill([leaf[()] if isinstance(leaf, np.ndarray) else leaf for leaf in leaves])

    def rows(self, name: str, leaves: Sequence[np.ndarray], batch: Shape) -> np.ndarray:
        """A vector for each fit, or one for all if they agree."""
        if all(leaf.ndim <= len(shape) for leaf, shape in zip(leaves, self.shapes, strict=True)):
            batch = ()
        columns = []
        for leaf, shape, path in zip(leaves, self.shapes, self.paths, strict=True):
            try:
                columns.append(np.broadcast_to(leaf, batch + shape).reshape(math.prod(batch), math.prod(shape)))
            except ValueError:
                each = f", or {batch + shape} for each fit's own" if batch else ""
                raise ValueError(
                    f"{name}{jax.tree_util.keystr(path)} has shape {leaf.shape}: give a number, or shape {shape}{each}"
                ) from None
        return np.concatenate(columns, axis=1)

    def bound(self, name: str, given: PyTree, default: float) -> list[np.ndarray]:
        """For each leaf. A number stands for a whole branch, and None or a missing key for no bound."""
        found = (_follow(name, given, self.template.blank, path) for path in self.paths)
        return [np.array(default) if leaf is None else _with_default(name, leaf, default) for leaf in found]

    @property
    def paths(self) -> list[KeyPath]:
        return [path for path, leaf in jax.tree.leaves_with_path(self.template.blank) if is_array(leaf)]

    @property
    def names(self) -> list[str]:
        names = []
        for path, shape in zip(self.paths, self.shapes, strict=True):
            stem = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in map(_plain_key, path))
            stem = stem[1:] if stem.startswith(".") else f"p{stem}"
            names += [f"{stem}{list(index) if index else ''}" for index in np.ndindex(shape)]
        return names

    def dump(self) -> list[list[list[int | str]]]:
        return [[list(map(_plain_key, path)), list(shape)] for path, shape in zip(self.paths, self.shapes, strict=True)]

    @staticmethod
    def load(dumped: list[list[list[int]]]) -> "Form":
        """A file holds no classes, so sequences come back as lists, and other containers as dicts."""

        def build(paths: list[list[int]]) -> PyTree:
            if paths == [[]]:
                return np.zeros(())
            keys = list(dict.fromkeys(path[0] for path in paths))
            parts = {key: build([path[1:] for path in paths if path[0] == key]) for key in keys}
            return list(parts.values()) if keys == list(range(len(keys))) else collections.OrderedDict(parts)

        template = Template(build([path for path, _ in dumped]))
        return Form(template, tuple(tuple(shape) for _, shape in dumped))


def with_arrays(name: str, tree: PyTree) -> PyTree:
    """The `tree`, with its numbers, lists of numbers and tables as NumPy arrays."""

    def read(leaf: object) -> object:
        return np.array(read_array(name, leaf)) if is_numeric(leaf) or _is_one_array(leaf) else leaf

    return with_key_orders(jax.tree.map(read, tree, is_leaf=_is_one_array), key_orders(tree))


def read_parameters(name: str, given: PyTree) -> tuple[list[np.ndarray], Template]:
    if is_pandas(given) and given.ndim == 1 and given.index.inferred_type == "string":
        given = given.to_dict()
    leaves, template = taken_apart(with_arrays(name, given))
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"{name} holds no parameter: give a vector, or a dict or other pytree of numbers")
    if any(np.iscomplexobj(leaf) for leaf in leaves):
        raise ValueError(f"{name} is complex, but parameters are real: give the two parts as two parameters")
    return [np.asarray(leaf, WIDE) for leaf in leaves], template


def _is_one_array(node: object) -> bool:
    if type(node) in (list, tuple):
        assert isinstance(node, list | tuple)
        rows = all(type(row) is list and _is_one_array(row) and len(row) == len(node[0]) for row in node)
        return len(node) > 0 and (rows or all(isinstance(entry, numbers.Number) for entry in node))
    return isinstance(node, range) or hasattr(type(node), "to_numpy")


def _with_default(name: str, leaf: object, default: float) -> np.ndarray:
    if isinstance(leaf, list | tuple):
        leaf = [default if entry is None else entry for entry in leaf]
    return as_numbers(name, leaf)


def _follow(name: str, given: PyTree, like: PyTree, path: KeyPath) -> PyTree:
    for key in path:
        if is_pandas(given) and isinstance(like, Mapping):
            given = dict(given.items())
        if given is None or (is_numeric(given) and not np.ndim(given)):
            break
        wanted, found = _children(like), _children(given)
        if isinstance(given, list | tuple | np.ndarray) and isinstance(like, list | tuple) and len(given) == len(like):
            found = dict(zip(wanted, given, strict=True))
        if not found.keys() <= wanted.keys() or (len(found) < len(wanted) and not isinstance(given, Mapping)):
            raise ValueError(f"{name} must be a number, or have the parts {list(wanted)}, but is {given!r:.80}")
        given, like = found.get(_plain_key(key)), wanted[_plain_key(key)]
    return given


def _children(node: PyTree) -> dict[int | str, PyTree]:
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {_plain_key(path[0]) if path else "": child for path, child in pairs}


def _plain_key(key: object) -> int | str:
    if isinstance(key, SequenceKey):
        return key.idx
    if isinstance(key, DictKey):
        return key.key if type(key.key) is int else str(key.key)
    return key.name if isinstance(key, GetAttrKey) else str(key)
