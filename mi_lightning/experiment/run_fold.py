"""Holds the tasks of a worker process for one fold: train or reuse a decoder, and then test it.

Training never receives the test trials. Testing loads the decoder from its file, so the scores
belong to the decoder that the user gets.
"""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mi_lightning.config.schema import Config
from mi_lightning.config.user_code import code_digests, edited_modules
from mi_lightning.data.load import load_unchanged
from mi_lightning.data.preprocessing.pipeline import held_out_notes
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.by_covariances import decode_by_covariances
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.errors import ChangedError, format_list
from mi_lightning.experiment.fits import store
from mi_lightning.experiment.fits.fit import FitSpec
from mi_lightning.experiment.fits.obtain import obtain_fit, obtain_pretraining, reuse_trained_model
from mi_lightning.runs.fit_folder import FitFolder
from mi_lightning.runs.folder import Run
from mi_lightning.runs.metrics import score
from mi_lightning.runs.reuse import FitRecord
from mi_lightning.runs.tables import write_csv, write_json
from mi_lightning.training import ranks
from mi_lightning.training.fold import using_threads


@dataclass(frozen=True)
class RunContext:
    """What a worker process needs to know about the training run that it works for.

    Attributes:
        data_digest: The digest of the run's recordings.
        code_digests: The digest of each of the user's modules, by its name.
        workspace: The run's folder for pre-trainings and for the fits of search trials.
        trials: The task's trials, if it runs in the process that has already loaded them.
    """

    data_digest: str
    code_digests: dict[str, str]
    workspace: Path
    trials: Trials | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Omit the trials from the pickle, because a worker reads them from the disk cache."""
        return vars(self) | {"trials": None}

    @classmethod
    def from_run(cls, run: Run, trials: Trials | None = None) -> "RunContext":
        """Collect what a worker process needs to know about `run`.

        Pass `trials` if they are already loaded.
        """
        return cls(
            data_digest=run.about["data"]["digest"],
            code_digests=run.about.get("code", {}),
            workspace=run.pretraining_and_search_dir,
            trials=trials,
        )

    def load_trials(self, config: Config) -> Trials:
        """Return the run's trials. They are loaded with `config`, unless they are in memory.

        Raises:
            ChangedError: If the data or the user's code has changed since the run began.
        """
        edited = edited_modules(self.code_digests, code_digests(config.all_classes).sources)
        if edited:
            raise ChangedError(
                f"The module {format_list(edited)} was edited while the run was in progress, so "
                "the scores would mix the old and the new code. Undo the edit and resume the run, "
                "or start a new run."
            )
        if self.trials:
            return self.trials
        message = (
            "The data changed while the run was in progress. Restore the data and resume the run, "
            "or start a new run."
        )
        return load_unchanged(
            config.data, config.preprocess.steps_before_cutting, self.data_digest, message
        )


def fit_and_test(
    context: RunContext, spec: FitSpec, test_rows: np.ndarray, folder: FitFolder
) -> None:
    """Train one fold's model, or copy it from the cache. Then test it and write its results.

    Args:
        context: The run that this task belongs to.
        spec: The settings, training trials and seed of the model.
        test_rows: The row numbers of the test trials. Training never receives them.
        folder: Where the decoder and the results are written.
    """
    # When Slurm restarts an interrupted job, the job calls this again for finished models.
    if ranks.broadcast_from_rank_zero(folder.is_done):
        return
    trials = context.load_trials(spec.config)
    with using_threads(spec.config.launcher.threads, spec.config.has_network):
        record = obtain_fit(spec, trials, folder.path, context.workspace)
        if ranks.rank() == 0:
            _test_and_save(spec, trials, test_rows, folder, record)


def reuse_and_test(
    spec: FitSpec, trials: Trials, test_rows: np.ndarray, folder: FitFolder, key: str
) -> None:
    """Copy a trained model from the cache and test it. Do nothing if it is not there.

    Args:
        spec: The settings, training trials and seed of the model.
        trials: The run's trials.
        test_rows: The row numbers of the test trials.
        folder: Where the decoder and the results are written.
        key: The hash that identifies the model in the cache.
    """
    record = reuse_trained_model(spec, trials, folder.path, key)
    if record:
        with using_threads(spec.config.launcher.threads, spec.config.has_network):
            _test_and_save(spec, trials, test_rows, folder, record)


def pretrain(context: RunContext, spec: FitSpec) -> None:
    """Pre-train one network, or reuse an earlier result, for the folds' models to start from.

    The result is saved in `context.workspace`, the run's folder for pre-trained networks.

    Args:
        context: The run that this task belongs to.
        spec: The settings, trials and seed of the pre-training.
    """
    trials = context.load_trials(spec.config)
    with using_threads(spec.config.launcher.threads, spec.config.has_network):
        obtain_pretraining(spec, trials, context.workspace)


def import_lightning() -> None:
    """Import Lightning in advance, so that a worker process can start training without delay."""
    import_module("mi_lightning.training.trainer")


def predict_rows(decoder: Decoder, trials: Trials, rows: np.ndarray) -> np.ndarray:
    """Predict trials as a user of the decoder would: each session separately, in time order.

    Args:
        decoder: The fitted decoder.
        trials: The run's trials.
        rows: The row numbers of the trials to predict.

    Returns:
        The class probabilities, of shape (len(rows), classes), in the order of `rows`.

    Raises:
        FloatingPointError: If a probability is not finite.
    """
    # This shortcut uses cached covariances. It gives None if the decoder needs the signal itself.
    probabilities = decode_by_covariances(decoder, trials, rows)
    if probabilities is None:
        sessions = trials.sessions(rows)
        probabilities = np.empty((len(rows), len(trials.classes)))
        for session in np.unique(sessions):
            positions = np.flatnonzero(sessions == session)
            in_time_order = positions[rows[positions].argsort()]
            probabilities[in_time_order] = decoder.decode_cut_trials(trials.x[rows[in_time_order]])
    if not np.isfinite(probabilities).all():
        raise FloatingPointError(
            "The decoder gives NaN as a probability because training diverged. Try a lower "
            "optim.lr."
        )
    return probabilities


def _test_and_save(
    spec: FitSpec, trials: Trials, test_rows: np.ndarray, folder: FitFolder, record: FitRecord
) -> None:
    """Test the decoder that is saved in `folder`, and write its predictions and result.json."""
    config = spec.config
    metrics: dict[str, float | None] = {}
    decoder = Decoder.load(folder.decoder_path, trust_code=True)
    if len(test_rows):
        predictions = _prediction_table(decoder, trials, test_rows, folder)
        write_csv(predictions, folder.predictions_path)
        for name, value in score(predictions).items():
            metrics[name] = None if np.isnan(value) else value
    notes = decoder.about["notes"]
    # Preprocessing steps may report problems in the test sessions, such as bad channels.
    notes += held_out_notes(config.preprocess.steps_after_cutting, decoder.steps, trials, test_rows)
    notes = [f"{folder.name}: {note}" for note in notes]
    if "not_stored" in record:
        notes.append(
            f"Trained models could not be kept for reuse in {store.folder()}: "
            f"{record['not_stored']}. This does not affect the run's results, but a later run "
            "with the same settings will have to train again."
        )
    sizes = {part: len(getattr(spec.fold, part)) for part in ("train", "val", "pretrain")}
    result = {
        "metrics": metrics,
        "input": {key: getattr(decoder, key) for key in ("channels", "sfreq", "tmin", "n_times")},
        # Facts about the training. "key" is the hash that identifies the model in the cache.
        **{key: record[key] for key in ("key", "seconds", "device", "reused", "pretrainings")},
        "parameters": decoder.model.n_parameters,
        "transductive": config.transductive,  # whether unlabelled test trials were used in advance
        "adaptive": config.adaptive,  # whether a prediction uses the earlier test trials
        "trials": sizes | {"test": len(test_rows)},
        "notes": notes,
    }
    write_json(result, folder.result_path)


def _prediction_table(
    decoder: Decoder, trials: Trials, test_rows: np.ndarray, folder: FitFolder
) -> pd.DataFrame:
    """Return one row for each test trial, with its label, prediction and class probabilities."""
    probabilities, rows = predict_rows(decoder, trials, test_rows), trials.table.iloc[test_rows]
    columns = {name: rows[name].to_numpy() for name in ("subject", "session", "trial")}
    columns |= {"fold": folder.fold, "seed": folder.seed, "label": rows["label"].to_numpy()}
    columns["predicted"] = np.array(decoder.classes)[probabilities.argmax(1)]
    for name, column in zip(decoder.classes, probabilities.T, strict=True):
        columns[f"p_{name}"] = column
    return pd.DataFrame(columns)
