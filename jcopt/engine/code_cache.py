"""Keeps compiled solvers from one process to the next. When in doubt, it misses."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jcopt.engine.back_ends.protocol import BackEnd, Lowered, Program
from jcopt.engine.notice import compiling
from jcopt.modelling.identity.sources import is_as_imported, source_digest
from jcopt.modelling.model import Function
from jcopt.modelling.tracing.partition import Skeleton
from jcopt.storage import cache
from jcopt.xla.arrays import PyTree
from jcopt.xla.compiling.optimisation import Optimisation
from jcopt.xla.execution import traced_for
from jcopt.xla.settings import own_settings

T = TypeVar("T")


class CodeCache:
    """The entries for one algorithm, or none, on inputs of one form, whose pytree holds the traced `function`.

    Nothing is kept of code that the key cannot vouch for: a user's algorithm, a callback, or an unknown primitive.
    """

    def __init__(self, algorithm: Skeleton | None, function: Function, inputs: PyTree, back_end: BackEnd) -> None:
        self.back_end, self._key, self._x64 = back_end, None, jax.enable_x64.value
        if (algorithm is None or algorithm.is_jcopts_own) and function.self_contained and cache.cache_folder():
            leaves, structure = jax.tree.flatten(inputs)
            self._key = [
                (source_digest(), _stamp("scipy"), _stamp("optax"), back_end.environment()),
                (algorithm and (algorithm.structure, algorithm.static_leaves), structure),
                [(leaf.shape, str(leaf.dtype)) for leaf in leaves],
            ]

    def value(self, name: str, make: Callable[[], T]) -> T:
        """What `make` gives: something small that would take tracing to find."""
        if (found := self._read(name, pickle.loads)) is not None:
            return found
        made = make()
        self._write(name, lambda: pickle.dumps(made))
        return made

    def program(self, name: str, function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> Program:
        if program := self.load(name, arguments):
            return program
        with self.announcing():
            return self.compile(name, self.lower(function, arguments))

    def load(self, name: str, arguments: tuple[PyTree, ...]) -> Program | None:
        """It may be called in any thread."""
        with own_settings(self._x64):
            return self._read(name, lambda stored: self.back_end.from_bytes(stored, arguments))

    def lower(
        self,
        function: Callable[..., PyTree],
        arguments: tuple[PyTree, ...],
        donated: tuple[int, ...] = (),
        piece_length: int = 0,
    ) -> Lowered:
        return self.back_end.lower(traced_for(self.back_end.execution, function), arguments, donated, piece_length)

    def compile(self, name: str, lowered: Lowered, optimisation: Optimisation = Optimisation.FULL) -> Program:
        program = lowered.compile(optimisation)
        self._write(name, lambda: lowered.to_bytes(program))
        return program

    def announcing(self) -> contextlib.AbstractContextManager[None]:
        """For a block that compiles."""
        return compiling(lambda: self._key is not None and cache.usable_folder() is not None)

    def _entry(self, name: str) -> str:
        return hashlib.sha256(repr([name, self._key]).encode()).hexdigest()

    def _read(self, name: str, decode: Callable[[bytes], T]) -> T | None:
        stored = cache.read_entry(self._entry(name)) if self._key else None
        with contextlib.suppress(Exception):  # whatever is wrong with an entry, it is made again
            return decode(stored) if stored else None
        return None

    def _write(self, name: str, encode: Callable[[], bytes | None]) -> None:
        with contextlib.suppress(Exception):  # JAX cannot serialise every program
            if self._key and is_as_imported() and (content := encode()):
                cache.write_entry(self._entry(name), content)


@functools.cache
def _stamp(library: str) -> Any:
    """Of one whose code may be in a solver. Importing it to ask its version would take too long."""
    found = importlib.util.find_spec(library)
    return found and found.origin and os.stat(found.origin).st_mtime_ns
