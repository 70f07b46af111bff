"""The tables of Hu, Cai and Fan (2013) on IWO_DE/Ring."""

import dataclasses

from jcopt.algorithms.weeds.iwo_de_ring import IWODERing
from jcopt.studies import measures
from jcopt.studies.case import Case
from jcopt.studies.study import Study, numbered

BUDGET = 200_000
RING = {"IWO_DE/Ring": IWODERing()}
EXACT_OPTIMA = {"g03": -1.0, "g05": 5126.4981095952, "g11": 0.75, "g13": 0.0539498477}  # Table 3
ENGINEERING_BUDGETS = {"welded_beam": 80_000, "speed_reducer": 80_000, "spring": 100_000, "pressure_vessel": 20_000}
EXACT_NOTE = "Equalities must hold exactly (tolerance 0), so f* of g03, g05, g11 and g13 is not the competition's."
PERFORMANCE_NOTE = "Success performance: the mean evaluations to a feasible f - f* <= 0.0001, over the success rate."


def studies() -> list[Study]:
    exact = {name: Case(name, BUDGET, eq_tol=0.0, optimum=EXACT_OPTIMA.get(name)) for name in numbered("g", 1, 13)}
    # Problems without equalities keep their full budget in every table, to share the cells of Table 3.
    relaxed = {name: Case(name, BUDGET, stop_at_target=name in EXACT_OPTIMA) for name in exact}
    engineering = {name: Case(name, budget) for name, budget in ENGINEERING_BUDGETS.items()}
    performance = [measures.SUCCESS_RATE, measures.SUCCESS_PERFORMANCE]
    table_3 = Study(
        "hu-3",
        "Hu et al. 2013, Table 3: IWO_DE/Ring on g01 to g13",
        list(exact.values()),
        RING,
        [*measures.FEASIBLE_SPREAD, measures.INFEASIBLE_RUNS],
        quick=exact["g11"],
        notes=[measures.FEASIBLE_NOTE, EXACT_NOTE],
    )
    ablation = dataclasses.replace(table_3, measures=[*measures.FEASIBLE_EXTREMES, measures.INFEASIBLE_RUNS])
    return [
        table_3,
        Study(
            "hu-5",
            "Hu et al. 2013, Table 5: success performance of IWO_DE/Ring and of its predecessor IWO_DE",
            list(relaxed.values()),
            RING,
            performance,
            quick=relaxed["g11"],
            compared=measures.SUCCESS_PERFORMANCE.name,
            notes=[PERFORMANCE_NOTE, "The tolerance of equalities is 0.0001."],
        ),
        Study(
            "hu-7",
            "Hu et al. 2013, Table 7: IWO_DE/Ring on four engineering designs",
            list(engineering.values()),
            RING,
            [*measures.FEASIBLE_SPREAD, measures.BUDGET, measures.INFEASIBLE_RUNS],
            quick=engineering["spring"],
            notes=[measures.FEASIBLE_NOTE],
        ),
        dataclasses.replace(
            ablation,
            name="hu-12",
            title="Hu et al. 2013, Table 12: DE towards the best of all (IWO_DE/Ring_1)",
            cases=[exact[name] for name in ("g03", "g05", "g07", "g09", "g10", "g11", "g13")],
            variants=RING | {"IWO_DE/Ring_1": IWODERing(global_best=True)},
        ),
        dataclasses.replace(
            ablation,
            name="hu-13",
            title="Hu et al. 2013, Table 13: without the weeds (IWO_DE/Ring_2)",
            cases=[exact[name] for name in ("g01", "g02", "g03", "g04", "g07", "g09", "g10")],
            variants=RING | {"IWO_DE/Ring_2": IWODERing(weeds=False)},
            notes=[
                *ablation.notes,
                "As published: IWO_DE/Ring's g07 has the wrong sign, its g02 differs from Table 3, and "
                "IWO_DE/Ring_2's g03 has three values from one feasible run.",
            ],
        ),
        Study(
            "hu-14",
            "Hu et al. 2013, Table 14: a ring against nearest neighbours (IWO_DE/kNN)",
            list(exact.values()),
            RING | {"IWO_DE/kNN": IWODERing(neighbourhood="knn")},
            performance,
            quick=exact["g11"],
            compared=measures.SUCCESS_PERFORMANCE.name,
            notes=[PERFORMANCE_NOTE, EXACT_NOTE],
        ),
    ]
