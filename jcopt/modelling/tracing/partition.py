"""Splits a user's pytree into arrays, which are traced, and everything else, which is static."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jcopt.modelling.identity.cache_keys import hashable
from jcopt.modelling.identity.description import describe
from jcopt.modelling.input.values import read_array
from jcopt.modelling.tracing.freshness import call_afresh
from jcopt.xla.arrays import Array, PyTree, is_numeric
from jcopt.xla.inlining import inlined

KeyOrders = tuple[tuple[Hashable, ...], ...]
P = ParamSpec("P")
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with its arrays taken out. An object that has been changed is not equal to its old self."""

    structure: PyTreeDef
    static_leaves: tuple[object, ...] = dataclasses.field(compare=False)  # None where an array stood
    objects: tuple[Hashable, ...]
    digest: str
    orders: KeyOrders

    @property
    def is_jcopts_own(self) -> bool:
        """Whether it is made of jcopt's classes and plain settings alone."""
        return not self.digest

    def for_tracing(self, function: Callable[P, T]) -> Callable[P, T]:
        """`function`, which runs this object's code while tracing. A user's code is traced afresh, and as it stands."""
        if self.is_jcopts_own:
            return inlined(function)
        return lambda *arguments, **keywords: call_afresh(self.digest, lambda: function(*arguments, **keywords))

    def fill(self, arrays: Sequence[object]) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.static_leaves]
        return with_key_orders(self.structure.unflatten(leaves), self.orders)


def partition(
    tree: PyTree, dtype: np.dtype, traced: Callable[[object], bool] = is_numeric
) -> tuple[tuple[Array, ...], Skeleton]:
    """The leaves of `tree` that are to be `traced`, as arrays with the floats in `dtype`, and the rest."""
    leaves, structure = jax.tree.flatten(tree)
    chosen = [isinstance(leaf, jax.core.Tracer) or traced(leaf) for leaf in leaves]
    arrays = tuple(_as_array(leaf, dtype) for leaf, wanted in zip(leaves, chosen, strict=True) if wanted)
    static = tuple(None if wanted else leaf for leaf, wanted in zip(leaves, chosen, strict=True))
    unknown = [leaf for leaf in static if leaf is not None] + _foreign_nodes(structure)
    digest = describe(parts=unknown).digest if unknown else ""
    return arrays, Skeleton(structure, static, tuple(map(hashable, static)), digest, key_orders(tree))


def leaf_rules(swept: bool) -> list[Callable[[object], bool]]:
    """Which leaves of args to trace. A function that needs a value, as a shape or in an `if`, gets the next rule."""
    return [is_array] if swept else [_is_data, _is_not_a_size, lambda _: False]


def is_array(leaf: object) -> bool:
    return is_numeric(leaf) and hasattr(leaf, "shape")


def _is_data(leaf: object) -> bool:
    return is_numeric(leaf) and not isinstance(leaf, bool)


def _is_not_a_size(leaf: object) -> bool:
    return is_numeric(leaf) and not isinstance(leaf, int | np.integer | np.bool_)


def _as_array(leaf: object, dtype: np.dtype) -> Array:
    array = leaf if isinstance(leaf, jax.Array) else read_array("an array", leaf)
    if jax.dtypes.issubdtype(array.dtype, np.floating) and array.dtype != dtype:
        return array.astype(dtype)
    return array


def key_orders(tree: PyTree) -> KeyOrders:
    """The keys of each dict in a pytree, in their own order. JAX sorts them when it rebuilds one."""
    dicts = [leaf for leaf in jax.tree.leaves(tree, is_leaf=_is_dict) if _is_dict(leaf)]
    return tuple(order for each in dicts for order in (tuple(each), *key_orders(list(each.values()))))


def with_key_orders(tree: PyTree, orders: KeyOrders) -> PyTree:
    """A rebuilt `tree`, with its dicts in the `orders` that they had."""
    remaining = iter(orders)

    def restored(node: PyTree) -> PyTree:
        if not _is_dict(node):
            return node
        order = next(remaining, ())
        keys = order if set(order) == set(node) else node  # a transformation may have put other things in the leaves
        return {key: jax.tree.map(restored, node[key], is_leaf=_is_dict) for key in keys}

    return jax.tree.map(restored, tree, is_leaf=_is_dict) if orders else tree


def _is_dict(node: object) -> bool:
    return type(node) is dict


def _foreign_nodes(structure: PyTreeDef) -> list[object]:
    """The classes and static fields in a pytree's structure, other than those that equality tells apart."""
    kind, fields = structure.node_data() or (tuple, None)
    ours = kind.__module__.startswith("jcopt.") and isinstance(fields, tuple)
    known = kind in (tuple, list, dict, type(None)) or (
        ours and all(isinstance(f, int | float | str | None) for f in fields or ())
    )
    return ([] if known else [kind, fields]) + [
        part for child in structure.children() for part in _foreign_nodes(child)
    ]
