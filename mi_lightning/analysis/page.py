"""Writes a report as one self-contained HTML page, plus a file for each table and figure.

The reports of `compare`, `audit`, `explain`, `online` and `inspect` all use it.
"""

import re
from base64 import b64encode
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Literal

import jinja2

from mi_lightning.analysis.style import Plot
from mi_lightning.analysis.table_formats import ReportTable
from mi_lightning.atomic import write_atomically
from mi_lightning.errors import UserError

_SIGNATURE = '<meta name="generator" content="mi-lightning">'


@dataclass
class ReportSection:
    """One section of a report's page.

    Attributes:
        title: The heading.
        summary: The main finding, shown first in the section.
        notes: Cautions and other remarks, each shown as its own paragraph.
        parts: The tables and figures, in the order in which they are shown.
        kind: The layout. An "opening" section has no heading, and shows its notes next to its
            parts. A "folded" section is closed until the reader clicks it.
    """

    title: str
    summary: str = ""
    notes: list[str] = field(default_factory=list)
    parts: list[ReportTable | Plot] = field(default_factory=list)
    kind: Literal["plain", "opening", "folded"] = "plain"


def check_output_paths(page: Path, others: Iterable[Path] = ()) -> None:
    """Check that writing a report would overwrite nothing but an earlier report.

    Args:
        page: Where the HTML page will be written.
        others: The other files that will be written.

    Raises:
        UserError: If the path of `page` needs a folder where a file exists. Also if `page` or one
            of `others` exists, unless `page` is an earlier report.
    """
    for parent in page.parents:
        if parent.exists() and not parent.is_dir():
            raise UserError(
                f"--out: {parent} is a file, but the report needs a folder. Set --out to a folder."
            )
    if _read_earlier_report(page):
        return
    for path in (page, *others):
        if path.exists():
            raise UserError(f"--out: this would overwrite {path}. Choose another folder.")


def write_page(page: Path, title: str, notes: list[str], sections: list[ReportSection]) -> None:
    """Write a report's page, and its `tables/` and `figures/` folders in the same folder.

    Args:
        page: The HTML file to write. An earlier report there is replaced.
        title: The page's heading.
        notes: Remarks to show above the first section.
        sections: The content.

    Raises:
        UserError: If this would overwrite a file that is not part of an earlier report.
    """
    folder, images = page.parent, {}
    parts = [part for section in sections for part in section.parts]
    names = [
        ("tables" if isinstance(part, ReportTable) else "figures", part.name) for part in parts
    ]
    check_output_paths(page, _part_files(folder, names))
    # Files left from an earlier report would look like a part of this one.
    earlier_names = re.findall(
        r'data-files="(tables|figures)/(\w[\w-]*)"', _read_earlier_report(page)
    )
    for path in _part_files(folder, earlier_names):
        path.unlink(missing_ok=True)
    # The page is marked as a report first, so that an interrupted attempt can be repeated.
    write_atomically(page, _SIGNATURE)
    (folder / "figures").mkdir(exist_ok=True)
    for part in parts:
        if isinstance(part, ReportTable):
            part.write(folder / "tables")
            continue
        part.figure.savefig(folder / "figures" / f"{part.name}.pdf", dpi=300)
        part.figure.set_layout_engine("none")  # Saving the PDF has already laid it out.
        svg = folder / "figures" / f"{part.name}.svg"
        part.figure.savefig(svg, dpi=200)
        images[part.name] = b64encode(svg.read_bytes()).decode()
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(
        files(__package__).joinpath("page.html").read_text("utf-8")
    )
    write_atomically(
        page, template.render(title=title, notes=notes, sections=sections, images=images)
    )


def has_table(page: Path, name: str) -> bool:
    """Return whether `page` is an earlier report that shows the table called `name`."""
    return f'data-files="tables/{name}"' in _read_earlier_report(page)


def _read_earlier_report(page: Path) -> str:
    """Return the text of `page` if mi-lightning wrote it, or else an empty string."""
    text = page.read_text("utf-8", "replace") if page.is_file() else ""
    return text if _SIGNATURE in text else ""


def _part_files(folder: Path, names: list[tuple[str, str]]) -> list[Path]:
    """List the paths of all the files of these tables and figures.

    For example, ("figures", "roc") in `names` stands for `figures/roc.pdf` and `figures/roc.svg`.
    """
    suffixes = {"tables": ("csv", "md", "tex"), "figures": ("pdf", "svg")}
    return [folder / kind / f"{name}.{suffix}" for kind, name in names for suffix in suffixes[kind]]
