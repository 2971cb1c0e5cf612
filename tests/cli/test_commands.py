import subprocess
import sys
from pathlib import Path

import pytest

from mi_lightning.config import presets
from mi_lightning.config.catalog import PACKAGES, builtins
from tests.probes import command

TRAIN = Path(__file__).parents[2] / "train.py"
HEAVY = {"torch", "numpy", "pandas", "mlflow", "mne", "scipy"}


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        ([TRAIN, "--help"], 0, "--resume"),
        ([TRAIN, "model=cltnet", "model.dropuot=0.2"], 2, "Did you mean 'dropout'"),
        ([TRAIN, "augment.sr.segmnts=2"], 2, "Did you mean 'segments'"),
        ([TRAIN, "trainer.max_epoch=2"], 2, "Did you mean 'max_epochs'"),
        ([TRAIN, "optim.lr=-1"], 2, "above 0"),
        (["-c", "from mi_lightning.cli import main; main()", "list"], 0, "within_session"),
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
    ("line", "cure"),
    [
        ("train --epochs 5", "trainer.max_epochs=50"),
        ("sweep --resum runs/a", "The options are: -m, --multirun, --resume"),
        ("train epochs=5", "or trainer.max_epochs"),
        ("train dropout=0.5", "Did you mean model.dropout"),
        ("train subject=1", "data.subjects"),
        ("sweep cltnet nested=true", "Did you mean sweep.nested?"),
        ("train data.pattern=*.edf", "It goes with data=files."),
        ("train launcher.partition=gpu", "It goes with launcher=slurm."),
        ("train model.wide_filters=0", "It goes with model=ciacnet."),
        ("train model=Net", "write my.Mine"),
        ("train data.events=left:1", "data.events={a:1,b:2}"),
        ("train seeds=range(0,3)", "write 'seeds=[a,b]'"),
        ("stream runs/a session.xdf", "--replay RECORDING"),
    ],
)
def test_a_hurried_mistake_is_told_its_cure(line, cure, capsys):
    status, out, err = command(capsys, *line.split())
    assert (status, out) == (2, "") and cure in err


def test_every_choice_has_a_line_about_it():
    files = [*presets.CONF.rglob("*.yaml"), *presets.SWEEPS.glob("*.yaml")]
    assert files and all(file.read_text(encoding="utf-8").startswith("# ") for file in files)
    assert all(entry.description for kind in PACKAGES for entry in builtins(kind).values())
