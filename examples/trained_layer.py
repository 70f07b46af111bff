"""Training a model through a constrained layer.

A linear model forecasts returns from signals, and a layer turns each forecast into the best portfolio under limits.
Only the portfolios of an expert are known, never the returns, so the gradient has to pass through the optimiser.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jcopt

ASSETS, SIGNALS, CAP = 8, 4, 0.4
random = np.random.default_rng(0)
factors = random.normal(size=(ASSETS, 2))
RISK = 0.1 * factors @ factors.T + np.eye(ASSETS)


def portfolio(model, signals):
    returns = model["weights"] @ signals + model["bias"]
    problem = jcopt.Problem(lambda w: 0.5 * w @ RISK @ w - returns @ w, np.zeros(ASSETS), CAP, eq=lambda w: w.sum() - 1)
    return jcopt.refine(problem, jnp.full(ASSETS, 1 / ASSETS))


portfolios = jax.jit(jax.vmap(portfolio, (None, 0)))
expert = {"weights": 0.15 * random.normal(size=(ASSETS, SIGNALS)), "bias": 0.1 * random.normal(size=ASSETS)}
seen, unseen = random.normal(size=(2, 128, SIGNALS))
chosen = portfolios(expert, seen).x


def loss(model):
    batch = portfolios(model, seen)
    misses = jnp.sum((batch.x - chosen) ** 2, axis=1)
    return jnp.where(batch.differentiable, misses, 0).mean()


optimiser = optax.adam(0.01)


@jax.jit
def step(model, state):
    value, gradient = jax.value_and_grad(loss)(model)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(model, updates), state, value


model = {"weights": jnp.zeros((ASSETS, SIGNALS)), "bias": jnp.zeros(ASSETS)}
state, losses = optimiser.init(model), []
for _ in range(150):
    model, state, value = step(model, state)
    losses.append(value)

ours, theirs = (portfolios(each, unseen).x for each in (model, expert))
print(f"the loss fell from {losses[0]:.2g} to {losses[-1]:.2g}")
print(f"{np.mean((theirs == 0) | (theirs >= CAP - 1e-6)):.0%} of the expert's weights lie on a limit")
print(f"on unseen signals, no weight differs from the expert's by more than {np.abs(ours - theirs).max():.1g}")
assert np.abs(ours - theirs).max() < 0.01

figure, axes = plt.subplots(layout="constrained")
axes.semilogy(losses)
axes.set(xlabel="steps of Adam", ylabel="squared distance from the expert's portfolio")
figure.savefig("trained_layer.png", dpi=120)
