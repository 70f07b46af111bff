"""What SciPy's two functions have in common."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, OptimizeWarning

from jcopt.core.algorithm import Algorithm
from jcopt.modelling.input.functions import SeveralObjectivesError
from jcopt.modelling.input.values import read_array
from jcopt.problem import Problem
from jcopt.run.arguments import RuleArguments
from jcopt.run.call import Call, read_call
from jcopt.xla.compiling.executables import available_cores

Function = Callable[..., object]  # of x, and then the user's args
Callback = Callable[..., object]  # in any of SciPy's forms
Mapper = Callable[[Callable[[np.ndarray], object], list[np.ndarray]], Iterable[object]]  # such as a pool's `map`
BoundsLike: TypeAlias = Bounds | Sequence[tuple[float | None, float | None]] | np.ndarray
Constraint: TypeAlias = LinearConstraint | NonlinearConstraint | Bounds | Mapping[str, object]
ConstraintsLike: TypeAlias = Constraint | Sequence[Constraint]

SUCCESS = "Optimization terminated successfully."
UNBOUNDED = "The iterates ran off towards infinity or into a pole: the problem seems unbounded."
OUT_OF_ITERATIONS = "Maximum number of iterations has been exceeded."


class NotScalarError(ValueError, TypeError, RuntimeError):
    """The objective returned several values. SciPy raises one or another of these, depending on the method."""


@contextlib.contextmanager
def scalar_objective() -> Iterator[None]:
    try:
        yield
    except SeveralObjectivesError:
        raise NotScalarError("func(x, *args) must return a scalar value, such as a sum, but returned several") from None


def not_honoured(keywords: list[str], instead: str) -> None:
    if keywords:
        warnings.warn(f"jcopt does not use {', '.join(keywords)}: {instead}", OptimizeWarning, stacklevel=3)


def asks_to_stop(callback: Callback, state: OptimizeResult, *older: object, by_returning: bool) -> bool:
    """Calls back in the form that the signature asks for: with the result, or with x and the `older` arguments."""
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # a built-in
        names = set()
    try:
        answer = (
            callback(intermediate_result=state)
            if names == {"intermediate_result"}
            else callback(state.x.copy(), *older)
        )
    except StopIteration:
        return True
    return by_returning and bool(answer)


def read_workers(
    workers: int | Mapper | None, objective: Function, args: tuple[object, ...]
) -> tuple[int | None, Function | None]:
    """jcopt's `workers`, and for a map-like one a function that maps the objective over a stack of points."""
    if not callable(workers):
        return available_cores() if workers == -1 else workers, None
    bound = WithArgs(objective, args)
    return None, lambda x, *_: as_rows(workers(bound, list(x)))


def as_rows(values: Iterable[object]) -> np.ndarray:
    """What a function gave at each of some points."""
    return np.array([read_array("what a function returned", value).ravel() for value in values], float)


class WithArgs:
    """A function and its args, which a process pool can pickle."""

    def __init__(self, function: Function, args: tuple[object, ...]) -> None:
        self.function, self.args = function, args

    def __call__(self, x: np.ndarray) -> object:
        return self.function(x, *self.args)


def one_run(
    problem: Problem, algorithm: Algorithm, budget: int, seed: int, x0: np.ndarray, target: float | None = None
) -> Call:
    return read_call(problem, algorithm, np.array([seed]), RuleArguments(budget, target), x0=x0)
