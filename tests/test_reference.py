"""The reference covers every config key and exactly the public names; the citation is current."""

import re

import pytest
import yaml

import mi_lightning as mi
from mi_lightning.config import catalog, presets
from mi_lightning.config.compose import as_dict, compose
from mi_lightning.config.section import Section
from tests.pages import ROOT
from tests.sections import sections_below
from tools import config_reference


@pytest.fixture(scope="module")
def tables():
    """The page's rows as {heading: {first cell: [the other cells]}}."""
    _, *parts = re.split(r"(?m)^#+ (.*)\n", config_reference.reference_markdown())
    tables = {}
    for heading, text in zip(parts[::2], parts[1::2], strict=True):
        rows = [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| `")]
        tables[heading.strip("`")] = {name.strip("`"): cells for name, *cells in rows}
    return tables


def test_every_key_of_a_section_is_in_one_table(tables):
    last_parts = [{key.rpartition(".")[2] for key in table} for table in tables.values()]
    for section in sections_below(Section):
        keys = set(section.model_fields)
        if not section.__subclasses__():
            assert keys in last_parts, f"Add {section.__name__} to tools/config_reference.py"


def test_every_argument_of_a_built_in_class_is_listed(tables):
    for group in catalog.KINDS_BY_GROUP:
        for name, source in catalog.builtin_classes_in_group(group).items():
            prefix = "model" if group == "model" else f"{group}.{name}"
            assert list(tables[f"{group}={name}"]) == [
                f"{prefix}.{key}" for key in source.arguments
            ]


def test_every_choice_is_listed(tables):
    listed = {*tables, *(name for table in tables.values() for name in table)}
    for group in set(presets.groups()) - {"experiment"}:
        assert {f"{group}={name}" for name in presets.builtin_choices(group)} <= listed


def test_every_key_has_a_type_a_default_and_a_description(tables):
    for heading, table in tables.items():
        for key, cells in table.items():
            n_columns = 2 if heading.startswith("Other choices") else 3
            assert len(cells) == n_columns and all(cell.strip() for cell in cells), key


def test_the_defaults_are_those_of_a_composed_config(tables):
    config = as_dict(compose([]))
    for heading in ("data=simulated", "model=eegnet", "optim=adam", "protocol=cross_session"):
        for key, (_, default, _) in tables[heading].items():
            if key != "data.events":  # Validation puts each marker into a list.
                group, name = key.split(".")
                assert yaml.safe_load(default.strip("`")) == config[group][name], key


def test_the_api_page_has_exactly_the_public_names():
    section = (ROOT / "docs/architecture.md").read_text("utf-8").partition("## Public names")[2]
    public = set()
    for module, names in re.findall(r"(?m)^\| `([\w.]+)` \| ([^|(]+)", section):
        for name in re.findall(r"`([\w.]+)`", names):
            public.add(f"mi_lightning.{name}" if name in mi.__all__ else f"{module}.{name}")
    assert {f"mi_lightning.{name}" for name in mi.__all__ if name != "models"} <= public
    shown = set(re.findall(r"(?m)^::: (\S+)", (ROOT / "docs/api.md").read_text("utf-8")))
    assert shown == public | {"mi_lightning.runs.folder.Run"}  # `run` returns a Run.


def test_the_citation_has_the_packages_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == mi.__version__
