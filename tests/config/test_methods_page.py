"""Every option and command that the pages on the papers name is accepted, and does its job."""

import re
import shlex
from pathlib import Path

import pytest
from typer.main import get_command

from mi_lightning.cli import app
from mi_lightning.config import presets
from mi_lightning.config.compose import compose_grid
from mi_lightning.data.load import load
from mi_lightning.data.protocols.folds import make_folds

pytestmark = pytest.mark.usefixtures("presets_parsed_once")

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = get_command(app).commands


def examples(page):
    """Each code span in a table, with the recipe that its section names."""
    for section in (DOCS / page).read_text(encoding="utf-8").split("\n## "):
        recipe = " ".join(re.findall(r"Recipe: `(.+?)`", section)).split()
        rows = "\n".join(line for line in section.splitlines() if line.startswith("|"))
        for span in dict.fromkeys(re.findall(r"`(.+?)`", rows)):
            yield span, recipe


@pytest.fixture(scope="module")
def table_runs():
    """The config of every run behind a paper's table."""
    runs = []
    for span, _ in examples("papers.md"):
        command, *words = shlex.split(span)
        files = [str(presets.sweep_file(words[0]))] if command == "sweep" else []
        if words:
            runs += compose_grid(files + [word for word in words if "=" in word])
    return runs


def test_every_table_tests_every_subject(table_runs):
    (nine,) = compose_grid(["data.n_subjects=9", "data.n_trials=10", "data.tmax=0.5"])
    table = load(nine.data, []).table
    for config in {config.protocol.model_dump_json(): config for config in table_runs}.values():
        tested = {s for fold in make_folds(config, table) for s in table["subject"][fold.test]}
        assert len(tested) == 9, config.protocol


def test_only_ciacnet_has_the_ridge_in_its_tables(table_runs):
    ridges = {
        (config.model["name"], "penalty" in config.objective)
        for config in table_runs
        if config.paper and config.paper.source.startswith("Liao")
    }
    assert ridges == {("ciacnet", True)} | {
        (name, False) for name in ("eegnet", "tcnet_fusion", "atcnet", "tbtsctnet")
    }


def test_the_svm_papers_tables_have_abs_tanh_only_within_subjects(table_runs):
    networks = [config for config in table_runs if config.model["name"] == "svm_attention"]
    assert {(config.protocol.name, config.model["activation"]) for config in networks} == {
        ("loso", "relu"),
        ("within_session", "abs_tanh"),
    }


def test_cltnet_has_heads_of_16_in_its_tables(table_runs):
    assert {c.model["head_size"] for c in table_runs if c.model["name"] == "cltnet"} == {16}


@pytest.mark.parametrize("page", ["methods.md", "papers.md"])
def test_every_option_composes(page):
    composed = 0
    for span, recipe in examples(page):
        first, *rest = words = shlex.split(span)
        if "=" in first:
            composed += len(compose_grid(recipe + words))
        elif rest:
            flags = {word for word in rest if word.startswith("-")}
            assert flags <= {flag for p in COMMANDS[first].params for flag in p.opts}, span
            files = [str(presets.sweep_file(rest[0]))] if first == "sweep" else []
            if first in ("train", "sweep"):
                composed += len(compose_grid(files + [word for word in rest if "=" in word]))
        else:
            assert first in COMMANDS or first.endswith((".csv", ".png")), span
    assert composed > 50
