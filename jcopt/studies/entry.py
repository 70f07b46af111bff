"""What a competition asks for beyond its table: the submission, the standings and a page of results."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from jcopt.report.table import Table
from jcopt.studies.entrants import PROBLEMS, Entrant, write_runs
from jcopt.studies.pages import write_page
from jcopt.studies.runner import save_table, say
from jcopt.studies.standings import RDEX_DIM, against_rdex, as_entrant, cec2020_standings
from jcopt.studies.study import Study
from jcopt.studies.submission import write_submission
from jcopt.studies.tabulate import Results


@dataclasses.dataclass(frozen=True)
class Entry:
    """Where an algorithm's files go, the command that its pages quote, and its rivals in CEC 2020."""

    out: Path
    pages: Path
    plots: bool
    command: Sequence[str]
    rivals: Sequence[Entrant]

    def write(self, study: Study, results: Results, table: Table) -> None:
        name, standings = study.file_name, self._standings(study, results)
        for kind, standing in standings.items():
            save_table(standing, self.out / "tables", f"{name}-{kind}")
            print(standing, flush=True)
        if study.cases[0].records:
            write_submission(study, results, self.out / "submissions" / name)
            say(f"{name}: wrote the submission in {self.out / 'submissions' / name}")
        if study.cases[0].suite == "cec2020":
            self._write_runs(study, results)
        plot = self.out / "plots" / f"{name}-convergence.png" if self.plots else None
        write_page(
            self.pages / f"{name}.md", study.title.rpartition(": ")[0], self.command, [*standings.values(), table], plot
        )
        say(f"{name}: wrote {self.pages / name}.md")

    def _standings(self, study: Study, results: Results) -> dict[str, Table]:
        if (study.cases[0].suite, study.cases[0].dim) == ("cec2017", RDEX_DIM):
            return {"rdex": against_rdex(study, results)}
        return cec2020_standings(study, results, self.rivals) if self.rivals else {}

    def _write_runs(self, study: Study, results: Results) -> None:
        path = self.out / "submissions" / f"{study.file_name}.json"
        if len(study.cases) == PROBLEMS:
            write_runs(as_entrant(study, results), path)
            say(f"{study.file_name}: wrote every run's result to {path}")
        else:
            say(f"{study.file_name}: did not write {path}, which needs all {PROBLEMS} problems")
