"""Creates and reads a run folder, which holds the settings, models and scores of a training run.

MLflow holds only a copy of what is in the folder.
"""

import hashlib
import logging
import re
import shlex
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from mi_lightning.atomic import write_atomically
from mi_lightning.config.compose import as_yaml, assemble
from mi_lightning.config.data import Data
from mi_lightning.config.layering import read_settings_source
from mi_lightning.config.preprocess import StepSettings
from mi_lightning.config.schema import Config
from mi_lightning.config.section import validate
from mi_lightning.data.load import load_unchanged
from mi_lightning.data.trials import Trials
from mi_lightning.errors import UserError
from mi_lightning.runs.chance import TRIAL_COLUMNS, chance_levels
from mi_lightning.runs.fit_folder import FitFolder
from mi_lightning.runs.tables import read_csv, read_json, write_json

if TYPE_CHECKING:
    from mi_lightning.decoding.decoder import Decoder

log = logging.getLogger(__name__)
FORMAT_VERSION = 2  # of a run folder, as its run.json states it
LONGEST_NAME = 255  # bytes in the name of a file, on nearly every file system
_LONGEST_SLUG = 70  # characters
_MOST_NOTES_IN_NOTEBOOK = 10
# A run writes and uploads these files and folders. Anything else in its folder is the user's.
CONTENTS = (
    *("run.json", "config.yaml", "summary.json", "predictions.csv", "subjects.csv"),
    *("folds", "figures", "trials.csv", "best.yaml"),
    *("history.png", "history.pdf", "importance.png", "importance.pdf"),
)


class Picture(NamedTuple):
    """A PNG file that a notebook shows as an image.

    Attributes:
        path: The file.
    """

    path: Path

    def _repr_png_(self) -> bytes:
        return self.path.read_bytes()


@dataclass(frozen=True)
class HeldOut:
    """One trained decoder with the trials that it was tested on. `Run.held_out` returns this.

    Attributes:
        decoder: The fitted decoder.
        trials: All of the run's trials, after the preprocessing that the decoder applies to a whole
            recording before trials are cut (its `continuous` steps).
        rows: The indices in `trials` of the decoder's test trials, in the order of its predictions.
    """

    decoder: "Decoder"
    trials: Trials
    rows: np.ndarray


class Run:
    """The results of one training run, read from its folder, as `mi_lightning.run` returns them.

    A notebook shows it as a table of each subject's scores.

    Args:
        run_dir: The run's folder.

    Attributes:
        run_dir: The run's folder, as an absolute path.
        about: The contents of `run.json`: the run's name, folds, seeds and software versions, and
            its data's digest, classes, channels and sizes.

    Raises:
        UserError: If the folder contains no run, or a run from a newer release.

    Example:
        >>> import tempfile
        >>> import mi_lightning as mi
        >>> folder = tempfile.TemporaryDirectory()
        >>> outputs = [f"run_dir={folder.name}/run", f"tracking.uri={folder.name}"]
        >>> result = mi.run(["model=csp_lda", "data.n_subjects=2", "data.n_trials=12", *outputs])
        >>> list(result.scores.index)
        ['1', '2']
        >>> sorted(result.metrics["accuracy"])
        ['mean', 'std']
        >>> result.fits[0].decoder_path.name
        'decoder.pt'
        >>> folder.cleanup()
    """

    def __init__(self, run_dir: str | Path) -> None:
        self.run_dir = Path(run_dir).absolute()
        if not (self.run_dir / "run.json").is_file():
            raise UserError(
                f"{run_dir} is not a run folder: it has no run.json. Use a folder that "
                "`mi-lightning train` or `mi-lightning sweep` created, by default under runs/."
            )
        self.about = read_json(self.run_dir / "run.json", FORMAT_VERSION)

    def __repr__(self) -> str:
        return f"Run({str(self.run_dir)!r})"

    def _repr_html_(self) -> str:
        """Show each subject's scores, their mean and the run's notes in a notebook."""
        if not (self.run_dir / "summary.json").exists():
            return f"<p>{escape(self.name)} is unfinished.</p>"
        summary = self.summary
        title = with_caution_marks(self.name, caution_marks(summary))  # "eegnet [simulated]"
        body = ""
        if self.metrics:
            scores = self.scores
            scores.insert(1, "chance", chance_levels(self.predictions)["accuracy"])
            table = pd.concat([scores, scores.agg(["mean", "std"])])
            body = table.to_html(float_format="{:.3f}".format, na_rep="-")
        notes = "".join(
            f"<li>{escape(note)}</li>" for note in summary["notes"][:_MOST_NOTES_IN_NOTEBOOK]
        )
        return f"<p><b>{escape(title)}</b></p>{body}<ul>{notes}</ul>"

    @property
    def figures(self) -> dict[str, Picture]:
        """The run's figures by name, such as `confusion` or `roc`. A notebook shows each one.

        Example:
            >>> Run("runs/my-run").figures["confusion"]  # doctest: +SKIP
        """
        return {path.stem: Picture(path) for path in sorted(self.run_dir.glob("figures/*.png"))}

    @property
    def name(self) -> str:
        """The name that the user gave the run, or else one made from its settings."""
        return self.about["name"]

    @cached_property
    def config(self) -> Config:
        """The run's settings, from its `config.yaml`.

        If the run searched for the best settings, `fold_config` returns those that it chose.
        """
        return read_config(self.run_dir / "config.yaml")

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`: mean scores, chance levels, cost and notes.

        Raises:
            UserError: If the run is unfinished.
        """
        if not (self.run_dir / "summary.json").exists():
            raise UserError(f"{self.run_dir} is unfinished. Finish it with: {self.resume_command}")
        return read_json(self.run_dir / "summary.json")

    @property
    def metrics(self) -> dict[str, dict[str, float | None]]:
        """Each metric's `mean` and `std` across subjects.

        A value is None where it is undefined, such as the `std` of a single subject. The dict is
        empty for a run with `protocol=final`, which reserves no trials for testing.

        Example:
            >>> Run("runs/my-run").metrics["accuracy"]["mean"]  # doctest: +SKIP
        """
        return self.summary["metrics"]

    @property
    def predictions(self) -> pd.DataFrame:
        """A table with a row for each test trial of each fit.

        The columns are `subject`, `session`, `trial`, `fold`, `seed`, the true `label`, the
        `predicted` class, and a probability `p_CLASS` for each class.

        Raises:
            UserError: If the run is unfinished or tested nothing, or the file is damaged.

        Example:
            >>> table = Run("runs/my-run").predictions  # doctest: +SKIP
            >>> mistakes = table[table["label"] != table["predicted"]]  # doctest: +SKIP
        """
        if not self.summary["metrics"]:
            raise UserError(
                f"{self.run_dir} has protocol=final, which reserves no trials for testing, so it "
                "has no test scores. To get scores, train with another protocol, such as "
                "protocol=within_session."
            )
        return self._read_table("predictions.csv", self.summary.get("n_predictions"))

    @property
    def scores(self) -> pd.DataFrame:
        """A table with a row for each subject and a column for each metric.

        For each seed, the predictions from all of a subject's folds are scored together. The scores
        are then averaged over the seeds. Accuracy is from 0 to 1.

        Example:
            >>> Run("runs/my-run").scores.loc["1", "accuracy"]  # doctest: +SKIP
        """
        return self._read_table("subjects.csv", self.summary.get("n_subjects")).set_index("subject")

    def _read_table(self, name: str, n_rows: int | None) -> pd.DataFrame:
        """Read one of the run's CSV files. If it is damaged, the error says how to remake it."""
        try:
            return read_csv(self.run_dir / name, n_rows)
        except UserError as error:
            has_test_scores = bool(self.metrics)
            if not has_test_scores:  # Such a run never writes these files, so resuming cannot help.
                raise
            raise UserError(
                f"{error} To make this file again, run: {self.resume_command}"
            ) from None

    @property
    def fits(self) -> list[FitFolder]:
        """The folder of each fold and seed, whether or not that fit has started.

        Example:
            >>> decoder_file = Run("runs/my-run").fits[0].decoder_path  # doctest: +SKIP
        """
        return [
            FitFolder(fold, seed, self.fold_dir(fold) / f"seed-{seed}")
            for fold in self.about["folds"]
            for seed in self.about["seeds"]
        ]

    @property
    def resume_command(self) -> str:
        """The shell command that finishes this run."""
        return f"mi-lightning {self.about['command']} --resume {shell_path(self.run_dir)}"

    def fold_dir(self, fold: str) -> Path:
        """Return the folder that holds one fold's trained models and results, for all seeds."""
        return self.run_dir / "folds" / self._folder_names[fold]

    @cached_property
    def _folder_names(self) -> dict[str, str]:
        """Each fold's folder name.

        Names that differ only in letter case get a hash added, because some file systems treat
        them as the same name.
        """
        names = {fold: file_name(fold) for fold in self.about["folds"]}
        n_alike = Counter(name.lower() for name in names.values())
        # Older releases never added the hash. So a folder that exists without one keeps its name.
        existing = {path.name for path in self.run_dir.glob("folds/*")}
        for fold, name in names.items():
            has_case_clash = n_alike[name.lower()] > 1
            if has_case_clash and name not in existing:
                names[fold] = _name_with_digest(fold)
        return names

    def add_notes(self, notes: Iterable[str]) -> list[str]:
        """Save the notes that the run does not have yet in `run.json`, and return those notes."""
        new = [note for note in dict.fromkeys(notes) if note not in self.about["notes"]]
        self.about["notes"] += new
        self.save()
        return new

    def save(self) -> None:
        """Write `self.about`, the dict that describes the run, to `run.json`."""
        write_json(self.about, self.run_dir / "run.json")

    def reopen_damaged_fits(self) -> None:
        """Mark each fit that has a damaged file as unfinished, so that `--resume` repeats it.

        A fit is one training of a model. It counts as finished while its result file exists.
        """
        for fit in self.fits:
            damaged = fit.damaged_file() if fit.is_done else None
            if damaged:
                log.warning(
                    f"{shell_path(damaged)} is missing or damaged, so this file is made again now. "
                    "You do not need to do anything."
                )
                fit.result_path.unlink()
                if damaged == fit.decoder_path:
                    damaged.unlink()

    @property
    def pretraining_and_search_dir(self) -> Path:
        """The folder for the models that are trained on the way, but are not the run's results.

        These come from pre-training, or from a search for the best settings.
        """
        return self.run_dir / "fits"

    def held_out(
        self, fit: FitFolder, data_path: str | None = None, trust_code: bool = False
    ) -> HeldOut:
        """Load the decoder of one fold and seed, together with the trials that it was tested on.

        Args:
            fit: The folder of that fold and seed, from the list `self.fits`.
            data_path: Where the data is, if it has moved since the run.
            trust_code: Allows importing the user's Python classes that the decoder uses.

        Raises:
            UserError: If the run tested nothing, or its data has changed.
        """
        from mi_lightning.decoding.decoder import Decoder  # This is slow to import.

        if not fit.result()["trials"]["test"]:
            raise UserError(
                f"{self.name} has protocol=final, so it has no test trials. Use a run with another "
                "protocol, such as protocol=within_session."
            )
        decoder = Decoder.load(fit.decoder_path, trust_code=trust_code)
        # A search for the best settings may have chosen another time window for this fold.
        data = self.fold_config(fit.fold, data_path).data
        steps_before_cutting = decoder.continuous  # preprocessing, such as filters
        trials = self.load_trials(data, steps_before_cutting)
        tested = fit.predictions()[TRIAL_COLUMNS]
        rows = tested.merge(trials.table.reset_index(), on=TRIAL_COLUMNS)["index"]
        return HeldOut(decoder, trials, rows.to_numpy())

    def load_trials(self, data: Data, steps: Sequence[StepSettings] = ()) -> Trials:
        """Load the run's recordings again, and cut them into trials.

        Args:
            data: The data settings. They may have another time window than the run's.
            steps: The preprocessing steps to apply to the continuous signal.

        Raises:
            UserError: If the recordings are not those that the run was trained on.
        """
        refusal = (
            "The data is not what this run was trained on. Give the location of the original data "
            "with data.path=PATH."
        )
        return load_unchanged(data, steps, self.about["data"]["digest"], refusal)

    def fold_config_path(self, fold: str) -> Path:
        """Return the file with the settings that a fold was tested with.

        If the run searched for the best settings separately in each fold, that is the `config.yaml`
        in the fold's folder. After one search for all folds, it is `best.yaml`. Without a search,
        it is the run's `config.yaml`.
        """
        for path in (self.fold_dir(fold) / "config.yaml", self.run_dir / "best.yaml"):
            if path.exists():
                return path
        return self.run_dir / "config.yaml"

    def fold_config(self, fold: str, data_path: str | None = None) -> Config:
        """Return the settings that a fold was tested with.

        `data_path` is the location of the data, if the data has moved since the run.
        """
        file = self.fold_config_path(fold)
        config = self.config if file == self.run_dir / "config.yaml" else read_config(file)
        return self.with_data_at(config, data_path)

    def with_data_at(self, config: Config, data_path: str | None) -> Config:
        """Return `config` with another `data.path`.

        Args:
            config: The run's config, or the config that its search for the best settings chose.
            data_path: Where the data is. None means where the run last found it.

        Raises:
            UserError: If a path is given for simulated data.
        """
        if not hasattr(config.data, "path"):
            if data_path:
                raise UserError(
                    "This run's data is simulated and has no path. Remove data.path from the "
                    "command."
                )
            return config
        path = data_path or getattr(self.config.data, "path", None)
        data = validate(type(config.data), config.data.model_dump() | {"path": path}, "data")
        return config.model_copy(update={"data": data})


def find_run_of_decoder(path: Path) -> tuple[Run, FitFolder]:
    """Find the training run that saved the decoder file at `path`.

    Returns:
        The training run, and its subfolder for the fold and seed that gave this decoder.

    Raises:
        UserError: If the file is not in such a subfolder of a training run.
    """
    path = path.resolve()
    for folder in path.parents[:4]:  # A decoder lies in RUN/folds/FOLD/seed-N/.
        if (folder / "run.json").is_file():
            run = Run(folder)
            for fit in run.fits:
                if fit.decoder_path == path:
                    return run, fit
    raise UserError(
        "The decoder is not in a run folder, so the training run that made it cannot be found. "
        "Use the decoder's original file, RUN_DIR/folds/FOLD/seed-N/decoder.pt."
    )


def caution_marks(summary: dict[str, Any]) -> list[str]:
    """Return the words of caution to show beside a run's score, from the run's `summary.json`.

    - "simulated": The data is not real EEG.
    - "transductive": The model used the signal of all test trials, which is impossible live.
    - "adaptive": The model used the signal of earlier test trials.
    - "optimistic": A search for the best settings saw some of the test trials.
    """
    marks = [mark for mark in ("simulated", "transductive", "adaptive") if summary.get(mark)]
    # Summary files record this only as a word in their description of the search.
    if "optimistic" in summary["selection"]["settings"]:
        marks.append("optimistic")
    return marks


def with_caution_marks(text: str, marks: list[str]) -> str:
    """Return the text followed by each mark in brackets, as in `eegnet [simulated]`."""
    return text + "".join(f" [{mark}]" for mark in marks)


def file_name(name: str) -> str:
    """Convert `name` to a folder name that every file system accepts.

    Different names are always converted to different folder names.
    """
    quoted = quote(name, safe="+")  # This can be long: a Cyrillic letter takes six characters.
    return quoted if len(quoted) <= LONGEST_NAME else _name_with_digest(name)


def _name_with_digest(name: str) -> str:
    """Return the readable start of a name, followed by a hash that makes it unique."""
    start = re.sub(r"[^A-Za-z0-9.+-]+", "_", name)[:60]
    return f"{start}~{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def slug(name: str, most_bytes: int = LONGEST_NAME) -> str:
    """Return a short, readable folder name. Two different names may give the same result.

    If the result must be unique, use `file_name`.

    Args:
        name: Any text.
        most_bytes: The maximum length of the result, in bytes of UTF-8.
    """
    plain = re.sub(r"[^\w.=-]+", "_", name)[:_LONGEST_SLUG]
    return plain.encode()[:most_bytes].decode(errors="ignore").strip("_.")


def shell_path(path: Path) -> str:
    """Return a path as text that is safe to paste into a shell, and relative where possible."""
    if path.is_relative_to(Path.cwd()):
        path = path.relative_to(Path.cwd())
    text = str(path)
    if text.startswith(("=", "-")):  # zsh would expand =name, and -name looks like an option.
        text = f"./{text}"
    if sys.platform == "win32":
        # cmd.exe understands only double quotes, and a Windows file name cannot contain them.
        return text if re.fullmatch(r"[\w.:\\/-]+", text) else f'"{text}"'
    return shlex.quote(text)


def read_config(path: Path) -> Config:
    """Read a stored config, without importing any class whose import path it contains.

    The file may come from an untrusted person, and importing would run code.
    """
    return assemble([read_settings_source(path)])


def write_config(config: Config, path: Path) -> None:
    """Write a config to `path` as YAML."""
    write_atomically(path, as_yaml(config))


def check_folder_is_free(path: Path) -> None:
    """Raise a UserError if a new run in the folder `path` would overwrite anything."""
    if (path / "run.json").exists() or (path / "grid.json").exists():
        raise UserError(
            f"{path} already holds a run. Choose another run_dir, or continue the existing run "
            "with --resume."
        )
    if path.exists() and not path.is_dir():
        raise UserError(f"run_dir must be a folder, but {path} is a file. Choose another run_dir.")
    for name in CONTENTS:
        if (path / name).exists():
            raise UserError(f"The run would overwrite {path / name}. Choose another run_dir.")


def new_folder(run_dir: str | None, name: str) -> Path:
    """Create the folder for a run or a report, and return its path.

    Args:
        run_dir: The folder that the user chose, which may already exist. If it is None, a new
            folder is made under runs/.
        name: The end of a new folder's name, after the date and time.
    """
    stem = Path("runs", f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{slug(name, 200)}").absolute()
    path = Path(run_dir) if run_dir else stem
    number = 1
    while True:
        try:
            path.mkdir(parents=True, exist_ok=bool(run_dir))
            return path
        except OSError as error:
            if run_dir or not path.is_dir():
                raise UserError(
                    f"Cannot create the run folder {path}: {error.strerror}. Set run_dir to a "
                    "folder that you can write to."
                ) from None
        # Another run with the same name started in the same second.
        number += 1
        path = Path(f"{stem}_{number}")


@contextmanager
def lock_folder(path: Path) -> Iterator[None]:
    """Lock a run folder for a `with` block. The lock ends even if this process is killed.

    Raises:
        UserError: If another process has locked the folder.
    """
    try:
        lock = FileLock(path / ".lock").acquire(timeout=0)
    except Timeout:
        raise UserError(
            f"Another process is working in {path}. Wait until that process has ended, and try "
            "again."
        ) from None
    with lock:
        yield
