"""The tables of Jia, Wang, Cai and Jin (2012) on ICDE."""

import dataclasses

from jcopt.algorithms.icde import ICDE
from jcopt.studies import measures
from jcopt.studies.case import DISTANCE_RECORDS, Case
from jcopt.studies.competitions.suites import CEC2006_BUDGET, CEC2006_CHECKPOINTS, CHECKPOINT_NOTE, SUCCESS_NOTE
from jcopt.studies.study import Study, numbered

CASES = {name: Case(name, CEC2006_BUDGET, by_distance=name == "g20") for name in numbered("g", 1, 25)}
QUICK = CASES["g11"]
G20_NOTE = (
    "As in the paper, a run succeeds on g20 when |f - f*| <= 0.0001, feasible or not. Ours are judged by their best "
    f"point at {DISTANCE_RECORDS} evenly spaced counts, and at the earlier ones that the plots use."
)
MISPRINTS = {4: ["As published: the mean of g15 at 50,000 evaluations is below its best."]}


def studies() -> list[Study]:
    success = Study(
        "jia-6",
        "Jia et al. 2012, Table 6: ICDE's evaluations to success",
        list(CASES.values()),
        {"ICDE": ICDE()},
        measures.CEC2006_SUCCESS,
        QUICK,
        compared=measures.SUCCESS_PERFORMANCE.name,
        notes=[SUCCESS_NOTE, G20_NOTE, "The paper defines g25 (g21 with x1 <= 245) but leaves it out of this table."],
    )
    by_k = {f"k={k}": ICDE(k=k) for k in (0.4, 0.5, 0.6, 0.7, 0.8)}
    return [
        *map(_errors, (2, 3, 4, 5)),
        success,
        _ablation(9, "without the archive", ["g13", "g22"], {"ICDE": ICDE(), "ICDE-1": ICDE(archive=False)}),
        _ablation(
            11, "the parents' feasible share", ["g23"], {"ICDE": ICDE(), "ICDE-3": ICDE(feasible_share="parents")}
        ),
        dataclasses.replace(_ablation(12, "the factor k", ["g02", "g20", "g22"], by_k, "k=0.6"), varied=["k"]),
    ]


def _errors(number: int) -> Study:
    names = numbered("g", 6 * number - 11, 6 * number - 6)
    return Study(
        f"jia-{number}",
        f"Jia et al. 2012, Table {number}: ICDE's f - f* on {names[0]} to {names[-1]}",
        [CASES[name] for name in names],
        {"ICDE": ICDE()},
        [measure._replace(format=measure.format and ".2e") for measure in measures.CEC2006_ERRORS],
        QUICK,
        checkpoints=CEC2006_CHECKPOINTS,
        notes=[CHECKPOINT_NOTE, *MISPRINTS.get(number, [])],
    )


def _ablation(number: int, subject: str, names: list[str], variants: dict[str, ICDE], reference: str = "ICDE") -> Study:
    notes = [
        "Mean and Std are of f - f* over all runs. Where some run is infeasible, the paper mostly gives the feasible "
        "rate in their place.",
        f"p: a Mann-Whitney test against {reference}, on runs ordered with the feasible ones first, by f, then the "
        f"rest by mean violation. The level is {measures.SIGNIFICANCE_LEVEL}.",
    ]
    return Study(
        f"jia-{number}",
        f"Jia et al. 2012, Table {number}: {subject}",
        [CASES[name] for name in names],
        variants,
        [*measures.MEAN_ERROR, measures.FEASIBLE_RATE, measures.SUCCESS_RATE, *measures.MANN_WHITNEY],
        QUICK,
        reference=reference,
        notes=[*notes, G20_NOTE] if "g20" in names else notes,
    )
