"""A run folder: the whole record of a run. MLflow holds a copy of what is here."""

import hashlib
import logging
import re
import shlex
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import cached_property
from html import escape
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import pandas as pd
from filelock import FileLock, Timeout

from mi_lightning.atomic import write_atomically
from mi_lightning.config.compose import as_yaml, assemble
from mi_lightning.config.data import Data
from mi_lightning.config.layering import read_layer
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.config.schema import Config
from mi_lightning.config.section import validate
from mi_lightning.data.load import load_unchanged
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError
from mi_lightning.runs.chance import TRIAL, chance_levels
from mi_lightning.runs.fold_folder import FitFolder
from mi_lightning.runs.held_out import HeldOut
from mi_lightning.runs.tables import read_csv, read_json, write_json

log = logging.getLogger(__name__)
FORMAT_VERSION = 2  # of a run folder, as its run.json states it
LONGEST_NAME = 255  # bytes in the name of a file, on nearly every file system
# What a run writes and uploads. Anything else in its folder is the user's.
CONTENTS = (
    *("run.json", "config.yaml", "summary.json", "predictions.csv", "subjects.csv"),
    *("folds", "figures", "trials.csv", "best.yaml"),
    *("history.png", "history.pdf", "importance.png", "importance.pdf"),
)


class Picture(NamedTuple):
    path: Path

    def _repr_png_(self) -> bytes:
        return self.path.read_bytes()


class Run:
    """What `mi_lightning.run` returns."""

    def __init__(self, run_dir: str | Path) -> None:
        self.run_dir = Path(run_dir).absolute()
        if not (self.run_dir / "run.json").is_file():
            raise UserError(f"{run_dir} is not a run folder: it has no run.json.")
        # Its name, data (digest, classes, channels, sizes), folds, seeds and software versions.
        self.about = read_json(self.run_dir / "run.json", FORMAT_VERSION)

    def __repr__(self) -> str:
        return f"Run({str(self.run_dir)!r})"

    def _repr_html_(self) -> str:
        """In a notebook: each subject's scores, with their mean, and what must be said of them."""
        if not (self.run_dir / "summary.json").exists():
            return f"<p>{escape(self.name)} is unfinished.</p>"
        summary = self.summary
        title = with_marks(self.name, score_marks(summary))
        body = ""
        if self.metrics:
            scores = self.scores
            scores.insert(1, "chance", chance_levels(self.predictions)["accuracy"])
            table = pd.concat([scores, scores.agg(["mean", "std"])])
            body = table.to_html(float_format="{:.3f}".format, na_rep="-")
        notes = "".join(f"<li>{escape(note)}</li>" for note in summary["notes"][:10])
        return f"<p><b>{escape(title)}</b></p>{body}<ul>{notes}</ul>"

    @property
    def figures(self) -> dict[str, Picture]:
        """By name, such as `confusion`. A notebook shows each."""
        return {path.stem: Picture(path) for path in sorted(self.run_dir.glob("figures/*.png"))}

    @property
    def name(self) -> str:
        return self.about["name"]

    @cached_property
    def config(self) -> Config:
        return read_config(self.run_dir / "config.yaml")

    @property
    def summary(self) -> dict[str, Any]:
        if not (self.run_dir / "summary.json").exists():
            raise UserError(f"{self.run_dir} is unfinished. Finish it with: {self.resume_command}")
        return read_json(self.run_dir / "summary.json")

    @property
    def metrics(self) -> dict[str, dict[str, float | None]]:
        return self.summary["metrics"]

    @property
    def predictions(self) -> pd.DataFrame:
        if not self.summary["metrics"]:
            raise UserError(f"{self.run_dir} has protocol=final, so it has no test scores.")
        return self._read_table("predictions.csv", self.summary.get("n_predictions"))

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each subject."""
        return self._read_table("subjects.csv", self.summary.get("n_subjects")).set_index("subject")

    def _read_table(self, name: str, n_rows: int | None) -> pd.DataFrame:
        try:
            return read_csv(self.run_dir / name, n_rows)
        except UserError as error:
            if not self.metrics:
                raise
            raise UserError(f"{error} Make it again with: {self.resume_command}") from None

    @property
    def fits(self) -> list[FitFolder]:
        return [
            FitFolder(fold, seed, self.fold_dir(fold) / f"seed-{seed}")
            for fold in self.about["folds"]
            for seed in self.about["seeds"]
        ]

    @property
    def resume_command(self) -> str:
        return f"mi-lightning {self.about['command']} --resume {shell_path(self.run_dir)}"

    def fold_dir(self, fold: str) -> Path:
        """Where a fold's fits lie. No two folds share it, even on a disk that ignores case."""
        return self.run_dir / "folds" / self._folder_names[fold]

    @cached_property
    def _folder_names(self) -> dict[str, str]:
        names = {fold: file_name(fold) for fold in self.about["folds"]}
        spellings = Counter(name.lower() for name in names.values())
        # Earlier releases gave subjects `a` and `A` their plain names, and those folders stay.
        stored = {path.name for path in self.run_dir.glob("folds/*")}
        for fold, name in names.items():
            if spellings[name.lower()] > 1 and name not in stored:
                names[fold] = _name_with_digest(fold)
        return names

    def add_notes(self, notes: Iterable[str]) -> list[str]:
        """Record the notes that the run does not have yet, and return those."""
        new = [note for note in dict.fromkeys(notes) if note not in self.about["notes"]]
        self.about["notes"] += new
        self.save()
        return new

    def save(self) -> None:
        """Write `about` to run.json."""
        write_json(self.about, self.run_dir / "run.json")

    def reopen_damaged_fits(self) -> None:
        """Mark as unfinished each fit whose files are no longer whole, so that it is made again."""
        for fit in self.fits:
            damaged = fit.damaged_file() if fit.is_done else None
            if damaged:
                log.warning(f"{shell_path(damaged)} is missing or damaged, and is made again.")
                fit.result_path.unlink()
                if damaged == fit.decoder_path:
                    damaged.unlink()

    @property
    def workspace(self) -> Path:
        """Where the fits lie that are not a fold's own: pre-trainings, and a search's."""
        return self.run_dir / "fits"

    def held_out(
        self, fit: FitFolder, data_path: str | None = None, trust_code: bool = False
    ) -> HeldOut:
        """Open a fit's decoder, and find again the trials that it was tested on.

        Args:
            fit: One of `fits`.
            data_path: Where the data is, if it has moved since the run.
            trust_code: Allows importing the user's classes that the decoder names.
        """
        from mi_lightning.decoding.decoder import Decoder  # this is slow to import

        if not fit.result()["trials"]["test"]:
            raise UserError(f"{self.name} has protocol=final, so it has no test trials.")
        decoder = Decoder.load(fit.decoder_path, trust_code=trust_code)
        data = self.fold_config(fit.fold, data_path).data  # a search may have changed the window
        trials = self.load_trials(data, decoder.continuous)
        rows = fit.predictions()[TRIAL].merge(trials.table.reset_index(), on=TRIAL)["index"]
        return HeldOut(decoder, trials, rows.to_numpy())

    def load_trials(self, data: Data, steps: Sequence[StepSettings] = ()) -> Trials:
        """Cut the run's recordings as `data` and `steps` say. They must not have changed."""
        refusal = (
            "The data is not what this run was trained on. Name the original with data.path=PATH."
        )
        return load_unchanged(data, steps, self.about["data"]["digest"], refusal)

    def fold_config_path(self, fold: str) -> Path:
        """A search chooses settings, maybe others for each fold; else they are the run's."""
        chosen = [
            self.fold_dir(fold) / "config.yaml",
            self.run_dir / "best.yaml",
        ]
        return next((path for path in chosen if path.exists()), self.run_dir / "config.yaml")

    def fold_config(self, fold: str, data_path: str | None = None) -> Config:
        """The settings that this fold was tested with. `data_path` is where the data is now."""
        file = self.fold_config_path(fold)
        return self.with_data_at(
            self.config if file == self.run_dir / "config.yaml" else read_config(file), data_path
        )

    def with_data_at(self, config: Config, data_path: str | None) -> Config:
        """`config` with its data at `data_path`, or else where the run last found it."""
        if not hasattr(config.data, "path"):
            if data_path:
                raise UserError("data.path: this run's data is simulated, and has no path.")
            return config
        path = data_path or getattr(self.config.data, "path", None)
        data = validate(type(config.data), config.data.model_dump() | {"path": path}, "data")
        return config.model_copy(update={"data": data})


def fit_with_decoder(path: Path) -> tuple[Run, FitFolder]:
    """The run and the fit that the decoder file at `path` belongs to."""
    path = path.resolve()
    for folder in path.parents[:4]:
        if (folder / "run.json").is_file():
            run = Run(folder)
            for fit in run.fits:
                if fit.decoder_path == path:
                    return run, fit
    raise UserError("The decoder is not in a run folder.")


def score_marks(summary: dict[str, Any]) -> list[str]:
    """What must be said wherever the run's score stands."""
    found = [mark for mark in ("simulated", "transductive", "adaptive") if summary.get(mark)]
    return found + ["optimistic"] * ("optimistic" in summary["selection"]["settings"])


def with_marks(text: str, marks: list[str]) -> str:
    """The text, followed by each mark in brackets."""
    return text + "".join(f" [{mark}]" for mark in marks)


def file_name(name: str) -> str:
    """A folder's name that stands for this name alone, and that any file system takes."""
    quoted = quote(name, safe="+")  # a Cyrillic letter takes six characters
    return quoted if len(quoted) <= LONGEST_NAME else _name_with_digest(name)


def _name_with_digest(name: str) -> str:
    start = re.sub(r"[^A-Za-z0-9.+-]+", "_", name)[:60]
    return f"{start}~{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def slug(name: str, most_bytes: int = LONGEST_NAME) -> str:
    """A short and readable name for a folder. Unlike `file_name`, two names may share it."""
    plain = re.sub(r"[^\w.=-]+", "_", name)[:70]
    return plain.encode()[:most_bytes].decode(errors="ignore").strip("_.")


def shell_path(path: Path) -> str:
    """Short, and safe to paste into a command."""
    text = str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    text = f"./{text}" if text.startswith(("=", "-")) else text  # zsh expands =name
    if sys.platform == "win32":  # cmd.exe keeps single quotes, and a name cannot hold double ones
        return text if re.fullmatch(r"[\w.:\\/-]+", text) else f'"{text}"'
    return shlex.quote(text)


def read_config(path: Path) -> Config:
    """It may be anyone's, so the classes that it names are not imported."""
    return assemble([read_layer(path)])


def write_config(config: Config, path: Path) -> None:
    write_atomically(path, as_yaml(config))


def check_free(path: Path) -> None:
    if (path / "run.json").exists() or (path / "grid.json").exists():
        raise UserError(
            f"{path} already holds a run. Choose another run_dir, or continue it with --resume."
        )
    if path.exists() and not path.is_dir():
        raise UserError(f"run_dir: {path} is a file.")
    if taken := [name for name in CONTENTS if (path / name).exists()]:
        raise UserError(f"run_dir: the run would overwrite {path / taken[0]}. Choose another.")


def new_folder(run_dir: str | None, name: str) -> Path:
    """`run_dir`, or else a folder of its own under runs/."""
    stem = Path("runs", f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{slug(name, 200)}").absolute()
    for attempt in count(1):
        path = Path(run_dir or (f"{stem}_{attempt}" if attempt > 1 else stem))
        try:
            path.mkdir(parents=True, exist_ok=bool(run_dir))
            break
        except OSError as error:
            if run_dir or not path.is_dir():
                raise UserError(f"Cannot create the run folder {path}: {error.strerror}.") from None
    return path


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system frees the lock however its holder ends."""
    try:
        lock = FileLock(path / ".lock").acquire(timeout=0)
    except Timeout:
        raise UserError(f"Another process is working in {path}.") from None
    with lock:
        yield
