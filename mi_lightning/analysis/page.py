"""Writes a self-contained page, with its tables and figures beside it as files."""

import re
from base64 import b64encode
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Literal

import jinja2

from mi_lightning.analysis.style import Plot
from mi_lightning.analysis.table_formats import Table
from mi_lightning.atomic import write_atomically
from mi_lightning.errors import UserError

_SIGNATURE = '<meta name="generator" content="mi-lightning">'


@dataclass
class Section:
    title: str
    lead: str = ""
    notes: list[str] = field(default_factory=list)
    parts: list[Table | Plot] = field(default_factory=list)
    # An opening has no heading, and its notes stand beside its parts. A click opens a folded one.
    kind: Literal["plain", "opening", "folded"] = "plain"


def check_out(page: Path, others: Iterable[Path] = ()) -> None:
    """An earlier page of ours and its files may be replaced, but nobody else's."""
    if blocker := next((p for p in page.parents if p.exists() and not p.is_dir()), None):
        raise UserError(f"--out: {blocker} is a file. Name a folder.")
    if not _earlier(page) and (taken := [path for path in (page, *others) if path.exists()]):
        raise UserError(f"--out: this would overwrite {taken[0]}. Choose another folder.")


def write_page(page: Path, title: str, notes: list[str], sections: list[Section]) -> None:
    folder, images = page.parent, {}
    parts = [part for section in sections for part in section.parts]
    names = [("tables" if isinstance(part, Table) else "figures", part.name) for part in parts]
    check_out(page, _files(folder, names))
    # What an earlier page had and this one lacks would pass for a part of this one.
    for path in _files(
        folder, re.findall(r'data-files="(tables|figures)/(\w[\w-]*)"', _earlier(page))
    ):
        path.unlink(missing_ok=True)
    write_atomically(page, _SIGNATURE)  # so that an interrupted attempt can be repeated
    (folder / "figures").mkdir(exist_ok=True)
    for part in parts:
        if isinstance(part, Table):
            part.write(folder / "tables")
            continue
        part.figure.savefig(folder / "figures" / f"{part.name}.pdf", dpi=300)
        part.figure.set_layout_engine("none")  # it is laid out now
        part.figure.savefig(svg := folder / "figures" / f"{part.name}.svg", dpi=200)
        images[part.name] = b64encode(svg.read_bytes()).decode()
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(
        files(__package__).joinpath("page.html").read_text("utf-8")
    )
    write_atomically(
        page, template.render(title=title, notes=notes, sections=sections, images=images)
    )


def has_table(page: Path, name: str) -> bool:
    """Whether `page` is an earlier page of ours that shows the table of this name."""
    return f'data-files="tables/{name}"' in _earlier(page)


def _earlier(page: Path) -> str:
    text = page.read_text("utf-8", "replace") if page.is_file() else ""
    return text if _SIGNATURE in text else ""


def _files(folder: Path, names: list[tuple[str, str]]) -> list[Path]:
    suffixes = {"tables": ("csv", "md", "tex"), "figures": ("pdf", "svg")}
    return [folder / kind / f"{name}.{end}" for kind, name in names for end in suffixes[kind]]
