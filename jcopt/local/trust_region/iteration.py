"""One iteration of the trust-region refiner: `propose` gives points, and `update` takes their values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.core.points import Points
from jcopt.core.task import Task
from jcopt.local.derivatives import variable_scales
from jcopt.local.linear import largest, matmul, matvec, norm, positive_or
from jcopt.local.refiner import RUNNING, Progress, first_progress, first_status
from jcopt.local.sqp.subproblem import Merit
from jcopt.local.trust_region.archive import Archive, known_points, offsets_from, with_point
from jcopt.local.trust_region.fence import Fence, no_fence
from jcopt.local.trust_region.geometry import spread_of, spreading_steps
from jcopt.local.trust_region.margins import Outlook, aims, inside_margins, noise_margins
from jcopt.local.trust_region.models import Models, Variances, first_variances, fit
from jcopt.local.trust_region.shadow import Shadow
from jcopt.local.trust_region.subproblem import Trial, best_step, merit_of
from jcopt.primitives import random
from jcopt.status import Status
from jcopt.xla import loops
from jcopt.xla.barrier import computed_once
from jcopt.xla.control import select, take

POOR, GOOD = 0.1, 0.7  # shares of the predicted reduction
SHRINKING, GROWTH, LARGEST_RADIUS = 0.5, 2.0, 1.0
SHORT = 0.02  # of the radius: a step that teaches the models nothing
QUIET_SHRINKING, MOST_QUIET = 0.8, 12  # for every n + 1 iterations in which noise hides the gain; and how many such
LEAST_SIGNAL = 30  # times its noise, by which a function should change over the radius
BEYOND_NOISE = 10  # times the noise: a step that falls short by so much shows that the models are wrong
NOISY_RADIUS, NOISE_GROWTH = 2e-3, 3.0  # errors that persist on a shorter radius are noise, and raise the bound on it
LAST_STEPS = 3  # times n + 1
JITTER = 0.1
MOST_DOMINANCE = 3.0  # of a variable's effect over the mean of the others'
STRETCHING, LEAST_STRETCH = 0.7, 0.01  # the first is a power, for every n iterations


class State(NamedTuple):
    progress: Progress  # its point is the centre
    archive: Archive
    scales: Array
    stretch: Array  # how many times each scale is its first
    radius: Array  # in units of the scales
    variances: Variances
    penalties: Array
    fence: Fence  # in units of the scales
    spreads: Array  # whether the last step asked for better spread points
    quiet: Array  # iterations since a gain stood out from the noise
    failures: Array  # in a row
    shadow: Shadow
    noise: Array
    most_noise: Array  # a bound on it, where one has been measured


class Proposal(NamedTuple):
    """The first row of `x` is the models' best point, unless the iteration `spreads` the points or `goes_inside`."""

    x: Array
    steps: Array
    models: Models
    trial: Trial
    variances: Variances
    spreads: Array
    goes_inside: Array
    poised: Array
    blur: Array  # the noise of the merit function


def first_state(task: Task, point: Points, radius: Array | float, archive: Archive | None = None) -> State:
    """Around an evaluated `point`, with the points of an earlier `archive`."""
    zero, count = jnp.zeros_like(point.f), jnp.int32(0)
    scales = variable_scales(task, point.x)
    return State(
        progress=first_progress(point),
        archive=with_point(known_points(task) if archive is None else archive, point, point.x, scales),
        scales=scales,
        stretch=jnp.ones_like(scales),
        radius=zero + radius,
        variances=first_variances(len(task.floor), zero.dtype),
        penalties=jnp.zeros_like(task.floor),
        fence=no_fence(scales),
        spreads=count > 0,
        quiet=count,
        failures=count,
        shadow=Shadow(outside=count, misses=count),
        noise=jnp.zeros_like(point.values),
        most_noise=jnp.full_like(point.values, jnp.inf),
    )


def renewed(state: State) -> State:
    """A run that has ended, ready to go on."""
    zero = jnp.zeros_like(state.quiet)
    return state._replace(progress=state.progress._replace(status=zero + RUNNING, iterations=zero), quiet=zero)


def no_proposal(task: Task, state: State) -> Proposal:
    """Zeros in the shapes that `propose` gives, which spares tracing it only to learn them."""
    centre, (points, n) = state.progress.point, state.archive.x.shape
    zero, no = jnp.zeros_like(centre.f), jnp.array(False)
    values, multipliers = jnp.zeros_like(centre.values), jnp.zeros_like(state.penalties)
    x = jnp.zeros((_batch_size(task, state), n), zero.dtype)
    models = Models(
        constant=values,
        linear=jnp.zeros((n, len(values)), zero.dtype),
        weights=jnp.zeros_like(state.archive.values),
        directions=jnp.zeros((points, n), zero.dtype),
        noise=values,
    )
    merit = Merit(penalties=multipliers, low=multipliers, high=multipliers)
    trial = Trial(step=x[0], multipliers=multipliers, merit=merit, decrease=zero, elastic=no)
    return Proposal(
        x=x,
        steps=x,
        models=models,
        trial=trial,
        variances=state.variances,
        spreads=no,
        goes_inside=no,
        poised=no,
        blur=zero,
    )


def propose(task: Task, key: Array, state: State, outlook: Outlook) -> Proposal:
    centre, free = state.progress.point, state.scales > 0
    side = max(1, task.n / 3) ** -0.5  # of a box whose points mostly lie at the radius
    units = computed_once(jnp.maximum(state.radius * positive_or(state.scales, 1), task.steps / side))
    offsets, used = offsets_from(state.archive, centre.x, units, free)
    changes = state.archive.values - centre.values[None]
    # A function that did not change when its noise was measured may be rounded, though not more coarsely than it moves.
    finest = jnp.where(used[:, None] & (changes != 0), jnp.abs(changes), jnp.inf).min(axis=0)
    most_noise = jnp.where(state.most_noise > 0, state.most_noise, finest / 2)
    binding = (state.progress.multipliers != 0) | (task.violations(centre) > 0)
    models, variances = fit(offsets, changes, used, free, state.variances, binding, most_noise)
    models = models._replace(constant=models.constant + centre.values)

    margin_key, jitter_key = random.split(key)
    lower = computed_once(jnp.where(free, (task.lower - centre.x) / units, 0))
    upper = computed_once(jnp.where(free, (task.upper - centre.x) / units, 0))
    goes_inside = state.shadow.is_due(task, state.progress, models, outlook, trusted=~state.spreads)
    # Boldness wins nothing from rounding, and would leave the last centre outside.
    tries = jnp.minimum(outlook.tries, MOST_QUIET * (task.n + 1))
    outlook = select(_is_resolved(state.radius), Outlook(jnp.inf + centre.f, 0 * tries), outlook._replace(tries=tries))
    margins = jnp.where(
        goes_inside,
        inside_margins(task, centre, models, state.shadow.misses),
        noise_margins(task, margin_key, models, state.progress.multipliers, outlook),
    )
    merit = Merit(state.penalties, *aims(task, centre, models, units, margins))
    fence = state.fence._replace(offset=state.fence.offset / state.radius)
    box = jnp.maximum(lower, -side), jnp.minimum(upper, side)
    trial = best_step(models, merit, *box, fence, state.progress.multipliers, shortest=goes_inside)

    spread = spread_of(offsets, used, free)
    prices = jnp.where(trial.elastic & (task.violations(centre) > 0), trial.merit.penalties, trial.multipliers)
    blur = models.noise[0] + norm(prices * models.noise[1:])
    futile = (norm(trial.step) < SHORT) | ~(trial.decrease > 0)
    hidden = trial.decrease < blur
    # Near the end more points would pay too late, unless a mean is judged and not the luckiest point.
    averages = hidden & ((outlook.tries > LAST_STEPS * (task.n + 1)) | task.traits.noisy)
    spreads = (used.sum() <= free.sum()) | (state.spreads & (averages | ~spread.poised))
    spreads |= futile & ~hidden & ~spread.poised & (state.failures == 0)
    spreads &= ~goes_inside

    batch = _batch_size(task, state)
    jitter = JITTER * (1 + 3 * state.failures) * random.normal(jitter_key, (batch, task.n)) / task.n**0.5
    steps = spreading_steps(spread, lower, upper, jitter.astype(units.dtype))
    steps = jnp.where(spreads, steps, jnp.concatenate([trial.step[None], steps[:-1]]))
    x = jnp.where(steps <= lower[None], task.lower[None], centre.x[None] + steps * units[None])
    x = jnp.where(steps >= upper[None], task.upper[None], x)
    return Proposal(
        x=jnp.where(free[None], x, centre.x[None]),
        steps=steps,
        models=models,
        trial=trial,
        variances=variances,
        spreads=spreads,
        goes_inside=goes_inside,
        poised=spread.poised,
        blur=blur,
    )


def update(task: Task, state: State, proposal: Proposal, points: Points, tolerance: Array | float) -> State:
    """Moves to the best of the `points` if it gains. It has converged once the radius is below `tolerance`."""
    trial, models, blur, stepped = proposal.trial, proposal.models, proposal.blur, ~proposal.spreads
    merits = jax.vmap(lambda values: merit_of(trial.merit, values))(points.values)
    gains = computed_once(jnp.where(jnp.isfinite(points.f), merit_of(trial.merit, models.constant) - merits, -jnp.inf))
    # The models' own step has the benefit of the doubt, and any other point must stand out from the noise.
    doubts = jnp.where((jnp.arange(len(gains)) == 0) & stepped, 1, -2) * blur
    # A centre that rounding has left outside could not count as converged.
    strays = _is_resolved(state.radius) & (state.progress.point.violation == 0) & (points.violation > 0)
    worth = jnp.where(strays, -jnp.inf, gains + doubts)
    best = lax.argmax(worth, 0, np.int32)
    moves = take(worth, best) > 0
    centre = select(moves, take(points, best), state.progress.point)
    moved = jnp.where(moves, take(proposal.steps, best), 0)

    failed = ~jnp.isfinite(points.f[0])
    failures = jnp.where(failed, state.failures + 1, 0)
    ratio = (gains[0] + 2 * blur) / (trial.decrease + 2 * blur)  # as relaxed by Sun and Nocedal (2023)
    poor = ~(ratio >= POOR) | ~(trial.decrease + blur > 0)
    hidden = (trial.decrease < blur) & ~poor
    faint = (trial.decrease < 2 * blur) | _is_resolved(state.radius)
    quiet = jnp.where(gains.max() > 3 * blur, 0, state.quiet + faint)
    radius = jnp.where(
        failed,
        jnp.where(failures > 1, SHRINKING**0.5, 1) * state.radius,
        jnp.where(stepped, _next_radius(task, state.radius, proposal, ratio, poor, hidden), state.radius),
    )
    wrong = stepped & poor & ~failed & (trial.decrease - gains[0] > BEYOND_NOISE * blur)
    wrong &= not task.traits.noisy  # a shorter radius would drown a constraint's slope in its draws
    radius = jnp.clip(radius, jnp.where(wrong, 0, _least_share(state, proposal)) * state.radius, LARGEST_RADIUS)

    archive = loops.fori_loop(
        0, len(gains), lambda row, kept: with_point(kept, take(points, row), centre.x, state.scales), state.archive
    )
    ends = (radius < tolerance) | (quiet > MOST_QUIET * (task.n + 1))
    blurred_length = blur * state.radius / norm(models.linear[:, 0])
    resolved = (radius < tolerance) | _is_resolved(radius) | _is_resolved(jnp.sqrt(blurred_length))
    status = first_status(
        (~(state.scales > 0).any(), Status.CONVERGED),
        (ends & resolved & (centre.violation == 0), Status.CONVERGED),
        (ends, Status.STALLED),
    )
    foresees = proposal.poised & (largest(trial.step) < 0.5) & (trial.decrease + blur > 0)
    progress = Progress(
        point=centre,
        status=status,
        iterations=state.progress.iterations + 1,
        multipliers=trial.multipliers,
        kkt_residual=state.progress.kkt_residual,
        predicted_reduction=jnp.where(foresees, trial.decrease + blur, jnp.inf),
    )
    stretch = _next_stretch(state, proposal)
    understated = (state.radius < NOISY_RADIUS) & (models.noise >= state.most_noise)
    following = State(
        progress=progress,
        archive=archive,
        scales=state.scales * (stretch / state.stretch),
        stretch=stretch,
        radius=radius,
        variances=proposal.variances.rescaled(radius / state.radius),
        penalties=jnp.where(trial.elastic, state.penalties, trial.merit.penalties),
        fence=state.fence.after(proposal.steps[0] * state.radius, moved * state.radius, failed, state.radius),
        spreads=jnp.where(failed, state.spreads, stepped & (poor | hidden)),
        quiet=quiet,
        failures=failures,
        shadow=state.shadow.behind(centre),
        noise=models.noise,
        most_noise=jnp.where(understated, NOISE_GROWTH * state.most_noise, state.most_noise),
    )
    # A step inside says nothing of the optimum, so the search goes on from where it was.
    unmoved = state._replace(
        progress=state.progress._replace(iterations=progress.iterations),
        archive=archive,
        shadow=state.shadow.moved_to(take(points, 0)),
    )
    return select(proposal.goes_inside, unmoved, following)


def _is_resolved(radius: Array) -> Array:
    """On so short a radius, the noise that hides the last gains is only rounding."""
    return radius < jnp.finfo(radius.dtype).eps ** 0.4


def _batch_size(task: Task, state: State) -> int:
    return min(task.traits.workers, len(state.archive.x) // 3)


def _next_radius(task: Task, radius: Array, proposal: Proposal, ratio: Array, poor: Array, hidden: Array) -> Array:
    """It shrinks for a poor step only if the points were well spread, since the fault may otherwise be theirs."""
    length = norm(proposal.trial.step)
    after_poor = jnp.where(proposal.poised, jnp.clip(length, SHRINKING**2, 1) * SHRINKING, 1)
    after_fair = jnp.clip(jnp.where(ratio > GOOD, GROWTH * length, jnp.minimum(length, 1)), SHRINKING, GROWTH)
    # Noise may hide the way to the feasible set, as on a plateau, and then only a longer step can show it.
    after_hidden = jnp.where(proposal.trial.elastic, GROWTH, QUIET_SHRINKING ** (2 / (task.n + 1)))
    factor = jnp.where(poor, after_poor, jnp.where(hidden, after_hidden, after_fair))
    return jnp.minimum(factor * radius, LARGEST_RADIUS)


def _next_stretch(state: State, proposal: Proposal) -> Array:
    """The region narrows along a variable that moves the functions far more than the others, and else recovers."""
    models, trial = proposal.models, proposal.trial
    prices = jnp.append(1, trial.merit.penalties * (trial.multipliers != 0))
    bends = matmul((models.directions**2).T, models.weights)
    # A plain mean would let two dominant variables hide each other.
    roots = computed_once(jnp.sqrt(matvec(jnp.abs(models.linear) + jnp.abs(bends), prices)))
    others = jnp.maximum((state.scales > 0).sum() - 1, 1).astype(roots.dtype)
    dominance = positive_or(roots * others / positive_or(roots.sum() - roots, jnp.inf), 1) ** 2
    factor = jnp.clip(MOST_DOMINANCE / dominance, 1 / 4, 4) ** (STRETCHING / (others + 1))
    return jnp.clip(state.stretch * factor, LEAST_STRETCH, 1)


def _least_share(state: State, proposal: Proposal) -> Array:
    """Of the radius, over which f and the binding constraints still change by far more than their measured noise."""
    models = proposal.models
    bend = jnp.abs(jnp.diagonal(models.hessian(jnp.zeros_like(state.penalties)))).max() / 2
    signals = norm(models.linear.T) + jnp.append(bend, jnp.zeros_like(state.penalties))
    matters = jnp.append(True, proposal.trial.multipliers != 0) & jnp.isfinite(state.most_noise) & (signals > 0)
    return jnp.minimum(jnp.where(matters, LEAST_SIGNAL * models.noise / signals, 0).max(), 1.2)
