"""This module is the `compare` command, which compares training runs with statistical tests."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from mi_lightning.cli.options import TrustCode
from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import UserError

if TYPE_CHECKING:
    from mi_lightning.analysis.compare.overview import Overview


def compare(
    runs: Annotated[
        list[str],
        typer.Argument(
            metavar="RUN",
            help="Folders that the `train` command wrote, or MLflow run ids, run names or "
            "experiments. Add tracking.uri=URI to look in another MLflow database.",
            show_default=False,
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The report's folder. The default is a new one in runs/."),
    ] = None,
    trust_code: TrustCode = False,
) -> None:
    """Compare methods, and write a report with tables and figures.

    The runs may be on one data set or on several.

    \b
      compare runs/eegnet runs/csp_lda
    """
    from mi_lightning.config.overrides import parse_only

    # A run's name can contain '=', as in "model=eegnet". So only `tracking.uri=` is a setting.
    uri_settings = [text for text in runs if text.startswith("tracking.uri=")]
    sources = [text for text in runs if text not in uri_settings]
    uri = parse_only(uri_settings, "tracking.uri", "compare")
    if not sources or "" in sources:
        raise UserError("Give the runs to compare, as in: mi-lightning compare runs/a runs/b")
    from mi_lightning.analysis.find_runs import find_runs
    from mi_lightning.runs.folder import new_folder, shell_path

    with TemporaryDirectory() as downloads:
        found, left_out = find_runs(sources, uri, Path(downloads))
        from mi_lightning.analysis.compare.report import write_report

        out = out or new_folder(None, "compare")
        _print_overview(write_report(found, out, left_out, trust_code))
    print(f"\nReport: {shell_path(out / 'report.html')}")


def _print_overview(overview: "Overview") -> None:
    """Print the summary tables and the conclusion from the start of the report.

    If all runs share one data set and protocol, and there is no calibration curve (accuracy against
    the number of training trials), a more detailed ranking of the methods is printed in place of
    the summary tables. For each run that follows a paper, the published accuracy is printed too.
    """
    from mi_lightning.analysis.compare import tables

    study = overview.study
    titled_tables = [(table.title, table) for table in overview.tables]
    if len(study.datasets) == 1 and not study.datasets[0].has_calibration_curves:
        (dataset,) = study.datasets
        titled_tables = [(dataset.description, tables.ranking(dataset.comparison))]
    for title, table in titled_tables:
        print(f"\n{title}")
        print_table(table.header, table.rows)
    print("", overview.conclusion, *overview.cautions, sep="\n")
    for name, paper, protocol_difference, _, paper_accuracy in tables.papers(study.results).rows:
        print(f"{name}: {paper} report {paper_accuracy}%. {protocol_difference}")
