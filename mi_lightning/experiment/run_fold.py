"""What is done for one fold: obtain its fit blind, and only then test the saved decoder."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.config.schema import Config
from mi_lightning.config.user_code import code_of, edited_modules
from mi_lightning.data.load import load_unchanged
from mi_lightning.data.preprocessing.pipeline import held_out_notes
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.by_covariances import decode_by_covariances
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.errors import ChangedError, listing
from mi_lightning.experiment.fits import store
from mi_lightning.experiment.fits.fit import Fit
from mi_lightning.experiment.fits.obtain import obtain, obtain_shared, reuse
from mi_lightning.runs.fold_folder import FitFolder
from mi_lightning.runs.folder import Run
from mi_lightning.runs.metrics import score
from mi_lightning.runs.reuse import FitRecord
from mi_lightning.runs.tables import write_csv, write_json
from mi_lightning.training import ranks
from mi_lightning.training.fold import using_threads


@dataclass(frozen=True)
class RunContext:
    """What a worker must know of the run that a task belongs to."""

    data: str  # the digest of its recordings
    code: dict[str, str]  # the digests of the user's modules
    workspace: Path
    trials: Trials | None = None  # the task's own, if it runs in the process that has them open

    def __getstate__(self) -> dict[str, Any]:
        """A worker maps the trials from the cache. Pickling would copy them."""
        return vars(self) | {"trials": None}

    @classmethod
    def of(cls, run: Run, trials: Trials | None = None) -> "RunContext":
        return cls(run.about["data"]["digest"], run.about.get("code", {}), run.workspace, trials)

    def load(self, config: Config) -> Trials:
        """The trials, from the cache. The data and the user's code must be as they were."""
        if edited := edited_modules(self.code, code_of(config.all_classes).sources):
            raise ChangedError(
                f"The module {listing(edited)} was edited while the run was under way. Undo the "
                "edit and resume the run, or start a new one."
            )
        if self.trials:
            return self.trials
        refusal = "The data changed while the run was under way."
        return load_unchanged(config.data, config.preprocess.continuous, self.data, refusal)


def fit_and_test(context: RunContext, fit: Fit, test: np.ndarray, folder: FitFolder) -> None:
    """A task. `test` holds the rows of the test trials, which the fit is never given."""
    if ranks.from_first(folder.is_done):  # a requeued job starts its tasks again
        return
    trials = context.load(fit.config)
    with using_threads(fit.config.launcher.threads, fit.config.has_network):
        record = obtain(fit, trials, folder.path, context.workspace)
        if ranks.rank() == 0:
            _test(fit, trials, test, folder, record)


def reuse_and_test(fit: Fit, trials: Trials, test: np.ndarray, folder: FitFolder, key: str) -> None:
    """As `fit_and_test`, but it does nothing if the fit would have to be trained."""
    if record := reuse(fit, trials, folder.path, key):
        with using_threads(fit.config.launcher.threads, fit.config.has_network):
            _test(fit, trials, test, folder, record)


def pretrain(context: RunContext, fit: Fit) -> None:
    """A task, which leaves a pre-training in the run's workspace."""
    trials = context.load(fit.config)
    with using_threads(fit.config.launcher.threads, fit.config.has_network):
        obtain_shared(fit, trials, context.workspace)


def import_lightning() -> None:
    import_module("mi_lightning.training.trainer")


def decode_rows(decoder: Decoder, trials: Trials, rows: np.ndarray) -> np.ndarray:
    """A session at a time, as a user of the decoder would."""
    probabilities = decode_by_covariances(decoder, trials, rows)
    if probabilities is None:
        sessions, probabilities = trials.sessions(rows), np.empty((len(rows), len(trials.classes)))
        for session in np.unique(sessions):
            in_time = np.flatnonzero(sessions == session)[rows[sessions == session].argsort()]
            probabilities[in_time] = decoder.decode_cut(trials.x[rows[in_time]])
    if not np.isfinite(probabilities).all():
        raise FloatingPointError("The decoder gives NaN: training diverged. Lower optim.lr.")
    return probabilities


def _test(fit: Fit, trials: Trials, test: np.ndarray, folder: FitFolder, record: FitRecord) -> None:
    config, metrics = fit.config, {}
    decoder = Decoder.load(folder.decoder_path, trust_code=True)
    if len(test):
        predictions = _predict(decoder, trials, test, folder)
        write_csv(predictions, folder.predictions_path)
        metrics = {k: None if np.isnan(v) else v for k, v in score(predictions).items()}
    notes = decoder.about["notes"]
    notes += held_out_notes(config.preprocess.per_fold, decoder.steps, trials, test)
    notes = [f"{folder.name}: {note}" for note in notes]
    if "not_stored" in record:
        notes.append(
            f"Fits could not be kept for reuse in {store.folder()}: {record['not_stored']}. "
            "The run is complete without them."
        )
    sizes = {part: len(getattr(fit.fold, part)) for part in ("train", "val", "pretrain")}
    result = {
        "metrics": metrics,
        "input": {key: getattr(decoder, key) for key in ("channels", "sfreq", "tmin", "n_times")},
        **{key: record[key] for key in ("key", "seconds", "device", "reused", "pretrainings")},
        "parameters": decoder.model.n_parameters,
        "transductive": config.transductive,
        "adaptive": config.adaptive,
        "trials": sizes | {"test": len(test)},
        "notes": notes,
    }
    write_json(result, folder.result_path)


def _predict(decoder: Decoder, trials: Trials, test: np.ndarray, folder: FitFolder) -> pd.DataFrame:
    probabilities, rows = decode_rows(decoder, trials, test), trials.table.iloc[test]
    columns = {name: rows[name].to_numpy() for name in ("subject", "session", "trial")}
    columns |= {"fold": folder.fold, "seed": folder.seed, "label": rows["label"].to_numpy()}
    columns["predicted"] = np.array(decoder.classes)[probabilities.argmax(1)]
    for name, column in zip(decoder.classes, probabilities.T, strict=True):
        columns[f"p_{name}"] = column
    return pd.DataFrame(columns)
