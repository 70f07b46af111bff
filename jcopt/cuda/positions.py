"""Positions in an array. An index is a number where it is known, and otherwise an unsigned expression in C."""

import math
from collections.abc import Sequence
from typing import NamedTuple

Index = int | str


class Position(NamedTuple):
    """Both forms are kept, so that a position which came as one is not worked out again from the other."""

    flat: Index
    axes: list[Index]


def at_flat(shape: Sequence[int], flat: Index) -> Position:
    size, axes = math.prod(shape), list[Index]()
    for length, stride in zip(shape, _strides(shape), strict=True):
        if isinstance(flat, int) or length == 1:
            axes.append(flat // stride % length if isinstance(flat, int) else 0)
        else:
            divided = flat if stride == 1 else f"({flat} / {stride}u)"
            axes.append(divided if length * stride == size else f"({divided} % {length}u)")
    return Position(0 if size == 1 else flat, axes)


def at_axes(shape: Sequence[int], axes: Sequence[Index]) -> Position:
    axes = [0 if length == 1 else axis for axis, length in zip(axes, shape, strict=True)]
    flat: Index = 0
    for axis, stride in zip(axes, _strides(shape), strict=True):
        flat = plus(flat, times(axis, stride))
    return Position(flat, axes)


def reshaped(position: Position, shape: Sequence[int], other: Sequence[int]) -> Position:
    """The same element's position in an array of the `other` shape."""
    if [length for length in shape if length > 1] != [length for length in other if length > 1]:
        return at_flat(other, position.flat)
    long_axes = iter(axis for axis, length in zip(position.axes, shape, strict=True) if length > 1)
    return Position(position.flat, [next(long_axes) if length > 1 else 0 for length in other])


def plus(a: Index, b: Index) -> Index:
    if isinstance(a, int) and isinstance(b, int):
        return a + b
    return b if a == 0 else a if b == 0 else f"({a} + {b})"


def minus(a: Index, b: Index) -> Index:
    if isinstance(a, int) and isinstance(b, int):
        return a - b
    return a if b == 0 else f"({a} - ({b}))"


def times(index: Index, factor: int) -> Index:
    return index * factor if isinstance(index, int) else index if factor == 1 else f"({index} * {factor}u)"


def replaced(axes: Sequence[Index], axis: int, index: Index) -> list[Index]:
    return [*axes[:axis], index, *axes[axis + 1 :]]


def _strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
