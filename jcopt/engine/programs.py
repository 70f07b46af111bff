"""The compiled programs that advance lanes on one back end: one for each phase of the algorithm."""

import contextlib
import functools
import operator
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jcopt.engine.back_ends.protocol import BackEnd
from jcopt.engine.code_cache import CodeCache
from jcopt.engine.compiled_phases import CompiledPhases
from jcopt.engine.lanes import COUNTERS, Lanes, Packed, Segment
from jcopt.engine.run_form import Job, RunForm, Shared, Vectors
from jcopt.modelling.tracing.partition import Skeleton
from jcopt.primitives.limits import MAX_RUN_BYTES
from jcopt.xla.arrays import total_bytes
from jcopt.xla.compiling.callbacks import raise_callbacks_own
from jcopt.xla.compiling.kernel import shape_on
from jcopt.xla.settings import compile_settings

MOST_PHASED_ROWS = 256
T = TypeVar("T")
_making = threading.RLock()  # or calls in two threads would each compile the same programs


class Outcome(NamedTuple):
    runs: Packed  # on the device
    account: dict[str, np.ndarray]  # on the host
    ended: np.ndarray
    order: np.ndarray | None  # if there was a backlog, the row from which each row's run has come


class NarrowedError(Exception):
    """The lanes needed more memory than the device has, and narrower programs have become the `current` ones."""


class Programs:
    """Of their `rows`, the first `width` are lanes. `idle` is all of them empty."""

    def __init__(self, algorithm: Skeleton, shared: Shared, job: Job, back_end: BackEnd) -> None:
        self.back_end, self._made_for = back_end, (algorithm, shared, job)
        kept = CodeCache(algorithm, shared.model.function, (shared, job), back_end)
        self.form = RunForm(algorithm, shared, job, kept)
        self.lanes = Lanes(self.form, back_end.execution)
        if (lane_bytes := total_bytes(self.lanes.shapes)) > MAX_RUN_BYTES:
            raise ValueError(
                f"one run needs {lane_bytes / 2**30:.1f} GiB, past the limit of {MAX_RUN_BYTES // 2**30} GiB: "
                "use a smaller population or history"
            )
        row = Segment(
            runs=Packed({}, self.lanes.shapes.account),
            jobs=job,
            fresh=np.zeros((), bool),
            pause=np.zeros((), np.int32),
        )
        self.width, self.rows = back_end.size(lane_bytes, total_bytes(row), shared.model.function.working_bytes)
        if len(self.form.phases) > 1:  # each phase would copy a long backlog, and such runs are too long to need one
            self.rows = min(self.rows, max(self.width, MOST_PHASED_ROWS))
        self.runs_at_once = back_end.runs_at_once(self.width)
        rows, lanes = (
            jax.tree.map(functools.partial(shape_on, back_end.device, lanes=(count,)), tree)
            for count, tree in ((self.rows, row), (self.width, self.lanes.shapes))
        )
        # Copying every lane's state takes longer than a short run, so small ones are overwritten, and then used again.
        self._in_place = self.lanes.in_turn and self.width > 1
        self._spare: list[Vectors] = []
        self.idle: Packed = back_end.idle(lanes._replace(account=rows.runs.account))
        self._phases = CompiledPhases(
            kept,
            self.form.phases,
            label="of any number of lanes" if self.lanes.in_teams else f"in {self.width} lanes of {self.rows} rows",
            function=self._advance_phase,
            arguments=(shared, rows, lanes.state),
            donated=(2,) * self._in_place,
            check=functools.partial(back_end.check_fit, self.width),
        )
        self._narrower: Programs | None = None

    @property
    def current(self) -> "Programs":
        """These, or the narrower ones that have taken their place."""
        return self if self._narrower is None else self._narrower.current

    def prepare(self, evaluations: int) -> "Programs":
        """Compiles at once the phases that runs of this length will need. Others are compiled when first reached."""
        try:
            self._phases.prepare(evaluations)
        except Exception as error:
            self._narrow_or_raise(error)
            return self.current.prepare(evaluations)
        return self

    def advance(self, shared: Shared, segment: Segment, used: int, keeps_states: bool) -> Outcome:
        """The runs of the first `used` rows, when each has ended or reached its pause.

        Unless it `keeps_states`, ended runs may lose theirs.
        """
        order, phase, width, state = None, 0, self.width, self._to_overwrite(segment.runs.state)
        while True:
            try:
                runs, moves = self._phases[phase](shared, _with_state(segment, {}), state)
                counters = np.asarray(runs.account[COUNTERS])  # the rest crosses only when the phases are over
            except Exception as error:
                self._narrow_or_raise(error)
                raise NarrowedError from error
            if has_moved := order is None and used > width:
                order = np.asarray(moves)[:used]
                segment.pause[:width] = segment.pause[order[:width]]
            state, needed = runs.state, self.lanes.needed_phases(counters[:width], segment.pause[:width])
            if not needed:
                break
            if has_moved:
                segment = segment._replace(jobs=jax.tree.map(operator.itemgetter(np.asarray(moves)), segment.jobs))
            phase = min(needed, key=lambda number: (number <= phase, number))  # the next, going round
            segment = segment._replace(runs=runs, fresh=np.zeros_like(segment.fresh))
        account = {name: np.asarray(rows) for name, rows in runs.account.items()}
        ended = self.lanes.ended(counters[:used])
        if self._in_place and not keeps_states and np.count_nonzero(ended[:width]) == width:
            self._spare.append(state)
            runs = Packed(self.idle.state, runs.account)
        return Outcome(runs, account, ended, order)

    def _to_overwrite(self, state: Vectors) -> Vectors:
        """`state` in memory that a program may take. The run table still needs the states of runs under way."""
        if not self._in_place:
            return state
        if state is self.idle.state:
            with contextlib.suppress(IndexError):
                return self._spare.pop()
        return {name: np.array(rows) for name, rows in state.items()}

    def _advance_phase(self, phase: int, shared: Shared, segment: Segment, state: Vectors) -> Any:
        return self.lanes.advance(phase, self.width, shared, _with_state(segment, state))

    def _narrow_or_raise(self, error: Exception) -> None:
        if (narrower := self.back_end.narrower(self.width, error)) is None:
            raise_callbacks_own(error)
            raise error
        self._narrower = Programs(*self._made_for, narrower)
        self._phases.forget()


def _with_state(segment: Segment, state: Vectors) -> Segment:
    return Segment(Packed(state, segment.runs.account), *segment[1:])


def programs_for(kind: Callable[..., T], algorithm: Skeleton, shared: Shared, job: Job, back_end: BackEnd) -> T:
    """`Programs` or `ReplayPrograms` for inputs like these, made once. `job` is that of some lanes."""
    common, shared_structure = jax.tree.flatten(shared)
    own, job_structure = jax.tree.flatten(job)
    shapes = (*((leaf.shape, leaf.dtype) for leaf in common), *((leaf.shape[1:], leaf.dtype) for leaf in own))
    with _making:
        return _programs(kind, algorithm, (shared_structure, job_structure), shapes, back_end, compile_settings())


@functools.lru_cache(maxsize=64)
def _programs(
    kind: Callable[..., T],
    algorithm: Skeleton,
    structures: tuple[PyTreeDef, PyTreeDef],
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...],
    back_end: BackEnd,
    settings: Any,
) -> Any:
    leaves = [shape_on(back_end.device, jax.ShapeDtypeStruct(*shape)) for shape in shapes]
    shared, job = jax.tree.unflatten(jax.tree_util.treedef_tuple(structures), leaves)
    return kind(algorithm, shared, job, back_end)
