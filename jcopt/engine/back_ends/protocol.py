"""What a back end must provide."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax

from jcopt.xla.arrays import PyTree
from jcopt.xla.compiling.optimisation import Optimisation
from jcopt.xla.execution import Execution

T = TypeVar("T")
Program = Callable[..., PyTree]


class Lowered(Protocol):
    """A traced function. Its methods may be called in any thread."""

    def compile(self, optimisation: Optimisation) -> Program: ...

    def to_bytes(self, program: Any) -> bytes | None:
        """None if another process could not run it."""


class Size(NamedTuple):
    """Of a segment. The first `width` of its rows are lanes, and any others a backlog."""

    width: int
    rows: int


class BackEnd(Hashable, Protocol):
    """Executes runs on one device. It owns their compiling, their widths and its part of the cache's key.

    Equal back ends share compiled code. One that has no kernel for a program raises `NoKernelError`.
    """

    @property
    def name(self) -> str: ...

    @property
    def execution(self) -> Execution: ...

    @property
    def device(self) -> jax.Device: ...

    def size(self, lane_bytes: int, row_bytes: int, working_bytes: int) -> Size:
        """From estimates, before anything is compiled."""

    def runs_at_once(self, width: int) -> int:
        """Roughly how many runs take no longer than one."""

    def narrower(self, width: int, error: Exception) -> "BackEnd | None":
        """One with fewer lanes, if the `error` says that `width` lanes need more memory than there is."""

    def check_fit(self, width: int, program: Any) -> None:
        """Raises such an error if the compiler's own figures foretell it."""

    def idle(self, shapes: T) -> T:
        """Lanes of these shapes that hold no run."""

    def place(self, tree: T, for_long: bool = False) -> T:
        """`tree` where programs take it in fastest. If it is `for_long`, even small arrays repay their move."""

    def environment(self) -> list[object]:
        """All outside a function that decides what it is compiled to."""

    def lower(
        self,
        function: Callable[..., PyTree],
        arguments: tuple[PyTree, ...],
        donated: tuple[int, ...],
        piece_length: int,
    ) -> Lowered: ...

    def from_bytes(self, stored: bytes, arguments: tuple[PyTree, ...]) -> Program: ...
