"""The pages of the manual, and the examples in them."""

import re
from pathlib import Path
from textwrap import dedent

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """Each block's language and text. An indented block is shell."""
    text = page.read_text(encoding="utf-8")
    for block in re.finditer(r"(?ms)^```(\w*)\n(.*?)^```|(?<=\n\n)((?:    [^\n]*\n)+)", text):
        yield block[1] or "sh", dedent(block[2] or block[3])


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))
