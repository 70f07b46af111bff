"""Black boxes: design problems as flawed simulators, COCO's suites, and CMA-ES beside pycma."""

from pathlib import Path
from statistics import mean

from benchmarks.bench import Bench, Cells
from benchmarks.process import Process
from benchmarks.tables import geometric_mean, number, paragraphs, table

CONTENDERS = ["hybrid", "cma-es", "cobyla", "cobyqa", "pycma"]
DESIGNS = {
    "six designs": ["engineering/welded_beam", "engineering/spring", "g04", "g07", "g09", "g19"],
    "eight others": ["g12", "g16", "g24", *(f"cec2020/RC{number}" for number in (16, 19, 21, 27, 29))],
    "held out": [f"HS{number}" for number in (18, 21, 23, 30, 31, 36, 37, 65, 66, 72, 95, 96, 97, 98, 116)],
}
SUITES = [("bbob", 5), ("bbob", 10), ("bbob-noisy", 5), ("bbob-constrained", 10), ("bbob-mixint", 5)]
HELD_OUT_INSTANCES = [*range(21, 31)]  # mixint takes all, since a run of it mostly solves a function or fails outright


def measure(bench: Bench) -> None:
    designs, seeds, marks = ({"g24": ["g24"]}, 1, [10]) if bench.quick else (DESIGNS, 5, [10, 100, 1000])
    with Process() as process:  # so that sif2jax is imported once
        for kind, names in designs.items():
            peers = [] if kind == "eight others" else ["cobyla", "cobyqa"]  # NLopt's COBYLA hangs on one of those
            for solver in bench.choose_contenders(["hybrid", *peers]):
                key = "simulators", "flawed", kind, solver
                bench.measure(key, "flawed.measure", process, solver=solver, names=names, seeds=seeds)
    for suite, n in SUITES[:1] if bench.quick else SUITES:
        for solver in bench.choose_contenders(["hybrid", "pycma"]):
            bench.measure(
                ("simulators", "coco", suite, str(n), solver),
                "coco.targets_reached",
                solver=solver,
                suite=suite,
                n=n,
                marks=marks,
                instances=HELD_OUT_INSTANCES if suite == "bbob-mixint" else HELD_OUT_INSTANCES[:1],
            )
    n, instances, seeds = (2, 1, 4) if bench.quick else (10, 3, 256)
    for solver in bench.choose_contenders(["cma-es", "pycma"]):
        unimodal = "simulators", "unimodal", solver
        bench.measure(unimodal, "coco.evaluations_to_solve", solver=solver, n=n, instances=instances)
        bench.measure(("simulators", "rate", solver), "coco.rate", solver=solver, n=n, seeds=seeds, budget=4000)


def report(cells: Cells, out: Path) -> str:
    return paragraphs("## Simulators", *_flawed(cells), *_coco(cells), *_alone(cells))


def _flawed(cells: Cells) -> list[str]:
    solved = {key[1:]: cell["solved"] for key, cell in cells.items() if key[0] == "flawed"}
    if not solved:
        return []
    rows = [
        [*key, *(f"{share:.0%}" for share in [*shares.values(), mean(list(shares.values())[1:])])]
        for key, shares in solved.items()
    ]
    method = (
        "Design problems, with five seeds each and 30 evaluations a variable. Each output is divided by its usual "
        "size, and then flawed by up to 0.001: rounded, rippled, or with noise that is fixed for each point. In the "
        "last case a tenth of the points also crash. A run is solved if the point that it returns is truly within 1% "
        "of the optimum, and no constraint is truly past its limit by more than 0.002. NLopt's COBYLA and SciPy's "
        "COBYQA are restarted, and return the best point that they saw to be feasible. jcopt's settings were chosen "
        "partly on the six designs (the welded beam, the spring, g04, g07, g09 and g19) and on the eight others (g12, "
        "g16, g24, RC16, RC19, RC21, RC27 and RC29), on one of which COBYLA hangs. The 15 that were held out "
        "played no part. They are Hock and Schittkowski's problems in sif2jax with a finite box and only "
        "inequalities, less those that CEC 2006 has, and those whose listed optimum SLSQP does not confirm from 31 "
        "starts. Ten have four variables or fewer."
    )
    return [
        "### Flawed simulators",
        method,
        table(["problems", "solved by", *next(iter(solved.values())), "all flawed"], rows),
    ]


def _coco(cells: Cells) -> list[str]:
    found = {key[1:]: cell for key, cell in cells.items() if key[0] == "coco"}
    rows = [
        [f"{suite}, n = {n}", solver, " / ".join(f"{100 * share:.0f}" for share in cell["shares"])]
        for (suite, n, solver), cell in found.items()
    ]
    method = (
        "The percentage of COCO's targets, from 100 down to 1e-8 (with constraints, 1e-6), reached within 10 n, 100 n "
        "and 1,000 n evaluations. Each function is run on instance 21, and in mixint on 21 to 30, which were "
        "held out when jcopt's settings were chosen. The constrained and noisy suites are samples of 18 and 15 "
        "functions. Noisy runs are scored by the true value of the point that the solver would return."
    )
    costs = [f"{key[2]} {number(1e6 * cell['seconds'])}" for key, cell in found.items() if key[:2] == ("bbob", "5")]
    own_work = (
        "The solver's own CPU time for each evaluation, in microseconds, as a median over bbob with n = 5: "
        f"{', '.join(costs)}. Models cost more with more variables and constraints."
    )
    return ["### COCO", method, table(["suite", "solver", "targets reached"], rows), own_work] if rows else []


def _alone(cells: Cells) -> list[str]:
    keys = [(kind, solver) for kind in ("unimodal", "rate") for solver in ("cma-es", "pycma")]
    if not all(key in cells for key in keys):
        return []
    ours, theirs, our_rate, their_rate = (cells[key] for key in keys)
    ratios = [a / b for a, b in zip(ours["evaluations"], theirs["evaluations"], strict=True)]
    text = (
        f"To reach 1e-8 on bbob's 12 unimodal functions with {ours['arguments']['n']} variables, on "
        f"{ours['arguments']['instances']} instances, `cma-es` takes {number(geometric_mean(ratios))} times pycma's "
        f"evaluations as a geometric mean, and from {number(min(ratios))} to {number(max(ratios))} times. On a rotated "
        f"ellipsoid in JAX, with {our_rate['arguments']['seeds']} seeds on one core, it makes "
        f"{number(our_rate['rate'])} evaluations a second, and pycma {number(their_rate['rate'])}."
    )
    return ["### CMA-ES alone", text]
