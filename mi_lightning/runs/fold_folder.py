"""The folder of one fold and seed."""

import json
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mi_lightning.errors import UserError
from mi_lightning.runs.tables import read_csv, read_json

CHECKPOINT = "checkpoint.pt"
DECODER = "decoder.pt"
HISTORY = "history.jsonl"
RECORD = "fit.json"
History = Sequence[dict[str, float]]  # a row for each epoch
OnEpoch = Callable[[dict[str, float]], None]


@dataclass(frozen=True)
class FitFolder:
    fold: str
    seed: int
    path: Path

    @property
    def name(self) -> str:
        return f"{self.fold} seed {self.seed}"

    @property
    def decoder_path(self) -> Path:
        return self.path / DECODER

    @property
    def predictions_path(self) -> Path:
        return self.path / "predictions.csv"

    @property
    def result_path(self) -> Path:
        """Written last, so that it marks the fit as done."""
        return self.path / "result.json"

    @property
    def error_path(self) -> Path:
        return self.path / "error.txt"

    @property
    def is_done(self) -> bool:
        return self.result_path.exists()

    def result(self) -> dict[str, Any]:
        return read_json(self.result_path)

    def predictions(self) -> pd.DataFrame:
        """A row for each test trial. A file that lacks some is refused."""
        return read_csv(self.predictions_path, n_rows=self.result()["trials"]["test"])

    def damaged_file(self) -> Path | None:
        """A file of this finished fit that is no longer whole, as after a broken copy."""
        try:
            n_tested = self.result()["trials"]["test"]
        except UserError:
            return self.result_path
        # A decoder is a zip archive, whose index is at its end. One that was deleted is no damage.
        if self.decoder_path.exists() and not zipfile.is_zipfile(self.decoder_path):
            return self.decoder_path
        try:
            if n_tested:
                self.predictions()
        except UserError:
            return self.predictions_path
        return None

    def histories(self) -> dict[str, list[dict[str, float]]]:
        """A row for each epoch so far, by ensemble member; a lone network's name is ''."""
        found = {}
        for path in sorted(self.path.rglob(HISTORY)):
            member = "" if path.parent == self.path else path.parent.name
            found[member] = read_history(path.read_text("utf-8"))
        return found


def count_epochs(folder: Path) -> int:
    return sum(path.read_bytes().count(b"\n") for path in folder.rglob(HISTORY))


def read_history(text: str) -> list[dict[str, float]]:
    """A line that is still being written is left out."""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def seconds_in_epochs(folder: Path) -> float:
    """Those from before a resume too."""
    return sum(
        row["seconds"] for rows in FitFolder("", 0, folder).histories().values() for row in rows
    )
