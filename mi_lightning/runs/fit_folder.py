"""Names and reads the files of one fit, which is the training of one fold with one seed."""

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
History = Sequence[dict[str, float]]  # It has a row of logged values for each epoch.
OnEpoch = Callable[[dict[str, float]], None]  # It is called with each new row of a history.


@dataclass(frozen=True)
class FitFolder:
    """The folder `folds/FOLD/seed-N`, with the files from training one fold with one seed.

    That training is called a fit. The folder does not exist until the fit starts.

    Attributes:
        fold: The fold's name, such as `subject-1`.
        seed: The fit's seed.
        path: The folder.
    """

    fold: str
    seed: int
    path: Path

    @property
    def name(self) -> str:
        """The fit's name in messages, such as `subject-1 seed 0`."""
        return f"{self.fold} seed {self.seed}"

    @property
    def decoder_path(self) -> Path:
        """The file of the trained decoder, which `Decoder.load` opens."""
        return self.path / DECODER

    @property
    def predictions_path(self) -> Path:
        """The CSV file with the fit's predictions for its test trials."""
        return self.path / "predictions.csv"

    @property
    def result_path(self) -> Path:
        """The JSON file with the scores. It is written last, so it shows that training is done."""
        return self.path / "result.json"

    @property
    def error_path(self) -> Path:
        """The text file that says why the fit failed, if it did."""
        return self.path / "error.txt"

    @property
    def is_done(self) -> bool:
        """Whether the training of this fold and seed has finished and written all its files."""
        return self.result_path.exists()

    def result(self) -> dict[str, Any]:
        """Read `result.json`, with this training's scores, trial counts, duration and notes."""
        return read_json(self.result_path)

    def predictions(self) -> pd.DataFrame:
        """Read the trained decoder's predictions, with a row for each test trial.

        Raises:
            UserError: If the file is missing, or lacks some of the trials.
        """
        return read_csv(self.predictions_path, n_rows=self.result()["trials"]["test"])

    def damaged_file(self) -> Path | None:
        """Return the path of a damaged file of this finished fit, or None if there is none.

        A file can be damaged if, for example, copying the run folder was interrupted.
        """
        try:
            n_tested = self.result()["trials"]["test"]
        except UserError:
            return self.result_path
        # A decoder is a zip archive with its index at the end, so this finds one that was cut
        # short. A decoder that is missing does not count, since a user may delete it on purpose.
        if self.decoder_path.exists() and not zipfile.is_zipfile(self.decoder_path):
            return self.decoder_path
        try:
            if n_tested:
                self.predictions()
        except UserError:
            return self.predictions_path
        return None

    def histories(self) -> dict[str, list[dict[str, float]]]:
        """Read the values that training has logged so far. Pre-training is not included.

        Returns:
            A row for each epoch, by ensemble member (`member-1`, ...). A single network has the
            name `""`. A classical model has no history.
        """
        return _read_histories(self.path)


def _read_histories(folder: Path) -> dict[str, list[dict[str, float]]]:
    """Read the values that were logged in each training epoch, from every `history.jsonl`.

    The result has the rows of each file by the name of its subfolder, which belongs to one member
    of an ensemble. A file directly in `folder` has the name "".
    """
    histories = {}
    for path in sorted(folder.rglob(HISTORY)):
        member = "" if path.parent == folder else path.parent.name
        histories[member] = read_history(path.read_text("utf-8"))
    return histories


def count_epochs(folder: Path) -> int:
    """Count the finished training epochs in all `history.jsonl` files in or below `folder`."""
    return sum(path.read_bytes().count(b"\n") for path in folder.rglob(HISTORY))


def read_history(text: str) -> list[dict[str, float]]:
    """Parse the text of a `history.jsonl`. A last line that is still being written is left out."""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def seconds_in_epochs(folder: Path) -> float:
    """Return the total duration of the training epochs that are logged in or below `folder`.

    This includes the epochs from before the training was interrupted and resumed.
    """
    histories = _read_histories(folder).values()
    return sum(row["seconds"] for history in histories for row in history)
