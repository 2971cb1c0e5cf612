from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from mi_lightning.cli.predict import TrustCode
from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import UserError

if TYPE_CHECKING:
    from mi_lightning.analysis.compare.overview import Overview

Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where to write; a new folder in runs/ if unset.")
]


def compare(
    runs: Annotated[
        list[str],
        typer.Argument(
            metavar="RUN... [tracking.uri=URI]",
            help="Folders of runs or grids, or MLflow run ids, run names or experiments.",
            show_default=False,
        ),
    ],
    out: Out = None,
    trust_code: TrustCode = False,
) -> None:
    """Compare methods on one data set or several, and write a report with tables and figures."""
    from mi_lightning.config.overrides import parse_only

    # A run's name can hold '=', as those of a grid do.
    sources = [text for text in runs if not text.startswith("tracking.uri=")]
    uri = parse_only([text for text in runs if text not in sources], "tracking.uri", "compare")
    if not sources or not all(sources):
        raise UserError("Name what to compare, as in: mi-lightning compare runs/a runs/b")
    from mi_lightning.analysis.find_runs import find_runs
    from mi_lightning.runs.folder import new_folder, shell_path

    with TemporaryDirectory() as downloads:
        found, left_out = find_runs(sources, uri, Path(downloads))
        from mi_lightning.analysis.compare.report import write_report

        out = out or new_folder(None, "compare")
        _show(write_report(found, out, left_out, trust_code))
    print(f"\nReport: {shell_path(out / 'report.html')}")


def _show(overview: "Overview") -> None:
    """What the report opens with. With one data set, the fuller ranking stands for its table."""
    from mi_lightning.analysis.compare import tables

    study = overview.study
    shown = [(table.title, table) for table in overview.tables]
    if len(study.tasks) == 1 and not study.tasks[0].points:
        (task,) = study.tasks
        shown = [(task.description, tables.ranking(task.comparison))]
    for title, table in shown:
        print(f"\n{title}")
        print_table(table.header, table.rows)
    print("", overview.claim, *overview.cautions, sep="\n")
    for name, source, difference, _, accuracy in tables.papers(study.results).rows:
        print(f"{name}: {source} report {accuracy}%. {difference}")
