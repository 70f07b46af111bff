"""Time to solution over CEC 2006: jcopt's default against the peers."""

from pathlib import Path

from benchmarks.bench import Bench, Cells
from benchmarks.costs import Cost, advantage, cost
from benchmarks.plot import draw
from benchmarks.process import Process
from benchmarks.suite import BUDGET, SLSQP_SET_UP, SOLVABLE
from benchmarks.tables import MISSING, paragraphs, table

OURS = "hybrid"
LABELS = {
    OURS: "jcopt",
    "slsqp": "SciPy SLSQP, restarted",
    "pygmo-penalty": "pygmo DE, penalty",
    "pygmo-adaptive": "pygmo DE, self-adaptive",
    "scipy-de": "SciPy DE",
    "pymoo-de": "pymoo DE",
    "nlopt-isres": "NLopt ISRES",
}
CONTENDERS = list(LABELS)
PATIENCE, OTHER_PATIENCE = {OURS: 15.0, "slsqp": 10.0}, 3.0  # seconds on one core for each problem
METHOD = f"""A run is solved at a feasible f within 1e-4 of the best known value, and stops there or at {BUDGET:,} \
evaluations. A time is all the time spent, on failed runs too, over the runs solved. The peers evaluate pygmo's C++ \
problems (whose g17 is the competition code's, with its own optimum) or NumPy formulas, and on all cores get a warm \
process for each. {SLSQP_SET_UP} It is restarted from random points. jcopt uses autodiff. The figure for 1 seed \
is the mean of several calls with one seed each.

Each solver has a time limit for each problem on one core: {{limits}}. **`~` marks a figure that is extrapolated**, \
from the runs that fitted or, for a peer on all cores, by assuming a perfect speed-up. `>` marks a lower bound: \
nothing was solved in that time, which does not show that a whole run would fail. Brackets give runs solved of runs \
finished."""


def measure(bench: Bench) -> None:
    counts = [1, 2, 4] if bench.quick else [1, 25, 256]
    for who in bench.choose_contenders(CONTENDERS):
        settings = {"counts": counts, "budget": BUDGET, "patience": bench.seconds(PATIENCE.get(who, OTHER_PATIENCE))}
        with Process() as process:
            for name in bench.choose_problems(SOLVABLE, quick="g06"):
                key = "solution", name, who
                if who == OURS:  # a new process each time, since XLA counts the cores before any pinning
                    bench.measure(key, "jcopt_runs.time_to_solution", None, algorithm=who, name=name, **settings)
                else:
                    bench.measure(key, "peer_runs.time_to_solution", process, peer=who, name=name, **settings)


def report(cells: Cells, out: Path) -> str:
    limits = {who: cell["arguments"]["patience"] for (_, who), cell in cells.items()}
    solvers = [who for who in CONTENDERS if who in limits]
    counts = next(iter(cells.values()))["arguments"]["counts"]
    cells = {key: cell for key, cell in cells.items() if cell["arguments"]["counts"] == counts}
    cases = {
        f"{seeds} seed{'s' * (seeds > 1)}, {'all cores' if all_cores else 'one core'}": {
            who: {name: cost(cell, seeds, all_cores) for (name, solver), cell in cells.items() if solver == who}
            for who in solvers
        }
        for seeds in reversed(counts)
        for all_cores in ([False, True] if seeds > 1 else [False])
    }
    headline, costs = next(iter(cases.items()))
    title = f"Time to solve CEC 2006, after compiling: {headline}"
    draw({LABELS[who]: costs[who] for who in solvers}, title, out / "solution.png")
    parts = ["## Time to solution", METHOD.format(limits=", ".join(f"`{who}` {limits[who]:g} s" for who in solvers))]
    parts += ["![Time for each solved run](solution.png)", _summary(cases)]
    for case, costs in cases.items():
        parts += [f"### Warm, {case}: ms for each solved run", _warm(costs), _wins(costs)]
    return paragraphs(*parts)


def _summary(cases: dict[str, dict[str, dict[str, Cost]]]) -> str:
    first = next(iter(cases.values()))
    peers = [who for who in first if who != OURS]
    if OURS not in first or not peers:
        return ""
    names = [name for name in first[OURS] if name != "g02"]
    rows = [
        [case, *(advantage([(c[OURS][n], c[peer][n]) for n in names if n in c[peer]]) for peer in peers)]
        for case, c in cases.items()
    ]
    caption = f"How many times as fast `{OURS}` is when warm: geometric means over {len(names)} problems, without g02."
    return paragraphs(caption, table(["", *peers], rows))


def _warm(costs: dict[str, dict[str, Cost]]) -> str:
    def entry(found: Cost | None) -> str:
        return f"{found.milliseconds()} ({found.solved}/{found.runs})" if found else MISSING

    names = sorted({name for by_problem in costs.values() for name in by_problem})
    return table(["problem", *costs], [[name, *(entry(c.get(name)) for c in costs.values())] for name in names])


def _wins(costs: dict[str, dict[str, Cost]]) -> str:
    if OURS not in costs or len(costs) == 1:
        return ""

    def beats(theirs: Cost, ours: Cost | None) -> bool:
        return ours is not None and theirs.solved > 0 and (not ours.solved or theirs.seconds < ours.seconds)

    won = {peer: [n for n, c in costs[peer].items() if beats(c, costs[OURS].get(n))] for peer in costs if peer != OURS}
    wins = [f"`{peer}` on {', '.join(names)}" for peer, names in won.items() if names]
    return f"**A peer wins:** {'; '.join(wins)}." if wins else "No peer wins on any problem."
