"""The tables of Bansal, Sharma, Arya and Nagar (2013) on MeABC."""

import dataclasses

import numpy as np

from jcopt import ABC, MeABC
from jcopt.studies import measures
from jcopt.studies.case import Case
from jcopt.studies.study import ByCase, Study

BUDGET, RUNS, PENALTY = 200_000, 100, 1000.0
VARIANTS: dict[str, ABC | MeABC] = {"MeABC": MeABC(), "ABC": ABC(), "GABC": ABC(guidance=1.5)}
CONSTRAINED = ("E3", "E4")
INCONSISTENT = ("f2", "f4", "f10", "f11", "f14", "f15", "f20")
MEASURES_NOTE = (
    "A run stops when f - f* is within the problem's tolerance. AFE: the mean evaluations of all runs. ME and SD: the "
    "mean and standard deviation of the final f - f*."
)
NEAR = 0.1
NEAR_RATE = measures.Measure(
    f"Within {NEAR:g}, %",
    lambda runs: 100 * np.mean(runs.result.feasible & (runs.result.fun <= runs.case.best_known + NEAR)),
    ".3g",
)


def studies() -> list[Study]:
    functions = [Case(f"f{number}", BUDGET, stop_at_target=True) for number in range(1, 21)]
    designs = [Case(f"E{number}", BUDGET, stop_at_target=True) for number in range(1, 5)]
    return [
        Study(
            "bansal-2",
            "Bansal et al. 2013, Table 2: MeABC and others on f1 to f20",
            functions,
            VARIANTS,
            measures.MEABC,
            quick=functions[8],
            runs=RUNS,
            compared="AFE",
            left_out=INCONSISTENT,
            notes=[
                MEASURES_NOTE,
                f"The summary leaves out {', '.join(INCONSISTENT)}. On f2, f10, f11 and f20 the published ME is above "
                "the stated tolerance although every run succeeds; on f4, f14 and f15 it does not fit the function.",
                "Illegible in the copy consulted, and left out: SFLSDE's success rate on f11, and ME on f20 except "
                "MeABC's.",
            ],
        ),
        Study(
            "bansal-4",
            "Bansal et al. 2013, Table 4: MeABC and others on four engineering problems",
            designs,
            {label: _reading(label) for label in VARIANTS},
            measures.MEABC,
            quick=designs[2],
            runs=RUNS,
            compared="AFE",
            notes=[
                MEASURES_NOTE,
                f"On E3 and E4 the search adds the paper's penalty of {PENALTY:g} to f at an infeasible point. The "
                "paper gives no tolerance for E1: 0.001 is inferred from its mean errors.",
            ],
        ),
        Study(
            "bansal-fig4",
            "Bansal et al. 2013, Figure 4: the perturbation rate p_r of MeABC",
            functions,
            {f"p_r={tenths / 10}": MeABC(perturbation=tenths / 10) for tenths in range(1, 11)},
            measures.MEABC,
            quick=functions[8],
            runs=RUNS,
            varied=["perturbation"],
            quick_variants=["p_r=0.4", "p_r=0.8"],
            notes=[MEASURES_NOTE, "The paper only plots its success rates, and chooses p_r = 0.4 from them."],
        ),
        Study(
            "bansal-readings",
            "Other readings of MeABC and GABC, beside Tables 2 and 4 of Bansal et al. 2013",
            [functions[11], *designs[1:]],  # where ours misses the published figures
            {
                "MeABC": _reading("MeABC"),
                "MeABC, limit SN D": _reading("MeABC", usual_limit=True),
                "MeABC, feasibility rule": _reading("MeABC", penalised=False),
                "MeABC, both": _reading("MeABC", usual_limit=True, penalised=False),
                "GABC": _reading("GABC"),
                "GABC, limit SN D": _reading("GABC", usual_limit=True),
            },
            [*measures.MEABC, NEAR_RATE],
            quick=designs[2],
            quick_variants=["MeABC"],
            runs=RUNS,
            quotes=["bansal-2", "bansal-4"],
            notes=[
                MEASURES_NOTE,
                "limit SN D: a source is abandoned after 25 failures for each variable, in place of the stated 1,500. "
                "Feasibility rule: in place of the constant penalty on E3 and E4.",
            ],
        ),
    ]


def _reading(label: str, usual_limit: bool = False, penalised: bool = True) -> ByCase:
    def algorithm(case: Case) -> ABC | MeABC:
        stated = VARIANTS[label]
        limit = stated.sources * len(case.problem.lower) if usual_limit else stated.limit
        penalty = PENALTY if penalised and case.name in CONSTRAINED else None
        return dataclasses.replace(stated, limit=limit, penalty=penalty)

    return ByCase(algorithm)
