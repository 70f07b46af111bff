"""Fits a damped oscillation with no starting guess, and gives error bars."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jcopt

TRUTH = {"amplitude": 2.0, "damping": 0.6, "frequency": 7.3, "phase": 0.8}
NOISE = 0.15


def signal(v, times, xp=jnp):
    return v["amplitude"] * xp.exp(-v["damping"] * times) * xp.cos(v["frequency"] * times + v["phase"])


def residuals(v, times, measured):
    return signal(v, times) - measured


random = np.random.default_rng(0)
times = np.linspace(0, 4, 60)
measured = signal(TRUTH, times, np) + random.normal(0, NOISE, len(times))
variables = {
    "amplitude": jcopt.Real(0, 10),
    "damping": jcopt.Real(0.01, 10, log=True),
    "frequency": jcopt.Real(0, 30),
    "phase": jcopt.Real(-np.pi, np.pi),
}
fit = jcopt.Problem.from_residuals(residuals, variables=variables, args=(times, measured))
why = jcopt.explain(fit, jcopt.minimize(fit, budget=3000))
print(why)

best, fine = list(why.parameters.values()), np.linspace(0, 4, 400)
draws = random.multivariate_normal(best, why.covariance, 1000)
curves = [signal(dict(zip(why.parameters, draw, strict=True)), fine, np) for draw in draws]
figure, axes = plt.subplots()
axes.errorbar(times, measured, NOISE, fmt=".", color="grey", label="measured")
axes.plot(fine, signal(why.parameters, fine, np), label="fit")
axes.fill_between(fine, *np.percentile(curves, [2.5, 97.5], axis=0), alpha=0.3, label="95% band")
axes.set(xlabel="time", ylabel="signal")
axes.legend()
figure.savefig("fit_with_error_bars.png")

assert (np.abs(np.subtract(best, list(TRUTH.values()))) < 3 * why.standard_errors).all()
