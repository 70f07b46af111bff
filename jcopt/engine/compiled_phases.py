"""An algorithm's phases as programs: found in the cache or compiled, each when it is first wanted."""

import concurrent.futures
import functools
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jcopt.cuda.nodes import NoKernelError
from jcopt.engine.back_ends.protocol import Lowered, Program
from jcopt.engine.code_cache import CodeCache
from jcopt.engine.run_form import PhasePlan
from jcopt.xla.arrays import PyTree
from jcopt.xla.compiling.optimisation import Optimisation


class CompiledPhases:
    """Of `function(phase, *arguments)`, for `arguments` like these. `label` tells them from others in the cache.

    `check` sees each program before it is kept, and may refuse it by raising.
    """

    def __init__(
        self,
        kept: CodeCache,
        plans: Sequence[PhasePlan],
        label: str,
        function: Callable[..., PyTree],
        arguments: tuple[PyTree, ...],
        donated: tuple[int, ...] = (),
        check: Callable[[Program], None] = lambda _: None,
    ) -> None:
        self._kept, self._plans, self._label = kept, plans, label
        self._function, self._arguments, self._donated = function, arguments, donated
        self._check = check
        self._programs: dict[int, Program] = {}
        self._refusal = ""
        self._lock = threading.Lock()

    def __getitem__(self, phase: int) -> Program:
        if (program := self._programs.get(phase)) is None:
            self._compile([phase])
            return self[phase]
        return program

    def prepare(self, evaluations: int) -> None:
        """Compiles at once the phases that runs of this length will need."""
        self._compile([phase for phase, plan in enumerate(self._plans) if plan.needed_from <= evaluations])

    def forget(self) -> None:
        self._programs = {}

    def _compile(self, phases: Iterable[int]) -> None:
        """A refusal is remembered, so that the next call need not wait for it."""
        if self._refusal:
            raise NoKernelError(self._refusal)
        try:
            if not self._programs.keys() >= set(phases):
                self._compile_missing(phases)
        except NoKernelError as error:
            self._refusal = str(error)
            raise

    def _compile_missing(self, phases: Iterable[int]) -> None:
        """Each phase is loaded or compiled in a thread of its own, while Python traces the next."""
        with self._lock, self._kept.announcing(), concurrent.futures.ThreadPoolExecutor() as pool:
            missing = sorted(set(phases) - set(self._programs), key=self._place_in_queue)
            outcomes: dict[int, Any] = {
                phase: pool.submit(self._kept.load, self._name(phase), self._arguments) for phase in missing
            }
            for phase in missing:
                if outcomes[phase].result() is None:
                    lowering, plan = self._lowering(phase), self._plans[phase]
                    outcomes[phase] = pool.submit(self._kept.compile, self._name(phase), lowering, plan.optimisation)
            for phase, outcome in outcomes.items():
                self._accept(phase, outcome.result())

    def _place_in_queue(self, phase: int) -> tuple[bool, bool, int]:
        """Those that take XLA longest go first. But one in pieces keeps every core busy, so it waits for the others."""
        plan = self._plans[phase]
        return plan.piece_length > 0, plan.optimisation is Optimisation.NONE, phase

    def _name(self, phase: int) -> str:
        return f"phase {phase} {self._label}"

    def _lowering(self, phase: int) -> Lowered:
        function, piece_length = functools.partial(self._function, phase), self._plans[phase].piece_length
        return self._kept.lower(function, self._arguments, self._donated, piece_length)

    def _accept(self, phase: int, program: Program) -> None:
        self._check(program)
        self._programs[phase] = program
