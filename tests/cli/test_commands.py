import subprocess
import sys
from pathlib import Path

import pytest

from mi_lightning.config import presets

TRAIN = Path(__file__).parents[2] / "train.py"
HEAVY = {"torch", "numpy", "pandas", "mlflow", "mne", "scipy"}


@pytest.mark.parametrize(
    ("command", "status", "text"),
    [
        ([TRAIN, "--help"], 0, "--resume"),
        ([TRAIN, "model=cltnet", "--show"], 0, "lstm_layers: 2"),
        ([TRAIN, "model=cltnet", "model.dropout=2"], 2, "below 1"),
        (["-c", "from mi_lightning.cli import main; main()", "list"], 0, "within_session"),
    ],
)
def test_help_and_mistakes_import_nothing_heavy(command, status, text):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *command], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == status and text in done.stdout + done.stderr
    assert "typer" in imported and not HEAVY & imported


def test_every_choice_has_a_line_about_it():
    files = [*presets.CONF.rglob("*.yaml"), *presets.SWEEPS.glob("*.yaml")]
    assert files and all(file.read_text(encoding="utf-8").startswith("# ") for file in files)
