"""The files that an entrant sends in: f and the mean violation, with a row for each tenth of the budget."""

from pathlib import Path

import numpy as np

from jcopt.report.protocol import mean_violations, points_at
from jcopt.storage.files import replacing
from jcopt.studies.cells import say, slug
from jcopt.studies.competitions.entrants import PROBLEMS, write_runs
from jcopt.studies.competitions.standings import as_entrant
from jcopt.studies.study import Results, Study


def write_submission(study: Study, results: Results, out: Path) -> None:
    """NAME_RC05_F.txt and NAME_RC05_CV.txt for each problem, with a column for each run."""
    (label,) = study.variants
    name, folder = study.file_name, out / study.file_name
    folder.mkdir(parents=True, exist_ok=True)
    for case in study.cases:
        records = [points_at(results[case.label, label], case.count_at(share)) for share in case.records]
        matrices = {"F": [p.fun for p in records], "CV": [mean_violations(case.problem, p) for p in records]}
        for kind, matrix in matrices.items():
            with replacing(folder / f"{slug(label)}_{case.name}_{kind}.txt") as file:
                np.savetxt(file, matrix, "%.16e")
    say(f"{name}: wrote the submission in {folder}")
    if len(study.cases) == PROBLEMS:
        write_runs(as_entrant(study, results), out / f"{name}.json")
        say(f"{name}: wrote every run's result to {folder}.json")
    elif study.cases[0].suite == "cec2020":
        say(f"{name}: did not write {folder}.json, which needs all {PROBLEMS} problems")
