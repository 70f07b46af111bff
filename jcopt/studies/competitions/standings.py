"""Tables that set an algorithm beside a competition's entrants."""

from collections.abc import Sequence

import numpy as np

from jcopt.report.protocol import mean_violations
from jcopt.report.table import Table
from jcopt.studies.competitions.entrants import PROBLEMS, Entrant
from jcopt.studies.competitions.score import STATISTIC_WEIGHTS, score_terms, summary
from jcopt.studies.measures import Runs
from jcopt.studies.published import published
from jcopt.studies.study import Results, Study
from jcopt.studies.tabulate import conditions

RDEX_DIM, RDEX_DIGITS = 30, 3
ZERO = 1e-8  # the competitions count a smaller error as 0
RDEX_NOTES = (
    "RDEx won the competition of 2025 on these problems. Its means are quoted from its authors, not run here.",
    f"As good: every run is feasible, and the mean, to {RDEX_DIGITS} digits, is no higher. Within {ZERO:g} of 0 is 0.",
    "C17, C19, C26 and C28 have no feasible point. RDEx's figures for C07, C11, C15 and C24 are left out, because they "
    "could not be reconciled with the organisers' definitions.",
)
SCORE_NOTE = (
    "The lowest score wins. On each problem the best, mean and median results are scaled from 0 to 1 among these "
    "algorithms, with an infeasible one behind every feasible one. They count for 0.5, 0.3 and 0.2, and larger "
    "problems weigh more. Best, Mean and Median add up to the score. The other algorithms' runs are read from a file."
)


def standings(study: Study, results: Results, rivals: Sequence[Entrant]) -> dict[str, Table]:
    if (study.cases[0].suite, study.cases[0].dim) == ("cec2017", RDEX_DIM):
        return {"rdex": against_rdex(study, results)}
    return cec2020_standings(study, results, rivals) if rivals else {}


def as_entrant(study: Study, results: Results) -> Entrant:
    (label,) = study.variants
    pairs = [(case.problem, results[case.label, label]) for case in study.cases]
    return Entrant(label, np.array([runs.fun for _, runs in pairs]), np.array([mean_violations(*p) for p in pairs]))


def cec2020_standings(study: Study, results: Results, rivals: Sequence[Entrant]) -> dict[str, Table]:
    """The score of every algorithm on the study's problems, and what each problem adds to ours."""
    rows = [int(case.name.removeprefix("RC")) - 1 for case in study.cases]
    entrants = [as_entrant(study, results), *(rival.on(rows) for rival in rivals)]
    terms = score_terms(entrants, [len(case.problem.lower) for case in study.cases])
    notes = list(conditions(study))
    if len(rows) < PROBLEMS:
        notes.insert(0, f"Only {len(rows)} of the {PROBLEMS} problems: this is not the competition's score.")
    return {"score": _scores(entrants, terms, notes), "medians": _medians(study, entrants, terms[0], notes)}


def against_rdex(study: Study, results: Results) -> Table:
    (label,) = study.variants
    figures, rows = published("cec2017-rdex"), []
    for case in study.cases:
        runs = Runs(case, results[case.label, label])
        mean, rate = runs.values.mean, runs.values.feasible_rate
        theirs = figures.get((case.name, "RDEx", None), {}).get("Mean")
        verdict = (
            None if not isinstance(theirs, float) else "yes" if rate == 1 and _as_printed(mean) <= theirs else "no"
        )
        rows.append([case.name, mean, theirs, verdict, 100 * rate, runs.violations.mean])
    verdicts = [row[3] for row in rows if row[3]]
    tally = f"{label} is as good as RDEx on {verdicts.count('yes')} of {len(verdicts)}."
    columns = ["Problem", "Mean", "RDEx's mean (published)", "As good", "Feasible %", "Mean v"]
    title = f"CEC 2017, {RDEX_DIM} variables: {label} beside RDEx"
    return Table(title, columns, rows, {"Feasible %": ".3g", "Mean v": ".6g"}, [tally, *RDEX_NOTES, *conditions(study)])


def _as_printed(mean: float) -> float:
    return 0.0 if abs(mean) < ZERO else float(f"{mean:.{RDEX_DIGITS}g}")


def _scores(entrants: Sequence[Entrant], terms: np.ndarray, notes: Sequence[str]) -> Table:
    scores, rows = terms.sum(axis=(1, 2)), []
    for index in np.argsort(scores, kind="stable"):
        entrant, place = entrants[index], 1 + np.sum(scores < scores[index])
        always_feasible = np.all(entrant.violation == 0, axis=1).sum()
        rows.append([place, entrant.name, scores[index], *terms[index].sum(axis=1), always_feasible])
    columns = ["Place", "Algorithm", "Score", *STATISTIC_WEIGHTS, "Problems with every run feasible"]
    formats = dict.fromkeys(["Score", *STATISTIC_WEIGHTS], ".4f")
    table = Table("CEC 2020: the competition's score", columns, rows, formats, [SCORE_NOTE, *notes], keys=2)
    return table.with_best("Score")


def _medians(study: Study, entrants: Sequence[Entrant], our_terms: np.ndarray, notes: Sequence[str]) -> Table:
    ours, *rivals = entrants
    f, violation = np.stack([summary(entrant)[:, -1] for entrant in entrants], axis=1)
    leaders = 1 + np.lexsort((f[1:], violation[1:]), axis=0)[0]
    rows = [
        [case.name, f[0, i], violation[0, i], rivals[leader - 1].name, f[leader, i], violation[leader, i], term]
        for i, (case, leader, term) in enumerate(zip(study.cases, leaders, our_terms.sum(axis=0), strict=True))
    ]
    columns = ["Problem", "Median f", "Median v", "Best rival", "Its median f", "Its median v", "Adds to the score"]
    formats = dict(zip(columns[1:], [".8g", ".2g", "", ".8g", ".2g", ".5f"], strict=True))
    return Table(f"CEC 2020: {ours.name} beside the best of its rivals' medians", columns, rows, formats, notes)
