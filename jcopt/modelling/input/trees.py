"""Variables in any pytree: the path to each, the name that this gives it, and the way back from values to a tree."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TypeAlias

import jax

from jcopt.xla.arrays import PyTree

Path: TypeAlias = list[tuple[str, str | int]]  # at each level the container, "dict", "list" or "tuple", and the key


@dataclasses.dataclass(frozen=True, eq=False)
class Template:
    """The user's own containers, with each variable's number in its place. A leaf that is a function stays."""

    tree: PyTree

    @staticmethod
    def of(tree: PyTree) -> "Template":
        numbers = iter(range(len(jax.tree.leaves(tree))))
        return Template(jax.tree.map(lambda leaf: leaf if callable(leaf) else next(numbers), tree))

    def filled(self, values: Sequence[object]) -> PyTree:
        return jax.tree.map(lambda leaf: leaf if callable(leaf) else values[leaf], self.tree)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and jax.tree.flatten(self.tree) == jax.tree.flatten(other.tree)

    def __hash__(self) -> int:
        return 0


def is_tree(value: object) -> bool:
    """Whether it is a container that does not stand for one array, as a list of numbers does."""
    if type(value) not in (list, tuple):
        return _is_container(value)
    assert isinstance(value, list | tuple)
    return any(not isinstance(entry, int | float) and (getattr(entry, "ndim", 0) or is_tree(entry)) for entry in value)


def name_of(path: Path) -> str:
    return ".".join(str(key) for _, key in path)


def with_paths(tree: PyTree, names: Collection[str] = (), path: Path | None = None) -> Iterator[tuple[Path, PyTree]]:
    """The leaves other than functions, in JAX's order. Whatever has one of the `names` counts as a leaf."""
    path = path or []
    if tree is None:
        return
    if (path and name_of(path) in names) or not _is_container(tree):
        yield from [] if callable(tree) else [(path, tree)]
        return
    kind = type(tree).__name__ if type(tree) in (list, tuple) else "dict"
    for (entry,), child in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree):
        key = getattr(entry, "idx", getattr(entry, "key", getattr(entry, "name", None)))
        yield from with_paths(child, names, [*path, (kind, key if type(key) is int else str(key))])


def from_paths(paths: Sequence[Path], values: Sequence[object]) -> PyTree:
    """A tree of plain containers, in which a NamedTuple or a module has become a dict of its fields."""
    if not paths[0]:
        return values[0]
    places: dict[str | int, list[int]] = {}
    for place, path in enumerate(paths):
        places.setdefault(path[0][1], []).append(place)
    children = {key: from_paths([paths[i][1:] for i in own], [values[i] for i in own]) for key, own in places.items()}
    if (kind := paths[0][0][0]) == "dict":
        return children
    return {"list": list, "tuple": tuple}[kind](map(children.get, range(int(max(children)) + 1)))


def broadcast(trees: Mapping[str, PyTree]) -> list[PyTree]:
    """All in the form of the fullest. A leaf of another may stand for a whole branch of that."""
    fullest = max(trees, key=lambda name: sum(len(path) for path, _ in jax.tree.leaves_with_path(trees[name])))
    spread = []
    for name, tree in trees.items():
        try:
            spread.append(jax.tree.broadcast(tree, trees[fullest]))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name} and {fullest} are trees of different forms: give both the same containers and keys, or one "
                f"number for a whole branch. JAX said: {str(error).splitlines()[0]:.300}"
            ) from None
    return spread


def _is_container(value: object) -> bool:
    return value is not None and not jax.tree_util.all_leaves([value])
