"""The command line answers quickly, explains mistakes, and lists the choices."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import mi_lightning as mi
from mi_lightning.config import presets
from mi_lightning.config.catalog import PACKAGES, builtin_classes
from tests.probes import command

TRAIN = Path(__file__).parents[2] / "train.py"
MAIN = ["-c", "from mi_lightning.cli import main; main()"]
HEAVY = {"torch", "numpy", "pandas", "mlflow", "mne", "scipy"}


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        ([TRAIN, "--help"], 0, "--resume"),
        ([TRAIN, "model=cltnet", "model.dropuot=0.2"], 2, "Did you mean 'dropout'"),
        ([TRAIN, "augment.sr.segmnts=2"], 2, "Did you mean 'segments'"),
        ([TRAIN, "trainer.max_epoch=2"], 2, "Did you mean 'max_epochs'"),
        ([TRAIN, "optim.lr=-1"], 2, "above 0"),
        ([*MAIN, "list"], 0, "within_session"),
        ([*MAIN, "--version"], 0, f"mi-lightning {mi.__version__}"),
    ],
)
def test_help_and_mistakes_import_nothing_heavy(arguments, status, text):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == status and text in done.stdout + done.stderr
    assert "typer" in imported and not HEAVY & imported


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("train --epochs 5", "trainer.max_epochs=50"),
        ("sweep --resum runs/a", "The options are: -m, --multirun, --resume"),
        ("train epochs=5", "or trainer.max_epochs"),
        ("train dropout=0.5", "Did you mean model.dropout"),
        ("train subject=1", "data.subjects"),
        ("sweep cltnet nested=true", "Did you mean sweep.nested?"),
        ("train data.pattern=*.edf", "This key exists only for data=files."),
        ("train launcher.partition=gpu", "This key exists only for launcher=slurm."),
        ("train model.wide_filters=0", "This key exists only for model=ciacnet."),
        ("train model=Net", "write my.Mine"),
        ("train data.events=left:1", "data.events={a:1,b:2}"),
        ("train seeds=range(0,3)", "write 'seeds=[a,b]'"),
        ("stream runs/a session.xdf", "--replay RECORDING"),
        ("list sweep", "Did you mean 'sweeps'"),
    ],
)
def test_a_common_mistake_gets_advice(line, advice, capsys):
    status, out, err = command(capsys, *line.split())
    assert (status, out) == (2, "") and advice in err


def test_version_prints_one_line(capsys):
    assert command(capsys, "--version") == (0, f"mi-lightning {mi.__version__}\n", "")


def listed_sections(capsys, *arguments):
    """Run `list`, and return the names of the choices under each heading, in order."""
    status, out, _ = command(capsys, "list", *arguments)
    assert status == 0
    sections = {}
    for section in out.split("\n\n"):
        heading, *lines = section.splitlines()
        sections[heading] = [line.split()[0] for line in lines]
    return sections


def test_list_shows_every_choice_once_with_the_common_ones_first(capsys):
    names_by_group = {}
    for heading, names in listed_sections(capsys).items():
        names_by_group.setdefault(heading.partition(":")[0], []).extend(names)
    assert list(names_by_group)[:3] == ["experiment", "data", "model"]
    assert names_by_group["experiment"][0] == "imagery"
    assert names_by_group["model"][0] == "eegnet"
    expected = {group: sorted(presets.choices(group)) for group in presets.groups()}
    expected["sweeps"] = sorted(presets.shipped_sweeps())
    assert {group: sorted(names) for group, names in names_by_group.items()} == expected


def test_list_shows_the_papers_recipes_last_under_their_own_heading(capsys):
    sections = listed_sections(capsys)
    *_, recipes_heading, sweeps_heading = sections
    assert recipes_heading == "experiment: recipes that follow a paper"
    assert "cltnet_ablation" in sections[sweeps_heading]
    assert "learning_rate" not in sections[sweeps_heading]
    citing_a_paper = [
        name
        for name, file in presets.builtin_choices("experiment").items()
        if re.search(r" 20\d\d\b| paper ", presets.description(file))
    ]
    assert "cltnet_2a" in citing_a_paper and sections[recipes_heading] == sorted(citing_a_paper)


def test_list_shows_a_users_recipe_with_the_general_ones(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/lab.yaml").write_text("# Our recipe\nseeds: [1]")
    general, from_papers = listed_sections(capsys, "experiment").values()
    assert "lab" in general and "lab" not in from_papers


def test_every_choice_has_a_line_about_it():
    files = [*presets.CONF.rglob("*.yaml"), *presets.SWEEPS.glob("*.yaml")]
    assert files and all(file.read_text(encoding="utf-8").startswith("# ") for file in files)
    assert all(entry.description for kind in PACKAGES for entry in builtin_classes(kind).values())
