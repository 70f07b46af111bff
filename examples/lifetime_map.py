"""Maps the fluorescence lifetime of every pixel of an image.

Each pixel holds photon counts in 32 time bins. One call fits them all by Poisson likelihood, with standard errors.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jcopt
from jcopt.report import plot_fit


def decay(times, p):
    return p["brightness"] * jnp.exp(-times / p["lifetime"]) + p["background"]


times = np.linspace(0, 12, 32)
across, down = np.meshgrid(np.linspace(-1, 1, 96), np.linspace(-1, 1, 96))
lifetime = 1.5 + 0.4 * across + 1.2 * (np.hypot(across - 0.2, down + 0.1) < 0.4)
brightness = 60 + 400 * np.exp(-2 * (across**2 + down**2))
counts = np.random.default_rng(0).poisson(brightness[..., None] * np.exp(-times / lifetime[..., None]) + 4.0)
counts = np.ma.array(counts)
counts[20:24, 60:90] = np.ma.masked  # dead pixels

start = {"brightness": counts[..., 0], "lifetime": 2, "background": 1}
fit = jcopt.fit(decay, times, counts, start, lower={"lifetime": 0.05, "background": 0}, loss="poisson")
print(fit)
lower, upper = fit[48, 48].intervals(0.95)
print(f"\nThe middle pixel's lifetime lies between {lower['lifetime']:.3f} and {upper['lifetime']:.3f} ns.")

layout = [["lifetime", "error", "data"], ["lifetime", "error", "residuals"]]
figure, axes = plt.subplot_mosaic(layout, figsize=(12, 3.6), height_ratios=[3, 1], layout="constrained")
for name, image in [("lifetime", fit.parameters["lifetime"]), ("error", fit.standard_errors["lifetime"])]:
    figure.colorbar(axes[name].imshow(image), label="ns")
    axes[name].set(title=name, xticks=[], yticks=[])
plot_fit(fit[48, 48], axes=(axes["data"], axes["residuals"]))
axes["data"].set(title="the middle pixel", ylabel="counts")
axes["residuals"].set(xlabel="time (ns)")
figure.savefig("lifetime_map.png")

scores = ((fit.parameters["lifetime"] - lifetime) / fit.standard_errors["lifetime"])[fit.converged]
assert len(scores) == 96 * 96 - 120 and abs(scores.std() - 1) < 0.05
