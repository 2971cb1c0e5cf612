"""MkDocs hooks that build the site from pages which are written to be read on GitHub.

README.md becomes the home page, and CONTRIBUTING.md becomes a page. Any other file or folder
outside docs/ that a page links to gets a page under `repository/`, so the site needs no network.
The config reference is added to docs/config.md.
"""

import posixpath
import re
from pathlib import Path
from urllib.parse import quote, unquote

from config_reference import reference_markdown
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
TOP_PAGES = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}
# A linked file with one of these suffixes is shown as code. Any other is copied as it is.
LANGUAGES = {
    ".py": "python",
    ".yaml": "yaml",
    ".yml": "yaml",
    ".cff": "yaml",
    ".toml": "toml",
    ".json": "json",
    ".sh": "bash",
    ".mk": "make",
    ".csv": "text",
    ".txt": "text",
    "": "text",
}
# Code comes first in this pattern, so that a link inside code is left alone.
CODE_OR_LINK = re.compile(
    r"(?s)(?P<ticks>`+).*?(?P=ticks)|\]\((?!\w+:)(?P<path>[^)#\s]+)(?P<anchor>#[^)\s]*)?\)"
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the files outside docs/ that the pages link to, and point those links at them."""
    waiting = [*TOP_PAGES, *(DOCS / file.src_uri for file in files.documentation_pages())]
    seen = set(waiting)
    while waiting:
        source = waiting.pop()
        uri = site_uri(source)
        if not uri.endswith(".md"):
            files.append(File.generated(config, uri, abs_src_path=str(source)))
            continue
        text, targets = rewrite_links(page_markdown(source), source)
        page = files.get_file_from_path(uri)
        if page:
            page.content_string = text
        else:
            files.append(File.generated(config, uri, content=text))
        new_targets = {path for path in targets - seen if not path.is_relative_to(DOCS)}
        waiting += sorted(new_targets)
        seen |= new_targets
    return files


def site_uri(path: Path) -> str:
    """Return the place in the site of a file or folder of the repository."""
    if path in TOP_PAGES:
        return TOP_PAGES[path]
    if path.is_relative_to(DOCS):
        return "index.md" if path == DOCS else path.relative_to(DOCS).as_posix()
    uri = f"repository/{path.relative_to(ROOT).as_posix()}"
    return f"{uri}.md" if path.is_dir() or path.suffix in LANGUAGES else uri


def page_markdown(path: Path) -> str:
    """Return the text of the page for a Markdown file, a file of code or a folder."""
    title = f"# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_dir():
        names = sorted(entry.name for entry in path.glob("[!.]*") if entry.name != "__pycache__")
        return title + "".join(f"- [`{name}`]({quote(name)})\n" for name in names)
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".md":
        return f"{title}````{LANGUAGES[path.suffix]}\n{text}\n````\n"
    if path == DOCS / "config.md":
        return f"{text}\n{reference_markdown()}"
    return text


def rewrite_links(text: str, source: Path) -> tuple[str, set[Path]]:
    """Change a page's links from places in the repository to places in the site.

    A broken link stays as it is, so that MkDocs reports it.

    Returns:
        The new text, and the files and folders that it links to.
    """
    folder = source if source.is_dir() else source.parent
    site_folder = posixpath.dirname(site_uri(source)) or "."
    targets = set()

    def rewrite(match: re.Match[str]) -> str:
        if not match["path"]:
            return match[0]
        target = (folder / unquote(match["path"])).resolve()
        if not target.exists() or not target.is_relative_to(ROOT):
            return match[0]
        targets.add(target)
        return (
            f"]({quote(posixpath.relpath(site_uri(target), site_folder))}{match['anchor'] or ''})"
        )

    return CODE_OR_LINK.sub(rewrite, text), targets
