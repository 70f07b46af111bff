"""The search: rounds of differences and moves (Schmit and Farshi, 1974), of which each ends feasible if it can.

A round differences the variables whose slopes have been most at fault. It then pushes towards the model's optimum, and
repairs what that violates, for as long as this pays better than differences. Each point corrects the model.
Relaxable variables move between their steps until little is gained, and each such round ends with a point on the grid.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.algorithms.hybrid.local_start import LocalStart, binaries, movable_steps
from jcopt.algorithms.hybrid.part import Batch, Entry, Findings, Knowledge, SearchingPart
from jcopt.algorithms.hybrid.parts.sizing.approximation import Approximation
from jcopt.algorithms.hybrid.parts.sizing.axes import Axes
from jcopt.algorithms.hybrid.parts.sizing.subproblem import Aim, among_greatest, best_move
from jcopt.algorithms.hybrid.pruning import Evidence, Verdict
from jcopt.algorithms.hybrid.regions import outward
from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.choice import MOST_SQP_ENTRIES, MOST_SQP_VARIABLES
from jcopt.local.linear import dot, largest, positive_or
from jcopt.local.refiner import distance_outside
from jcopt.xla.control import select, take

FEWEST_VARIABLES, FEWEST_WITH_CATALOGUES = 16, 6  # with fewer, the SQP and MISQP steps can afford their iterations

FIRST_REACH, MOST_REACH, MOST_OF_THE_RANGE = 0.6, 1.2, 0.4
ON_TURNING, ON_RUNNING, ON_RESTING, ON_FAILING = 0.6, 1.3, 0.9, 0.5  # what a round does to a variable's reach
RUNNING_SHARE = 0.7  # of its reach
AFTER_A_SUCCESS, AFTER_REPAIRS = 0.7, 0.5  # and what a push does to the reach of the next
MOST_REPAIRS, LAST_PUSH = 5, 12
FIRST_DAMPING, DAMPING_GROWTH = 0.3, 4
MARGIN, MARGIN_GROWTH = 0.1, 1.5

DIFFERENCE, LONGEST_DIFFERENCE = 1e-3, 0.5  # of the reach, and of the first reach
SIGNAL = 10  # times the noise, by which a difference should change f
ONE_SIGN = 0.8  # the share of f's slopes that agree, where it is a mass, a cost or a compliance
NEAR, AGEING, STALE = 0.3, 0.3, 0.5  # of a move; and then two shares of the mean blame
SPARE = 8  # evaluations that differences leave for the last moves
SMALL_GAIN, LEAST_GAIN = 3e-3, 1e-4  # of f's summed slopes, which for a mass is itself
AMPLE = 30  # evaluations a variable, with which the SQP can finish better
MOST_IDLE_ROUNDS, ROUNDS_ON_THE_GRID = 3, 2
LEAST_PENALTY = 0.3  # in slopes of f


class Round(NamedTuple):
    base: Points  # where it began
    began: Array  # the evaluations by then
    moves: Array
    repairs: Array  # since the last push
    share: Array  # of the reach, for this push
    pushed_from: Array  # the least merit before this push
    pushed_at: Array  # and the evaluations
    rounding: Array  # whether it has only to find a feasible point on the grid


class State(NamedTuple):
    model: Approximation  # at the last point
    best: Approximation  # of this round, by merit
    round: Round
    target: Array  # the point of the next move
    stale: Array  # the variables that are still to be differenced
    blame: Array  # for the model's errors, since each one's last difference
    upwards: Array  # the side of its next one
    reach: Array
    last_move: Array  # of the round before
    multipliers: Array
    penalties: Array
    relaxed: Array  # whether the relaxable variables are still between their steps
    idle_rounds: Array
    begun: Array
    over: Array


@dataclasses.dataclass(frozen=True)
class Sizing(SearchingPart):
    share: float

    goes_first = True
    needs_slopes = False

    def applies(self, task: Task) -> bool:
        traits, m = task.traits, len(task.floor)
        if traits.noisy or traits.guarded or task.n > MOST_SQP_VARIABLES or task.n * m > MOST_SQP_ENTRIES:
            return False
        if task.quantities.relaxable is not None:
            return True
        fewest = FEWEST_VARIABLES if task.quantities.sizes is None else FEWEST_WITH_CATALOGUES
        is_dear = (traits.calls_python and not task.has_given_jacobian) or (traits.scarce and traits.discrete)
        is_plain = not task.function.n_eq and not task.function.combination
        return is_dear and is_plain and m > 0 and task.n >= fewest

    def weight(self, task: Task, findings: Findings) -> Array:
        """Reciprocals make sense only of sizes, and a binary is a switch."""
        suits = (2 * (Axes(task).are_sizes & ~binaries(task)).sum() >= task.n) | (task.quantities.relaxable is not None)
        return jnp.where(suits & ~jnp.array(findings.sized), self.share, 0)

    def entry(self, task: Task) -> Entry:
        return Entry(usual=20 * task.n, behind_an_opener=20 * task.n)  # it claims its one turn sooner

    def init(self, task: Task, incumbent: Points) -> State:
        axes, zeros, no = Axes(task), jnp.zeros_like(incumbent.x), jnp.array(False)
        model = Approximation(incumbent, jnp.zeros((len(incumbent.values), task.n), zeros.dtype))
        return State(
            model=model,
            best=model,
            round=_new_round(incumbent, jnp.int32(0)),
            target=incumbent.x,
            stale=jnp.zeros(task.n, bool),
            blame=jnp.where(task.upper > task.lower, jnp.inf, zeros),
            upwards=jnp.zeros(task.n, bool),
            reach=_first_reach(axes),
            last_move=zeros,
            multipliers=jnp.zeros_like(task.floor),
            penalties=jnp.zeros_like(task.floor),
            relaxed=jnp.array(task.quantities.relaxable is not None),
            idle_rounds=jnp.int32(0),
            begun=no,
            over=no,
        )

    def ask(self, task: Task, key: Array, state: State, known: Knowledge) -> Batch:
        """The start, the differences that are due, or the next move."""
        x, axes = state.model.point.x, Axes(task)
        start = jnp.where(jnp.isfinite(known.incumbent.f), known.incumbent.x, outward(task, 0.0).sample(key, 1)[0])
        one = jnp.where(state.begun, state.target, task.snap(start))
        # A large formula would be worked out for unwanted slots too.
        slots = np.arange(task.n if task.traits.on_host or task.traits.cheap else 1)
        turns = jnp.where(state.stale, jnp.cumsum(state.stale, dtype=np.int32) - 1, -1)
        moved = axes.point_at(_neighbours(task, axes, state, known.findings), _on_grid(task, state))
        differences = jnp.where(turns[None] == slots[:, None], moved[None], x[None])
        return Batch(
            x=jnp.where(state.stale.any(), differences, one[None]),
            wanted=jnp.maximum(state.stale.sum(), 1) > slots,
            context=(turns, moved),
            relaxed=~_on_grid(task, state),
        )

    def tell(self, task: Task, state: State, batch: Batch, points: Points, known: Knowledge) -> tuple[State, Array]:
        axes, point = Axes(task), take(points, 0)
        state = lax.switch(
            state.begun.astype(np.int32) + state.stale.any(),
            [
                lambda: _begin(task, state, point, known.evaluations),
                lambda: _after_a_move(task, axes, state, point, known.evaluations),
                lambda: _after_differences(task, axes, state, points, *batch.context),
            ],
        )
        plans = ~state.stale.any() & ~state.over
        return lax.cond(plans, lambda: _with_target(task, axes, state), lambda: state), state.over

    def refine_from(self, task: Task, state: State, drawn: LocalStart) -> LocalStart:
        return drawn._replace(x=state.best.point.x)

    def judge(self, evidence: Evidence) -> Verdict:
        return evidence.verdict_in_any_basin

    def claims_turn(self, state: State, findings: Findings) -> Array:
        return ~state.over

    def findings(self, state: State, so_far: Findings) -> Findings:
        return so_far._replace(sized=state.over)


def _first_reach(axes: Axes) -> Array:
    return jnp.minimum(FIRST_REACH, MOST_OF_THE_RANGE * (axes.upper - axes.lower))


def _new_round(base: Points, evaluations: Array) -> Round:
    zero, one = jnp.int32(0), jnp.ones_like(base.f)
    return Round(
        base=base,
        began=evaluations,
        moves=zero,
        repairs=zero,
        share=one,
        pushed_from=jnp.inf * one,
        pushed_at=evaluations,
        rounding=zero > 0,
    )


def _on_grid(task: Task, state: State) -> Array:
    relaxable = task.quantities.relaxable
    stepped = movable_steps(task)
    return stepped if relaxable is None else stepped & ~(relaxable & state.relaxed & ~state.round.rounding)


def _neighbours(task: Task, axes: Axes, state: State, findings: Findings) -> Array:
    """Where each variable goes for its difference: to its next option, or a short way."""
    u = axes.of(state.model.point.x)
    noise = jnp.broadcast_to(findings.most_noise, state.model.point.values.shape)
    noise = noise[0] + jnp.where(state.multipliers != 0, jnp.abs(state.multipliers) * noise[1:], 0).sum()
    clear = jnp.nan_to_num(SIGNAL * noise / jnp.abs(state.model.slopes[0]).mean(), nan=jnp.inf)
    longest = LONGEST_DIFFERENCE * _first_reach(axes)
    length = jnp.maximum(DIFFERENCE * state.reach, jnp.where(findings.rough, jnp.minimum(clear, longest), 0))
    below, above = jnp.maximum(u - length, axes.lower), jnp.minimum(u + length, axes.upper)
    if task.traits.discrete:
        on_grid = _on_grid(task, state)
        below = jnp.where(on_grid, jnp.minimum(axes.beside(u, -1), axes.rounded(below)), below)
        above = jnp.where(on_grid, jnp.maximum(axes.beside(u, 1), axes.rounded(above)), above)
    goes_up = jnp.where(state.upwards, above - u > length / 2, u - below <= length / 2)
    return jnp.where(goes_up, above, below)


def _begin(task: Task, state: State, point: Points, evaluations: Array) -> State:
    model = state.model._replace(point=point)
    state = state._replace(model=model, best=model, begun=jnp.array(True), over=~jnp.isfinite(point.f))
    return _start_round(task, state, evaluations)


def _start_round(task: Task, state: State, evaluations: Array) -> State:
    blame = state.blame
    known = jnp.isfinite(blame)
    stale = ~known | (blame > STALE * jnp.where(known, blame, 0).mean())
    affordable = jnp.maximum(task.budget - evaluations - SPARE, 0)
    return state._replace(
        model=state.best,
        round=_new_round(state.best.point, evaluations),
        stale=stale & among_greatest(blame, affordable) & (task.upper > task.lower),
    )


def _after_differences(task: Task, axes: Axes, state: State, points: Points, turns: Array, moved: Array) -> State:
    """A variable whose difference failed keeps its slopes and its blame, and will try the other side."""
    slots = len(points.f)
    tried = state.stale & (turns < slots)
    f, values = take((points.f, points.values), jnp.clip(turns, 0, slots - 1))
    moves = axes.of(moved) - axes.of(state.model.point.x)
    known = tried & jnp.isfinite(f) & (moves != 0)
    model, stale = state.model.through(values, moves, known), state.stale & ~tried
    # Slopes of both signs suggest an optimum that f's own curvature decides, which the SQP learns and this cannot.
    rising, falling = (model.slopes[0] > 0).sum(), (model.slopes[0] < 0).sum()
    is_no_design = (jnp.maximum(rising, falling) < ONE_SIGN * (rising + falling)) & (not task.traits.discrete)
    return state._replace(
        model=model,
        best=model,
        over=is_no_design & ~stale.any(),
        stale=stale,
        blame=jnp.where(known, 0, state.blame),
        upwards=state.upwards ^ (tried & ~known),
    )


def _with_target(task: Task, axes: Axes, state: State) -> State:
    """Each repair is shorter than the last, and aims further inside."""
    model, repairs = state.model, state.round.repairs.astype(state.reach.dtype)
    violations, lengths = task.violations(model.point), model.lengths[1:]
    distance = distance_outside(task, model.point, lengths)
    margins = MARGIN * (violations + lengths * distance * MARGIN_GROWTH ** (repairs - 1))
    margins = jnp.where(repairs > 0, margins, 0) + jnp.finfo(lengths.dtype).eps ** 0.5 * lengths
    aim = Aim(
        reach=state.reach * state.round.share,
        margins=margins,
        damping=jnp.where(repairs > 0, FIRST_DAMPING * DAMPING_GROWTH ** (repairs - 1), 0),
        on_grid=_on_grid(task, state),
    )
    u, multipliers = best_move(task, axes, model, aim, state.multipliers)
    first = state.round.moves == 0
    penalties = jnp.maximum(jnp.abs(multipliers), (state.penalties + jnp.abs(multipliers)) / 2)
    stays = (u == axes.of(model.point.x)) & ~aim.on_grid
    return state._replace(
        target=jnp.where(stays, model.point.x, axes.point_at(u, aim.on_grid)),
        multipliers=jnp.where(first, multipliers, state.multipliers),
        penalties=jnp.where(first, penalties, state.penalties),
    )


def _merit(task: Task, state: State, point: Points) -> Array:
    """Once the grid is kept, a point off it has none."""
    lengths = state.best.lengths
    penalties = jnp.maximum(
        2 * state.penalties, LEAST_PENALTY * positive_or(lengths[0], 1) / positive_or(lengths[1:], 1)
    )
    counts = jnp.isfinite(point.f)
    if task.quantities.relaxable is not None:
        counts &= state.relaxed | (point.x == task.snap(point.x)).all()
    return jnp.where(counts, point.f + dot(penalties, task.violations(point)), jnp.inf)


def _after_a_move(task: Task, axes: Axes, state: State, point: Points, evaluations: Array) -> State:
    """Learns from the point, and chooses between a repair, another push, and the end of the round."""
    old, round_, failed = state.model, state.round, ~jnp.isfinite(point.f)
    move = axes.of(point.x) - axes.of(old.point.x)
    model, correction = old.moved_to(point, move)
    base_merit, best_merit, merit = (_merit(task, state, each) for each in (round_.base, state.best.point, point))
    state = state._replace(
        model=select(failed, old, model),
        best=select(merit < best_merit, model, state.best),
        blame=state.blame + jnp.where(failed, 0, _blame(task, old, point, move, correction)),
    )

    least = jnp.minimum(merit, best_merit)
    push_gain = jnp.minimum(round_.pushed_from, base_merit) - least
    pays = push_gain * (evaluations - round_.began) >= (base_merit - least) * (evaluations - round_.pushed_at)
    feasible, stood = point.violation == 0, (point.x == old.point.x).all()
    pushes = feasible & pays & (push_gain > 0) & (round_.moves < LAST_PUSH) & ~round_.rounding
    repairs = ~feasible & (round_.repairs < MOST_REPAIRS) & ~(stood & (round_.repairs > 1))
    shrinkage = jnp.where(failed | (round_.repairs > 0), AFTER_REPAIRS, AFTER_A_SUCCESS)
    state = state._replace(
        round=round_._replace(
            moves=round_.moves + 1,
            repairs=jnp.where(repairs, round_.repairs + 1, 0),
            share=round_.share * jnp.where(pushes | failed, shrinkage, 1),
            pushed_from=jnp.where(pushes, least, round_.pushed_from),
            pushed_at=jnp.where(pushes, evaluations, round_.pushed_at),
        )
    )
    return lax.cond(
        pushes | repairs, lambda: state, lambda: _end_round(task, axes, state, base_merit - least, evaluations)
    )


def _blame(task: Task, old: Approximation, point: Points, move: Array, correction: Array) -> Array:
    """How much each variable's slopes had to change, in f and the constraints that are near. All age a little."""
    lengths = positive_or(old.lengths, jnp.inf)
    slack = task.ceiling - jnp.maximum(old.point.values, point.values)[1:]
    near = jnp.append(True, slack < NEAR * lengths[1:] * largest(move))
    own = jnp.where(near[:, None], jnp.abs(correction) / lengths[:, None], 0).max(axis=0)
    return own + AGEING * own.mean()


def _end_round(task: Task, axes: Axes, state: State, gain: Array, evaluations: Array) -> State:
    left, scale = task.budget - evaluations, jnp.abs(state.best.slopes[0]).sum()
    move = axes.of(state.best.point.x) - axes.of(state.round.base.x)
    factors = jnp.where(jnp.abs(move) > RUNNING_SHARE * state.reach, ON_RUNNING, ON_RESTING)
    factors = jnp.where(gain > 0, jnp.where(move * state.last_move < 0, ON_TURNING, factors), ON_FAILING)
    hands_over = (left > AMPLE * task.n) & ~task.traits.discrete
    idle_rounds = jnp.where(gain > jnp.where(hands_over, SMALL_GAIN, LEAST_GAIN) * scale, 0, state.idle_rounds + 1)
    following = state._replace(
        reach=jnp.minimum(state.reach * factors.astype(move.dtype), MOST_REACH),
        last_move=jnp.where(gain > 0, move, state.last_move),
        upwards=jnp.where(move == 0, state.upwards, move > 0),
        idle_rounds=idle_rounds,
        over=idle_rounds >= MOST_IDLE_ROUNDS - hands_over,
    )
    following = _start_round(task, following, evaluations)
    if task.quantities.relaxable is None:
        return following

    stays_relaxed = ((gain > SMALL_GAIN * scale) | (state.idle_rounds == 0)) & (left > ROUNDS_ON_THE_GRID * task.n)
    rounding = state._replace(
        model=state.best,
        round=state.round._replace(rounding=jnp.array(True), repairs=jnp.int32(0), share=jnp.zeros_like(gain) + 0.25),
        relaxed=stays_relaxed,
        idle_rounds=jnp.where(stays_relaxed, state.idle_rounds, 0),
    )
    return select(state.relaxed & ~state.round.rounding, rounding, following)
