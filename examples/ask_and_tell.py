"""Experiments, by ask and tell

A recipe is tuned by experiments that jcopt cannot run itself. The session is saved between them, as if each took a day.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

import jcopt


def experiment(recipe):
    """The yield, and the cost over its limit of 40."""
    temperature, hours = recipe["temperature"], recipe["hours"]
    return 90 - (temperature - 70) ** 2 / 50 - (hours - 6) ** 2, temperature / 2 + 2.5 * hours - 40


with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "recipe.session")
    variables = {"temperature": jcopt.Real(20, 100), "hours": jcopt.Real(1, 12)}
    jcopt.AskTell(variables=variables, n_ineq=1, maximize=True, budget=60).save(path)

    while not (session := jcopt.AskTell.load(path)).done:
        yields, costs = zip(*map(experiment, session.ask()), strict=True)
        session.tell(yields, ineq=costs)
        session.save(path)

print(session.result())
assert abs(session.result().best.fun - (90 - 16 / 3)) < 1e-4

log = session.result().log
plt.scatter(log["temperature"], log["hours"], c=log["f"])
plt.colorbar(label="yield")
plt.axline((20, 12), (75, 1), color="red", label="the limit on cost")
plt.gca().set(xlabel="temperature", ylabel="hours")
plt.legend()
plt.savefig("ask_and_tell.png")
