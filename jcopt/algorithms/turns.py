"""Trials that are made one after another, each from the state that those before it have left.

`in_turn` is the definition, and what a CPU runs. A GPU would wait for every trial, so there a small formula is
rehearsed: the same trials are found in fewer, wider steps, and counted at the end.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.budget import Ledger
from jcopt.core.points import Points
from jcopt.core.rehearsal import can_rehearse, enter, preview
from jcopt.core.task import Task
from jcopt.xla.control import briefly_when, in_rounds, put, take, zeros_like_result

WINDOW = 12  # the trials that `up_to_each_change` looks ahead
WINDOWS_A_ROUND = 5
CORRECTIONS_A_ROUND = 3


class Turns(NamedTuple):
    draws: Any  # what chance has decided for each turn, along the first axis
    propose: Callable[[Any, Any], tuple[Array, Array]]  # (state, draw) -> a point or a stack, and whether it is wanted
    settle: Callable[[Any, Any, Points], Any]  # (state, draw, trial) -> state; also called for an unwanted trial

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.draws)[0])


Rehearsed = tuple[Any, Points, Array]  # the last state, the trials, and which of them are wanted
Rehearsal = Callable[[Task, Turns, Any], Rehearsed]


def in_turn(task: Task, turns: Turns, state: Any, ledger: Ledger, skip_unwanted: bool = False) -> tuple[Any, Ledger]:
    """Takes every turn. Skipping an unwanted one saves a lone run its arithmetic, but costs time under `vmap`."""

    def turn(carry: tuple[Any, Ledger], draw: Any) -> tuple[tuple[Any, Ledger], None]:
        x, wanted = turns.propose(carry[0], draw)

        def try_it(carry: tuple[Any, Ledger]) -> tuple[Any, Ledger]:
            trial, ledger = task.evaluate(carry[1], x, wanted)
            return turns.settle(carry[0], draw, trial), ledger

        return briefly_when(wanted, try_it, carry) if skip_unwanted else try_it(carry), None

    return lax.scan(turn, (state, ledger), turns.draws)[0]


def take_turns(
    task: Task, turns: Turns, state: Any, ledger: Ledger, rehearsal: Rehearsal, skip_unwanted: bool = False
) -> tuple[Any, Ledger]:
    """The outcome of `in_turn`, by the way that suits the problem and the device."""

    def plainly() -> tuple[Any, Ledger]:
        return in_turn(task, turns, state, ledger, skip_unwanted)

    def rehearsed() -> tuple[Any, Ledger]:
        last, trials, wanted = rehearsal(task, turns, state)
        return last, enter(task, ledger, trials, wanted, turns.length)

    return lax.platform_dependent(cpu=plainly, default=rehearsed) if can_rehearse(task) else plainly()


def stack_by_stack(task: Task, turns: Turns, state: Any) -> Rehearsed:
    """A rehearsal of turns that each propose a stack of points. It saves only the bookkeeping between them."""

    def turn(state: Any, draw: Any) -> tuple[Any, tuple[Points, Array]]:
        x, wanted = turns.propose(state, draw)
        trials = preview(task, x)
        return turns.settle(state, draw, trials), (trials, jnp.broadcast_to(wanted, len(x)))

    state, stacks = lax.scan(turn, state, turns.draws)
    return state, *jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), stacks)


def up_to_each_change(admits: Callable[[Any, Points], Array], change: Callable[[Any, Points, Array], Any]) -> Rehearsal:
    """A rehearsal for trials that seldom change the state: the next few are made at once, and hold until one does.

    `settle` must be `change(state, trial, wanted & admits(state, trial))`, and `wanted` the same in any state.
    """

    def rehearsal(task: Task, turns: Turns, state: Any) -> Rehearsed:
        propose, ahead = jax.vmap(turns.propose, (None, 0)), np.arange(WINDOW, dtype=np.int32)
        rows = jnp.minimum(jnp.arange(turns.length + WINDOW, dtype=np.int32), turns.length - 1)
        draws = take(turns.draws, rows)  # with a spare window at the end
        x, wanted = propose(state, draws)

        def look_ahead(carry: tuple[Array, Any, Points]) -> tuple[Array, Any, Points]:
            start, state, trials = carry
            window = jax.tree.map(
                lambda leaf: lax.dynamic_slice_in_dim(leaf, start, WINDOW, allow_negative_indices=False), draws
            )
            x, wanted = propose(state, window)
            seen = preview(task, x)
            entering = wanted & (ahead < turns.length - start) & jax.vmap(admits, (None, 0))(state, seen)
            last = jnp.where(entering, ahead, WINDOW - 1).min()
            state = change(state, take(seen, last), entering.any())
            return jnp.minimum(start + last + 1, turns.length), state, put(trials, start, seen)

        start = jnp.int32(0), state, zeros_like_result(lambda: preview(task, x))
        _, state, trials = in_rounds(lambda carry: carry[0] < turns.length, look_ahead, start, WINDOWS_A_ROUND)
        return state, *jax.tree.map(lambda leaf: leaf[: turns.length], (trials, wanted))

    return rehearsal


def until_consistent(replay: Callable[[Any, Any, Points], tuple[Array, Any]]) -> Rehearsal:
    """A rehearsal for trials that seldom depend on each other: all are made at once, and again until none changes.

    `replay(state, draws, trials)` gives what each turn would propose after the trials before it, and the last state.
    Each pass puts at least one more trial right.
    """

    def rehearsal(task: Task, turns: Turns, state: Any) -> Rehearsed:
        x, wanted = jax.vmap(turns.propose, (None, 0))(state, turns.draws)

        def correct(carry: tuple[Array, Array, Points]) -> tuple[Array, Array, Points]:
            left, x, _ = carry
            trials = preview(task, x)
            proposed, _ = replay(state, turns.draws, trials)
            return jnp.where((proposed == x).all(), 0, left - 1), proposed, trials

        start = jnp.int32(turns.length), x, zeros_like_result(lambda: preview(task, x))
        *_, trials = in_rounds(lambda carry: carry[0] > 0, correct, start, CORRECTIONS_A_ROUND)
        return replay(state, turns.draws, trials)[1], trials, wanted

    return rehearsal
