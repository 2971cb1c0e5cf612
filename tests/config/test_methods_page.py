"""Every option and command that the pages on the papers name is accepted."""

import re
from copy import deepcopy
from functools import cache
from pathlib import Path

import pytest
from typer.main import get_command

from mi_lightning.cli import app
from mi_lightning.config import presets
from mi_lightning.config.compose import compose_grid

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = get_command(app).commands


def examples(page):
    """Each code span in a table, with the recipe that its section names."""
    for section in (DOCS / page).read_text(encoding="utf-8").split("\n## "):
        recipe = re.findall(r"Recipe: `(.+?)`", section)
        rows = "\n".join(line for line in section.splitlines() if line.startswith("|"))
        for span in dict.fromkeys(re.findall(r"`(.+?)`", rows)):
            yield span, recipe


@pytest.mark.parametrize("page", ["methods.md", "papers.md"])
def test_every_option_composes(page, monkeypatch):
    parsed = cache(presets.read_yaml)  # parsing the same presets again would be half the time
    monkeypatch.setattr(presets, "read_yaml", lambda path: deepcopy(parsed(path)))
    composed = 0
    for span, recipe in examples(page):
        first, *rest = words = span.split()
        if "=" in first:
            composed += len(compose_grid(recipe + words))
        elif rest:
            flags = {word for word in rest if word.startswith("-")}
            assert flags <= {flag for p in COMMANDS[first].params for flag in p.opts}, span
            files = [str(presets.sweep_file(rest[0]))] if first == "sweep" else []
            if first in ("train", "sweep"):
                composed += len(compose_grid(files + [word for word in rest if "=" in word]))
        else:
            assert first in COMMANDS or first.endswith(".csv"), span
    assert composed > 50
