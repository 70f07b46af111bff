"""A batch of predictive controllers, with warm starts.

Each controller balances a pendulum with a limited torque. At every tick it plans ahead, applies the first torque, and
starts its next plan from the rest of this one. `scan` runs the ticks and `vmap` the pendulums, in one compiled program.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jcopt

TICK, TICKS, HORIZON, MOST_TORQUE = 0.2, 40, 12, 0.8


def advance(state, torque):
    angle, speed = state
    speed += TICK * (jnp.sin(angle) + torque)
    return jnp.stack([angle + TICK * speed, speed])


def cost(torques, state):
    states = jax.lax.scan(lambda state, torque: (advance(state, torque),) * 2, state, torques)[1]
    return jnp.sum(states**2) + 0.1 * jnp.sum(torques**2)


def control(state, warm):
    def tick(carry, _):
        state, plan = carry
        problem = jcopt.Problem(cost, np.full(HORIZON, -MOST_TORQUE), MOST_TORQUE, args=(state,))
        result = jcopt.refine(problem, jnp.where(warm, plan, 0))
        rest = jnp.append(result.x[1:], result.x[-1])
        return (advance(state, result.x[0]), rest), (state[0], result.x[0], result.evaluations)

    return jax.lax.scan(tick, (state, jnp.zeros(HORIZON)), length=TICKS)[1]


controllers = jax.jit(jax.vmap(control, (0, None)))
starts = np.c_[np.linspace(-0.8, 0.8, 16), np.zeros(16)]
angles, torques, warm = controllers(starts, True)
cold = controllers(starts, False)[2]

print(f"all {len(starts)} pendulums end within {np.abs(angles[:, -1]).max():.1g} of upright")
print(f"mean evaluations a plan: {cold.mean():.0f} from zero, and {warm.mean():.0f} from the last plan")
assert np.abs(angles[:, -1]).max() < 0.02 and warm.mean() < cold.mean()

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.plot(TICK * np.arange(TICKS), angles.T)
below.step(TICK * np.arange(TICKS), torques.T, where="post")
above.set(ylabel="angle")
below.set(xlabel="time", ylabel="torque")
figure.savefig("batch_of_controllers.png", dpi=120)
