import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcopt.algorithms.shade import MEMORY, Evolution, generation, relaxed
from jcopt.budget import Ledger
from jcopt.configuration import configuration
from jcopt.control import put, select, take, when
from jcopt.local.linear import largest, positive_or
from jcopt.local.refiner import RUNNING
from jcopt.local.sqp import SQP
from jcopt.operators import random
from jcopt.operators.bounds import reflect
from jcopt.points import Points
from jcopt.ranking.feasibility import best_of, better, clearly_better
from jcopt.task import Task

KNOBS = dict(w_restart=1., w_free=1., w_hop=2., w_evolve=6., head=100., reward=0.5, cut=100., same=1e-3, its=20., its_n=3.,
  pop_n=2., pop0=10., pop_growth=1.5, length=300., length_growth=2., checks=3., shrink=0.5, eps_until=0.6, eps_power=5., eps0=1., p=0.15, archive=0.3, f0=.5, cr0=.5, cr_sd=.25, cr_reset=0., weighted=1., lehmer=0.,
  hop_p=1.0, hop_redraw=0.5, hop_min=1e-3, hop_all=0.1, hop_copy=0., hop_free=0., collapse=1e-9, hop_tries=1., hop_pop=0.)
RESTART, FREE, HOP, EVOLVE = range(4)


class State(NamedTuple):
    arm: Array
    debts: Array
    began: Array
    before: Points
    evolution: Evolution
    epoch: Array
    left: Array
    waiting: Array
    start: Array
    free: Array
    local: Any
    wins: Array
    spent: Array


@configuration
class Hybrid:
    derivatives: str = "auto"
    K: dict = dataclasses.field(default_factory=lambda: dict(KNOBS))

    def init(self, task, key, ledger):
        slots = min(20 + 4 * task.n, 150)
        zero = jnp.zeros((), np.int32)
        population = jax.tree.map(lambda a: jnp.broadcast_to(a, (slots, *a.shape)), ledger.best)
        evolution = Evolution(population, population.x, jnp.ones(MEMORY), jnp.ones(MEMORY), jnp.zeros(()), zero, zero)
        debts = jnp.array([0, .5, 1, 1.5]) * self.K["head"] * task.n
        local = SQP(self.derivatives).begin(task, ledger.best)
        return State(zero, debts, zero, ledger.best, evolution, zero, zero, zero == 0, task.sample(key, 1)[0], zero > 0, local, jnp.zeros(4), jnp.zeros(4)), ledger

    def step(self, task, key, state, ledger):
        K, refiner, span = self.K, SQP(self.derivatives), positive_or(task.upper - task.lower, 1)

        def evolve(c):
            s, ledger = c
            length = K["length"] * K["length_growth"] ** s.epoch
            size = (K["pop0"] + K["pop_n"] * task.n) * K["pop_growth"] ** s.epoch
            e, level, ledger = generation(task, task.key(ledger), s.evolution, ledger, length, jnp.minimum(size, len(s.evolution.archive)), K)
            leader = best_of(relaxed(e.population, level))
            collapsed = jnp.where(jnp.isfinite(e.population.f)[:, None], jnp.abs(e.population.x - leader.x[None]) / span[None], 0).max() < K["collapse"]
            ends = collapsed | (e.generation >= length)
            return s._replace(evolution=e._replace(generation=jnp.where(ends, 0, e.generation)), epoch=s.epoch + ends, left=jnp.where(ends, 0, s.left - 1), start=leader.x), ledger

        def begin(c):
            s, ledger = c
            point, ledger = task.evaluate(ledger, s.start)
            return s._replace(waiting=np.False_, local=refiner.begin(task, point)), ledger

        def refine(c):
            s, ledger = c
            view = task.adjusted(floor=jnp.where(s.free, -jnp.inf, task.floor), ceiling=jnp.where(s.free, jnp.inf, task.ceiling))
            local, ledger = refiner.improve(view, s.local, ledger)
            p, best = local.progress, s.before
            leads = better(p.point, best) | ~jnp.isfinite(best.f) | better(ledger.best, best)
            gap = jnp.where(best.violation == 0, p.point.f - best.f, 0)
            hopeless = (gap > K["cut"] * p.promise) | (p.promise == 0) & ~s.free | (p.iterations > K["its"] + K["its_n"] * task.n) & (~s.free | (gap > 0))
            again = largest((p.point.x - best.x) / span) < K["same"]
            status = jnp.where(~leads & (hopeless | again & (s.arm != EVOLVE)), 2, p.status)
            release = s.free & (status != RUNNING) & (gap <= 0) & ~again & (p.point.violation > 0)
            local = local._replace(progress=p._replace(status=status))
            return s._replace(local=local, waiting=release, start=p.point.x, free=s.free & ~release), ledger

        def choose(s):
            keys = random.split(task.key(ledger), 3)
            weights = jnp.stack([K["w_restart"], K["w_free"] * (len(task.floor) > 0), K["w_hop"], K["w_evolve"]])
            paid = clearly_better(ledger.best, s.before, 1e-6)
            mine = jnp.arange(4) == s.arm
            cost = ledger.evaluations - s.began
            debts = s.debts + jnp.where(mine, cost / weights * jnp.where(paid, K["reward"], 1), 0)
            arm = jnp.argmin(jnp.where(weights > 0, debts, jnp.inf)).astype(np.int32)
            u = random.uniform(keys[0], (4, task.n))
            v = random.uniform(keys[1], (8,))
            fresh = task.lower + u[0] * (task.upper - task.lower)
            x = ledger.best.x
            moved = (jnp.arange(task.n) == jnp.floor(v[0] * task.n)) | (u[1] < K["hop_p"] / task.n) | (v[1] < K["hop_all"])
            nearby = reflect(x + span * K["hop_min"] ** v[2] * (2 * u[2] - 1), task.lower, task.upper)
            copied = task.lower + span * take((x - task.lower) / span, (u[3] * task.n).astype(np.int32))
            hop = jnp.where(moved, jnp.where(v[4] < K["hop_copy"], copied, jnp.where((v[3] < K["hop_redraw"]) & (v[1] >= K["hop_all"]), fresh, nearby)), x)
            length = K["length"] * K["length_growth"] ** s.epoch
            return s._replace(arm=arm, debts=debts, began=ledger.evaluations, before=ledger.best, waiting=np.True_, free=(arm == FREE) | (arm == HOP) & (v[5] < K["hop_free"]),
                left=jnp.where(arm == EVOLVE, jnp.ceil(length / K["checks"]), 0).astype(np.int32), start=jnp.where(arm == HOP, hop, fresh), wins=s.wins + mine * paid, spent=s.spent + mine * cost)

        def refining(s):
            return ~s.waiting & (s.local.progress.status == RUNNING)

        state, ledger = lax.while_loop(lambda c: (c[0].left > 0) & c[1].running, evolve, (state, ledger))
        state, ledger = when(state.waiting & (state.left == 0), begin, (state, ledger))
        state, ledger = lax.while_loop(lambda c: refining(c[0]) & c[1].running, refine, (state, ledger))
        return when(~state.waiting & ~refining(state), choose, state), ledger

    def info(self, state):
        return dict(wins=state.wins, spent=state.spent, arm=state.arm, epoch=state.epoch)
