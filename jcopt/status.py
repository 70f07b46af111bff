"""Why a run ended, and whether its point has derivatives."""

import enum


class Status(enum.IntEnum):
    """The codes in `Result.status`. `Status(code).message` explains one."""

    BUDGET = 0
    TARGET = 1
    STALLED = 2
    CONVERGED = 3
    ITERATIONS = 4
    INFEASIBLE = 5
    NO_FINITE_VALUE = 6
    INTERRUPTED = 7
    TIME_LIMIT = 8
    STOPPED = 9
    RUNNING = 10
    UNBOUNDED = 11

    @property
    def message(self) -> str:
        return {
            Status.BUDGET: "used the budget",
            Status.TARGET: "reached the target",
            Status.STALLED: "stopped improving",
            Status.CONVERGED: "converged to a feasible stationary point",
            Status.ITERATIONS: "reached the iteration limit",
            Status.INFEASIBLE: "found no feasible point",
            Status.NO_FINITE_VALUE: "saw no finite value: f or a constraint was NaN or inf at every point",
            Status.INTERRUPTED: "interrupted",
            Status.TIME_LIMIT: "reached the time limit",
            Status.STOPPED: "stopped by the callback",
            Status.RUNNING: "still running",
            Status.UNBOUNDED: "ran off towards infinity: the problem seems unbounded",
        }[self]


class Regularity(enum.IntEnum):
    """The codes in `Result.regularity`. At the last three, every derivative of the solution is NaN."""

    REGULAR = 0
    UNCHECKED = 1  # the check would be costly, so it is made only while the solution is being differentiated
    INFEASIBLE = 2
    UNCONVERGED = 3
    NOT_ISOLATED = 4
