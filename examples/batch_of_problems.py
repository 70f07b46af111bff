"""A batch of related problems: where can a robot arm reach, and at what cost?

One `vmap` solves the inverse kinematics for a grid of targets. The members that are out of reach give up early, with
the status INFEASIBLE. Then every target moves a little, and the first solutions serve as warm starts.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jcopt

LINKS = np.array([0.5, 0.4, 0.3])
REST = np.array([0.3, 0.5, 0.5])


def hand(angles):
    directions = jnp.cumsum(angles)
    return jnp.stack([LINKS @ jnp.cos(directions), LINKS @ jnp.sin(directions)])


@jax.jit
@jax.vmap
def reach(target, start):
    """The least move from rest that puts the hand on the target."""
    problem = jcopt.Problem(lambda q: jnp.sum((q - REST) ** 2), -2.5, [2.5] * 3, eq=lambda q: hand(q) - target)
    return jcopt.refine(problem, start)


targets = np.stack(np.meshgrid(np.linspace(-0.2, 1.3, 30), np.linspace(0.2, 1.3, 22)), axis=-1).reshape(-1, 2)
first = reach(targets, np.tile(REST, (len(targets), 1)))
moved = reach(targets + 0.005, first)

solved = np.asarray(first.feasible & moved.feasible)
print(f"{first.feasible.sum()} of {len(targets)} targets are within reach; best f = {first.best.fun:.4f}")
print(f"{(first.status == jcopt.Status.INFEASIBLE).sum()} members gave up as infeasible")
cold, warm = (np.mean(result.evaluations[solved]) for result in (first, moved))
print(f"mean evaluations: {cold:.0f} from rest, and {warm:.0f} from a warm start")
assert np.array_equal(first.feasible, np.linalg.norm(targets, axis=1) <= LINKS.sum()) and warm < cold

figure, axes = plt.subplots(layout="constrained")
dots = axes.scatter(*targets[first.feasible].T, c=first.fun[first.feasible])
axes.scatter(*targets[~first.feasible].T, marker="x", color="silver", label="out of reach")
axes.set(aspect="equal", xlabel="x of the target", ylabel="y of the target")
axes.legend(loc="upper right")
figure.colorbar(dots, label="squared move of the joints")
figure.savefig("batch_of_problems.png", dpi=120)
