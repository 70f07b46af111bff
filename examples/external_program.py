"""A campaign on an external program

The program reads an input file and writes an output file, in a folder of its own for each evaluation. It hangs on some
designs and crashes on others. Two workers run it with a timeout, and a second campaign starts from the first one's log.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jcopt

# This stands in for your solver. It prints five digits of a beam's mass, stress and sag.
PROGRAM = """
import time
width, height = map(float, open("input.txt").read().split())
if height > 7 * width:
    time.sleep(3600)
assert width < 45, "the mesh is too coarse"
values = width * height, 6e5 / (width * height**2), 2e4 / (width * height**3)
open("output.txt", "w").write(" ".join(f"{value:.5g}" for value in values))
"""


def simulate(design, campaign):
    folder = Path(tempfile.mkdtemp(dir=campaign, prefix="run-"))
    (folder / "input.txt").write_text(f"{design['width']} {design['height']}")
    subprocess.run([sys.executable, "-S", "-c", PROGRAM], cwd=folder, check=True, capture_output=True)
    mass, stress, sag = np.loadtxt(folder / "output.txt")
    return mass, {"stress": stress / 200 - 1, "sag": sag / 2 - 1, "shape": design["height"] / design["width"] / 4 - 1}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as campaign:
        variables = {"width": jcopt.Real(1, 50), "height": jcopt.Real(1, 100)}
        problem = jcopt.Problem.from_simulation(simulate, variables=variables, args=(campaign,))
        options = {"workers": 2, "timeout": 1, "errors": "fail"}
        log, checkpoint = Path(campaign, "first.csv"), Path(campaign, "first.checkpoint")

        # If this call is killed, running it again goes on from the checkpoint.
        first = jcopt.minimize(problem, budget=20, x0=[48, 60], log=log, checkpoint=checkpoint, **options)
        second = jcopt.minimize(problem, budget=60, known=log, **options)
    print(f"After the first campaign: f = {first.best.fun:.5g}, with {first.failures} failures")
    print(second)
    assert abs(second.best.fun / (4 * 187.5 ** (2 / 3)) - 1) < 0.01

    for name, table in [("first campaign", first.log), ("second campaign", second.log)]:
        plt.plot(table["width"], table["height"], ".", label=name)
        plt.plot(table["width"][table["failed"]], table["height"][table["failed"]], "kx")
    plt.plot(*second.best.x, "r*", markersize=12, label="best")
    plt.gca().set(xlabel="width", ylabel="height", title="Evaluated designs; crosses mark failures")
    plt.legend()
    plt.savefig("external_program.png")
