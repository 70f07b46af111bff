"""The files that an entrant sends in: f and the mean violation, with a row for each tenth of the budget."""

from pathlib import Path

import numpy as np

from jcopt.report.protocol import mean_violations, points_at
from jcopt.storage.files import replacing
from jcopt.studies.cells import count_at
from jcopt.studies.names import slug
from jcopt.studies.study import Study
from jcopt.studies.tabulate import Results


def write_submission(study: Study, results: Results, folder: Path) -> None:
    """NAME_RC05_F.txt and NAME_RC05_CV.txt for each problem, with a column for each run."""
    (label,) = study.variants
    folder.mkdir(parents=True, exist_ok=True)
    for case in study.cases:
        records = [points_at(results[case.label, label], count_at(share, case.budget)) for share in case.records]
        matrices = {"F": [p.fun for p in records], "CV": [mean_violations(case.problem, p) for p in records]}
        for kind, matrix in matrices.items():
            with replacing(folder / f"{slug(label)}_{case.name}_{kind}.txt") as file:
                np.savetxt(file, matrix, "%.16e")
