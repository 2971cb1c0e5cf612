"""What a worker does for one fold: fit blind, save the decoder, and only then test it."""

import time
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from mi_lightning.config.schema import Config
from mi_lightning.data.load import load
from mi_lightning.data.preprocessing.pipeline import held_out_notes
from mi_lightning.data.protocols.folds import Fold
from mi_lightning.data.trials import Trials
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.errors import DataChangedError
from mi_lightning.experiment.launchers.devices import device_name
from mi_lightning.runs.fold_folder import Fit, pretraining_key, seconds_in_epochs
from mi_lightning.runs.metrics import score
from mi_lightning.runs.tables import write_csv, write_json
from mi_lightning.training import ranks
from mi_lightning.training.fold import fit_decoder, pretrain, using_threads


def fit_and_test(config: Config, digest: str, fold: Fold, fit: Fit, pretrained: Path) -> None:
    if ranks.from_first(fit.is_done):  # a requeued job starts its tasks again
        return
    trials = reload(config, digest)
    with using_threads(config.launcher.threads):
        clock = _Clock()
        decoder = fit_decoder(
            config, trials, fold.blind(), fit.seed, fit.path, pretrained, clock.on_epoch
        )
        seconds = clock.total(fit.path)
        if ranks.rank() > 0:
            return
        decoder.save(fit.decoder_path)
        metrics = {}
        if len(fold.test):
            predictions = _predict(
                Decoder.load(fit.decoder_path, trust_code=True), trials, fold, fit
            )
            write_csv(predictions, fit.predictions_path)
            metrics = {k: None if np.isnan(v) else v for k, v in score(predictions).items()}
    notes = decoder.about["notes"] + held_out_notes(
        config.preprocess.per_fold, decoder.steps, trials, fold.test
    )
    result = {
        "metrics": metrics,
        "input": {key: getattr(decoder, key) for key in ("channels", "sfreq", "tmin", "n_times")},
        "seconds": seconds,
        "parameters": decoder.model.n_parameters,
        "device": device_name(config),
        "transductive": config.transductive,
        "adaptive": bool(config.adapt),
        "trials": {part: len(getattr(fold, part)) for part in ("train", "val", "test", "pretrain")},
        "notes": [f"{fit.name}: {note}" for note in notes],
    }
    write_json(result, fit.result_path)


def pretrain_member(
    config: Config, digest: str, fold: Fold, seed: int, member: int, root: Path
) -> None:
    folder = root / pretraining_key(fold.pretrain.tolist(), seed, member)
    if ranks.from_first((folder / "pretrained.pt").exists()):
        return
    trials, clock = reload(config, digest), _Clock()
    with using_threads(config.launcher.threads):
        pretrain(config, trials, fold, seed, member, root, clock.on_epoch)
    if ranks.rank() == 0:
        write_json({"seconds": clock.total(folder)}, folder / "result.json")


def import_lightning() -> None:
    import_module("mi_lightning.training.trainer")


class _Clock:
    """Times a fit that may have been resumed: all its epochs, and whatever else this call does."""

    def __init__(self) -> None:
        self.started = time.perf_counter()

    def on_epoch(self, row: dict[str, float]) -> None:
        self.started += row["seconds"]

    def total(self, folder: Path) -> float:
        return time.perf_counter() - self.started + seconds_in_epochs(folder)


def reload(config: Config, digest: str) -> Trials:
    """From the cache, memory-mapped."""
    trials = load(config.data, config.preprocess.continuous)
    if trials.digest != digest:
        raise DataChangedError
    return trials


def decode_rows(decoder: Decoder, trials: Trials, rows: np.ndarray) -> np.ndarray:
    """A session at a time, as a user of the decoder would."""
    sessions, probabilities = trials.sessions(rows), np.empty((len(rows), len(trials.classes)))
    for session in np.unique(sessions):
        in_time = np.flatnonzero(sessions == session)[rows[sessions == session].argsort()]
        probabilities[in_time] = decoder.decode_cut(trials.x[rows[in_time]])
    if not np.isfinite(probabilities).all():
        raise FloatingPointError("The decoder gives NaN: training diverged. Lower optim.lr.")
    return probabilities


def _predict(decoder: Decoder, trials: Trials, fold: Fold, fit: Fit) -> pd.DataFrame:
    probabilities, rows = decode_rows(decoder, trials, fold.test), trials.table.iloc[fold.test]
    return rows[["subject", "session", "trial"]].assign(
        fold=fit.fold,
        seed=fit.seed,
        label=rows["label"],
        predicted=np.array(decoder.classes)[probabilities.argmax(1)],
        **{
            f"p_{name}": column
            for name, column in zip(decoder.classes, probabilities.T, strict=True)
        },
    )
