"""Immediate updating: trials are made one after another, each from the state that those before it have left.

`one_by_one` is the definition, and what a CPU runs. A GPU would wait for every trial, so there a small formula is
evaluated speculatively: the same trials are found in fewer, wider steps, and counted at the end.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.xla import loops
from jcopt.xla.control import in_rounds, put, take, when_masked, zeros_like_result
from jcopt.xla.execution import by_execution

WINDOW = 12  # the trials that `up_to_each_change` looks ahead
WINDOWS_A_ROUND = 5
CORRECTIONS_A_ROUND = 3

State = TypeVar("State")
Draw = TypeVar("Draw")


class Trials(NamedTuple, Generic[State, Draw]):
    draws: Draw  # what chance has decided for each update, along the first axis
    propose: Callable[[State, Draw], tuple[Array, Array]]  # a point or a stack, and whether it is wanted
    settle: Callable[[State, Draw, Points], State]  # takes in the trial, even an unwanted one

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.draws)[0])


Speculated = tuple[State, Points, Array]  # the last state, the trials, and which of them are wanted
Speculation = Callable[[Task, Trials[State, Draw], State], Speculated[State]]


def one_by_one(
    task: Task, sequence: Trials[State, Draw], state: State, ledger: Ledger, skip_unwanted: bool = False
) -> tuple[State, Ledger]:
    """Takes every update. Skipping an unwanted one saves a lone run its arithmetic, but costs time under `vmap`."""

    def update(carry: tuple[State, Ledger], draw: Draw) -> tuple[tuple[State, Ledger], None]:
        x, wanted = sequence.propose(carry[0], draw)

        def try_it(carry: tuple[State, Ledger]) -> tuple[State, Ledger]:
            trial, ledger = task.evaluate(carry[1], x, wanted)
            return sequence.settle(carry[0], draw, trial), ledger

        return when_masked(wanted, try_it, carry) if skip_unwanted else try_it(carry), None

    return loops.scan(update, (state, ledger), sequence.draws)[0]


def update_immediately(
    task: Task,
    sequence: Trials[State, Draw],
    state: State,
    ledger: Ledger,
    speculation: Speculation[State, Draw],
    skip_unwanted: bool = False,
) -> tuple[State, Ledger]:
    """The outcome of `one_by_one`, by the way that suits the problem and the device."""

    def plainly() -> tuple[State, Ledger]:
        return one_by_one(task, sequence, state, ledger, skip_unwanted)

    def speculatively() -> tuple[State, Ledger]:
        last, trials, wanted = speculation(task, sequence, state)
        return last, task.speculator().enter(ledger, trials, wanted, sequence.length)

    if not task.traits.cheap:
        return plainly()
    return by_execution(in_turn=plainly, lock_step=speculatively, teams=speculatively)


def stack_by_stack(task: Task, sequence: Trials[State, Draw], state: State) -> Speculated[State]:
    """Speculation on updates that each propose a stack of points. It saves only the bookkeeping between them."""

    def update(state: State, draw: Draw) -> tuple[State, tuple[Points, Array]]:
        x, wanted = sequence.propose(state, draw)
        trials = task.speculator().preview(x)
        return sequence.settle(state, draw, trials), (trials, jnp.broadcast_to(wanted, len(x)))

    state, stacks = loops.scan(update, state, sequence.draws)
    trials, wanted = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), stacks)
    return state, trials, wanted


def up_to_each_change(
    admits: Callable[[State, Points], Array], change: Callable[[State, Points, Array], State]
) -> Speculation[State, Draw]:
    """Speculation for trials that seldom change the state: the next few are made at once, and hold until one does.

    `settle` must be `change(state, trial, wanted & admits(state, trial))`, and `wanted` the same in any state.
    """

    def speculation(task: Task, sequence: Trials[State, Draw], state: State) -> Speculated[State]:
        propose = jax.vmap(sequence.propose, (None, 0))
        ahead = np.arange(WINDOW, dtype=np.int32)
        rows = jnp.minimum(jnp.arange(sequence.length + WINDOW, dtype=np.int32), sequence.length - 1)
        draws = take(sequence.draws, rows)  # with a spare window at the end
        x, wanted = propose(state, draws)

        def look_ahead(carry: tuple[Array, State, Points]) -> tuple[Array, State, Points]:
            start, state, trials = carry
            window = jax.tree.map(
                lambda leaf: lax.dynamic_slice_in_dim(leaf, start, WINDOW, allow_negative_indices=False), draws
            )
            x, wanted = propose(state, window)
            seen = task.speculator().preview(x)
            entering = wanted & (ahead < sequence.length - start) & jax.vmap(admits, (None, 0))(state, seen)
            last = jnp.where(entering, ahead, WINDOW - 1).min()
            state = change(state, take(seen, last), entering.any())
            return jnp.minimum(start + last + 1, sequence.length), state, put(trials, start, seen)

        start = jnp.int32(0), state, zeros_like_result(lambda: task.speculator().preview(x))
        _, state, trials = in_rounds(lambda carry: carry[0] < sequence.length, look_ahead, start, WINDOWS_A_ROUND)
        return state, jax.tree.map(lambda leaf: leaf[: sequence.length], trials), wanted[: sequence.length]

    return speculation


def until_consistent(replay: Callable[[State, Draw, Points], tuple[Array, State]]) -> Speculation[State, Draw]:
    """Speculation for trials that seldom depend on each other: all are made at once, and again until none changes.

    `replay(state, draws, trials)` gives what each update would propose after the trials before it, and the last state.
    Each pass puts at least one more trial right.
    """

    def speculation(task: Task, sequence: Trials[State, Draw], state: State) -> Speculated[State]:
        x, wanted = jax.vmap(sequence.propose, (None, 0))(state, sequence.draws)

        def correct(carry: tuple[Array, Array, Points]) -> tuple[Array, Array, Points]:
            left, x, _ = carry
            trials = task.speculator().preview(x)
            proposed, _ = replay(state, sequence.draws, trials)
            return jnp.where((proposed == x).all(), 0, left - 1), proposed, trials

        start = jnp.int32(sequence.length), x, zeros_like_result(lambda: task.speculator().preview(x))
        *_, trials = in_rounds(lambda carry: carry[0] > 0, correct, start, CORRECTIONS_A_ROUND)
        return replay(state, sequence.draws, trials)[1], trials, wanted

    return speculation
