"""Sizes a call's segments and claims by the clock. That decides only who runs what, and has no effect on results."""

import dataclasses
import math

import numpy as np

from jcopt.primitives.limits import MAX_BUDGET

DISPATCH_SECONDS = 0.0003  # roughly what a segment costs with no work in it
LEAST_WORK_SHARE = 1 / 8  # of a segment's time: on a fast machine, the whole may take less than DISPATCH_SECONDS
SEGMENT_SECONDS = 0.25  # short enough to answer Ctrl-C, long enough for the system to give each worker a core
SPLIT_SECONDS, FIRST_PART = 0.025, 0.8  # of a longer share, a part is claimed, so that the rest can even out the ends
LONGEST_STRETCH = 2**15  # on a GPU, where one phase of a run may be a hundred times as slow as the last
LEAST_LEFT_SECONDS = 0.0005  # less work is not worth another worker's segment


@dataclasses.dataclass
class ChunkSize:
    """What the workers of a call have learnt. They share it without a lock, since a lost update only costs time."""

    capacity: int  # the evaluations that fit in a segment
    monitored: bool = False  # then segments start short and grow slowly
    rate: float = 0  # evaluations a second, without the dispatch
    sharing: int = 1  # how many monitored runs fit in a segment, since each takes at least one whole step
    longest_step: int = 1  # in evaluations
    finished_runs: int = 0
    finished_evaluations: int = 0

    def allowance(self, runs: int, at_once: int) -> int:
        """The evaluations that each of so many `runs` may take in a segment, where `at_once` take as long as one."""
        share = self.capacity // max(runs, at_once) + 1
        return share if at_once == 1 else min(share, LONGEST_STRETCH)

    def observe(self, evaluations: int, seconds: float, finished: np.ndarray) -> None:
        """`finished` has the length of each run that ended in the segment."""
        fitting = int(evaluations * SEGMENT_SECONDS / seconds)
        telling = seconds > 4 * DISPATCH_SECONDS
        if self.monitored:
            fitting = min(fitting, 2 * max(evaluations, 1))
        elif not telling:  # it was mostly dispatch
            fitting = max(fitting, self.capacity)
        self.capacity = max(1, min(fitting, MAX_BUDGET))
        if evaluations > 0 and (telling or not self.rate):
            self.rate = evaluations / max(seconds - DISPATCH_SECONDS, seconds * LEAST_WORK_SHARE)
        self.finished_evaluations += int(finished.sum())
        self.finished_runs += len(finished)

    def observe_steps(self, evaluations: int, seconds: float, overshoot: int) -> None:
        """`overshoot` is the furthest that a run went past its pause."""
        self.longest_step = max(self.longest_step, 1 + overshoot)
        self.sharing = max(1, int(max(evaluations, 1) * SEGMENT_SECONDS / seconds) // self.longest_step)

    @property
    def run_seconds(self) -> float:
        """A run's mean time; 0 until one has finished."""
        return self.finished_evaluations / (self.finished_runs * self.rate) if self.finished_runs and self.rate else 0

    def workers(self, waiting: int, awake: int) -> int:
        """How many the `waiting` runs repay. Until one has been timed, each worker that begins wakes as many again.

        Workers take turns in Python, so k of them take k dispatches, and a k-th of the work.
        """
        if not (each := self.run_seconds):
            return min(2 * awake, awake + waiting)
        return min(round(math.sqrt(waiting * each / DISPATCH_SECONDS)), awake + waiting)

    def claim(self, waiting: int, holding: int, others_seconds: list[float]) -> int:
        """How many of the `waiting` runs a worker should add to those that it is `holding`.

        The other workers are busy for `others_seconds`, and all should finish together, in few segments.
        """
        if not (each := self.run_seconds):
            return int(not holding)
        share = (waiting + sum(others_seconds) / each) / (1 + len(others_seconds))
        if others_seconds and share * each > SPLIT_SECONDS:
            share *= FIRST_PART
        if (waiting - share) * each < LEAST_LEFT_SECONDS:
            share = waiting
        fitting = max(1, self.capacity * self.finished_runs // self.finished_evaluations)
        return max(0, min(math.ceil(share), fitting - holding))
