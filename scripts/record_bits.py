"""Records the bits of a spread of runs, or compares them with a record: for a change that must alter no result.

    python scripts/record_bits.py before.json            # on the old code
    python scripts/record_bits.py before.json --compare  # on the new

Bits differ between machines and versions of JAX, so no record is kept in the repository.
"""

import argparse
import functools
import hashlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jcopt
from jcopt import Problem, minimize, problems

SEARCHES = "de", "l-shade", "icde", "iwo", "iwo-de-ring", "abc", "meabc", "mcea"
REFINERS = "sqp", "projected-gradient", "interior-point"


def cluster(x: Any) -> Any:
    """Lennard-Jones atoms, whose numbering does not matter."""
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    inverse = 1 / ((atoms[first] - atoms[second]) ** 2).sum(axis=1) ** 3
    return 4 * (inverse**2 - inverse).sum()


def valley(x: Any) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def switched() -> Problem:
    return Problem(
        lambda x: jnp.sum((x[:4] - 2.25) ** 2 * np.arange(1, 5)) + jnp.sin(3 * x[:4]).sum() + 0.1 * x[4:].sum(),
        0,
        [9] * 4 + [1] * 4,
        steps=[0, 0, 1, 1] + [1] * 4,
        ineq=lambda x: [x[:4] - 9 * x[4:], x[4:].sum() - 3],
    )


def with_four_workers() -> jcopt.Result:
    session = jcopt.AskTell([-2] * 4, 2, budget=8000, workers=4, history=20)
    while not session.done:
        session.tell([valley(x) for x in session.ask()])
    return session.result()


def under_vmap() -> jcopt.Result:
    with jax.enable_x64(True):
        run = functools.partial(jcopt.solve, problems.get("g06"), "hybrid", budget=12_000, history=20)
        return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 3))


def cases() -> dict[str, Callable[[], jcopt.Result]]:
    run = functools.partial(minimize, seeds=4, budget=30_000, history=40, cores=1)
    chain = Problem(lambda x: ((x - 0.3) ** 2).sum(), -2, [2] * 210, eq=lambda x: x[1:] - x[:-1] ** 2)
    return {
        "hybrid, smooth": lambda: run(problems.get("g07")),
        "hybrid, many optima": lambda: run(problems.get("g02"), budget=60_000),
        "hybrid, float32": lambda: run(problems.get("g08"), dtype="float32"),
        "hybrid, cluster": lambda: run(Problem(cluster, -3, [3] * 24), budget=60_000),
        "hybrid, no bounds": lambda: run(Problem(lambda x: valley(x / 1e5), [-np.inf] * 3, np.inf), budget=None),
        "hybrid, integers": lambda: run(switched(), budget=15_000),
        "hybrid, black box": lambda: run(Problem(valley, -2, [2] * 3, black_box=True), seeds=1, budget=8000),
        "hybrid, workers": with_four_workers,
        "hybrid, large": lambda: run(chain, seeds=1, budget=3_000_000),
        "hybrid, vmap": under_vmap,
        **{name: functools.partial(run, problems.get("g09"), name, budget=5000) for name in SEARCHES + REFINERS},
    }


def bits_of(result: jcopt.Result) -> str:
    arrays = result.x, result.fun, result.evaluations, result.history.x
    return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest()[:16]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("record", type=Path)
    parser.add_argument("--compare", action="store_true", help="compare with the record, in place of writing it")
    parser.add_argument("--only", default="", metavar="TEXT", help="the runs whose names hold this")
    options = parser.parse_args()
    record = json.loads(options.record.read_text()) if options.compare else {}
    changed = 0
    for name, run in cases().items():
        if options.only not in name:
            continue
        bits = bits_of(run())
        same = record.setdefault(name, bits) == bits
        changed += not same
        print(f"{name}: {bits}{'' if same else ' CHANGED'}", flush=True)
        if not options.compare:
            options.record.write_text(json.dumps(record, indent=1))
    return int(changed > 0)


if __name__ == "__main__":
    sys.exit(main())
