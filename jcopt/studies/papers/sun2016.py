"""The tables of Sun et al. (2016), and of Sun and Garibaldi (2010), on MCEA."""

from collections.abc import Mapping, Sequence

from jcopt import MCEA, SQP
from jcopt.algorithms.cycles import Cycles
from jcopt.algorithms.mcea.eda import EDA
from jcopt.studies import measures
from jcopt.studies.case import Case
from jcopt.studies.competitions.suites import CEC2006_BUDGET, Competition
from jcopt.studies.measures import Measure
from jcopt.studies.study import ByCase, Study, numbered

SOLVABLE = {
    name: Case(name, CEC2006_BUDGET, stop_at_target=True) for name in numbered("g", 1, 24) if name not in ("g20", "g22")
}
CEC2010 = {case.label: case for dim in (10, 30) for case in Competition("cec2010", dim).cases.values()}
TUNED_ALPHA = {"C09 10D": 0.2, "C14 10D": 0.4, "C15 10D": 0.1, "C09 30D": 0.2, "C14 30D": 0.4}
NFE_NOTE = (
    "NFE: the mean evaluations to a feasible f - f* <= 0.0001, where a failed run counts its budget. The 2016 text "
    "divides by the successful runs, but its figures fit a division by all of them."
)
REFINER_NOTE = "jcopt's SQP takes the place of DONLP2."


def studies() -> list[Study]:
    main, single = MCEA(sampling=2.0), MCEA(sampling=1.0)
    tuned = ByCase(lambda case: MCEA(sampling=2.0, population_factor=1, alpha=TUNED_ALPHA[case.label]))
    with_cycles = [measures.SUCCESS_RATE, measures.NFE, measures.CYCLES]
    with_range = [*measures.NFE_RANGE, measures.SUCCESS_RATE]
    models = {"MCEH": MCEA(sampling=1.0, model="histogram"), "MCEG": MCEA(sampling=1.0, model="gaussian")}
    return [
        _on_cec2006(
            "sun2016-1",
            "Sun et al. 2016, Table 1: adaptive, histogram and Gaussian models",
            {"MCEA": single, **models},
            with_cycles,
            "M = 2n, k = 1, alpha = 0.3.",
        ),
        _on_cec2006(
            "sun2016-2",
            "Sun et al. 2016, Table 2: over-penalty against stochastic ranking",
            {"MCEA": single, "MCES": MCEA(sampling=1.0, ranking="stochastic")},
            with_cycles,
            "M = 2n, k = 1, alpha = 0.3. As published: MCEA's cycles on g09 are 1.00 here and 2.08 in Table 1.",
        ),
        _on_cec2006(
            "sun2016-3",
            "Sun et al. 2016, Table 3: the sampling factor k",
            {f"k={k:g}": MCEA(sampling=k) for k in (0.5, 1.0, 1.5, 2.0, 2.5, 3.0)},
            [measures.SUCCESS_RATE, measures.NFE],
            "M = 2n, alpha = 0.3. The published success rates from k = 2 on come from the text. As published: g17 at "
            "k = 0.5 repeats Table 1's figures for k = 1.",
            varied=["sampling"],
            quick=["k=1", "k=2"],  # these share the compiled code of Tables 1 and 5
        ),
        _on_cec2006(
            "sun2016-4",
            "Sun et al. 2016, Table 4: the population size M",
            {f"M={factor}n": MCEA(sampling=1.0, population_factor=factor) for factor in range(1, 7)},
            with_cycles,
            "k = 1, alpha = 0.3. As published: the figures for M = n are those that Table 1 gives for M = 2n. The NFE "
            "of g19 at M = 4n lacks a digit in the copy consulted, and is left out.",
            varied=["population_factor"],
            quick=["M=1n", "M=2n"],  # each size is compiled anew
        ),
        _on_cec2006(
            "sun2016-5",
            "Sun et al. 2016, Table 5: MCEA and the entries of CEC 2006",
            {"MCEA": main},
            with_range,
            "M = 2n, k = 2, alpha = 0.3: the text recommends k = 1, but the figures match Table 3's for k = 2, apart "
            "from g11, g17 and g23. As published: the mean of g16 is below its minimum.",
        ),
        Study(
            "sun2016-6",
            "Sun et al. 2016, Table 6: MCEA and epsilon-DEg on CEC 2010",
            list(CEC2010.values()),
            {"MCEA": main},
            [*measures.FEASIBLE_RANGE, measures.FEASIBLE_RATE],
            quick=CEC2010["C14 10D"],
            notes=[
                measures.FEASIBLE_NOTE,
                REFINER_NOTE,
                "M = 2n, k = 2, alpha = 0.3. The paper has no row for C12 at 30D. Its MCEA figures for C06 are "
                "below the best known feasible values, so they are not targets.",
            ],
        ),
        Study(
            "sun2016-7",
            "Sun et al. 2016, Table 7: MCEA tuned for C09, C14 and C15",
            [CEC2010[label] for label in TUNED_ALPHA],
            {"MCEA": main, "MCEA tuned": tuned},
            [*measures.FEASIBLE_RANGE, measures.FEASIBLE_RATE, measures.MANN_WHITNEY[0]],
            quick=CEC2010["C14 10D"],
            reference="MCEA",
            notes=[
                measures.FEASIBLE_NOTE,
                REFINER_NOTE,
                "Tuned: M = n, with alpha = 0.2 for C09, 0.4 for C14 and 0.1 for C15. The paper gives no setting for "
                "C09 at 10D, which takes that of 30D here.",
                "p: a Mann-Whitney test against MCEA. The paper finds every tuned row significantly better.",
            ],
        ),
        _guided_mutation(with_cycles),
        _on_cec2006(
            "sun2010-1",
            "Sun and Garibaldi 2010, Table I: MCEA and the entries of CEC 2006",
            {"MCEA": MCEA.of_2010()},
            with_range,
            "The settings are those of MCEA.of_2010().",
        ),
        _other_readings(),
    ]


def _on_cec2006(
    name: str,
    title: str,
    variants: Mapping[str, MCEA],
    columns: Sequence[Measure],
    note: str,
    varied: Sequence[str] = (),
    quick: Sequence[str] = (),
) -> Study:
    cases, notes = list(SOLVABLE.values()), [NFE_NOTE, REFINER_NOTE, note]
    return Study(
        name,
        title,
        cases,
        variants,
        columns,
        SOLVABLE["g11"],
        varied=varied,
        quick_variants=quick,
        compared="NFE",
        notes=notes,
    )


def _guided_mutation(columns: Sequence[Measure]) -> Study:
    variants = {
        f"M={factor}n, alpha={tenths / 10}": MCEA(sampling=1.0, population_factor=factor, alpha=tenths / 10)
        for factor in range(1, 6)
        for tenths in range(1, 10)
    }
    return Study(
        "sun2016-fig4",
        "Sun et al. 2016, Figure 4: the population size M and guided mutation's alpha, on g02",
        [SOLVABLE["g02"]],
        variants,
        columns,
        quick=SOLVABLE["g11"],
        varied=["alpha", "population_factor"],
        quick_variants=["M=2n, alpha=0.3", "M=2n, alpha=0.6"],
        notes=[
            NFE_NOTE,
            REFINER_NOTE,
            "The paper gives no k, so it is 1, as in Table 4. It only plots its results: every run succeeds, and NFE "
            "rises with M and with alpha.",
        ],
    )


def _other_readings() -> Study:
    """On the problems where ours misses the published figures."""

    def tail(case: Case) -> float:
        return 1 / EDA().min_budget(len(case.problem.lower))

    def fixed_length(share: float) -> ByCase:
        return ByCase(lambda case: Cycles(EDA(tail=tail(case), guided_share=share), SQP("finite"), patience=0))

    return Study(
        "sun2016-readings",
        "Other readings of MCEA, beside Tables 3 and 5 of Sun et al. 2016",
        [SOLVABLE[name] for name in ("g01", "g02", "g08", "g13", "g18")],
        {
            "MCEA": MCEA(),
            "tail 1/M": ByCase(lambda case: MCEA(tail=tail(case))),
            "31 generations": fixed_length(EDA().guided_share),
            "all guided": fixed_length(1.0),
            "none guided": fixed_length(0.0),
        },
        [measures.SUCCESS_RATE, *measures.NFE_RANGE, measures.CYCLES],
        quick=SOLVABLE["g11"],
        quick_variants=["MCEA"],
        runs=50,
        quotes=["sun2016-5", "sun2016-3"],
        notes=[
            NFE_NOTE,
            "tail 1/M: the probability beyond each end of a variable's range. 31 generations: that tail, and a search "
            "that never waits for stagnation. All or none guided: both of those, with guided mutation in every cycle "
            "after the first, or in none.",
        ],
    )
