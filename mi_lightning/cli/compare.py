from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from mi_lightning.cli.predict import TrustCode
from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import UserError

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
    """Rank runs, test their differences, and write a report with tables and figures."""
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
        from mi_lightning.analysis.compare import report, tables

        out = out or new_folder(None, "compare")
        groups = report.write_report(found, out, left_out, trust_code)
    for number, group in enumerate(groups, 1):
        print(f"\n{f'Group {number}: ' * (len(groups) > 1)}{report.describe(group)}")
        ranking = tables.ranking(group)
        print_table(ranking.header, ranking.rows)
        print("", group.verdict, *group.cautions, sep="\n")
        for name, source, difference, _, accuracy in tables.papers(group.ranked).rows:
            print(f"{name}: {source} report {accuracy}%. {difference}")
    print(f"\nReport: {shell_path(out / 'report.html')}")
