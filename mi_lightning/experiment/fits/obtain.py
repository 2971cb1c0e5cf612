"""Puts a trained decoder into a training run's folder, by copying it from a cache or training it.

A fit is one training of one model, and the store is the cache of finished fits.

Training happens in the run's folder, so a stopped fit can resume without the store. The fit's
`fit.json` records the key under which training began. Once the fit is finished, it also records the
cost.
"""

import json
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from filelock import FileLock

from mi_lightning.atomic import write_atomically
from mi_lightning.data.trials import Trials
from mi_lightning.decoding import storage
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.experiment.fits import store
from mi_lightning.experiment.fits.fit import Fit
from mi_lightning.experiment.fits.key import fit_folder_name, store_key
from mi_lightning.experiment.launchers.devices import device_name, kind_of_device
from mi_lightning.runs.fit_folder import (
    CHECKPOINT,
    DECODER,
    HISTORY,
    RECORD,
    History,
    OnEpoch,
    read_history,
    seconds_in_epochs,
)
from mi_lightning.runs.reuse import FitRecord
from mi_lightning.runs.tables import read_json, write_json
from mi_lightning.training import ranks
from mi_lightning.training.fold import fit_decoder
from mi_lightning.training.prepared import describe_decoder


def obtain_fit(
    fit: Fit, trials: Trials, folder: Path, workspace: Path, on_epoch: OnEpoch | None = None
) -> FitRecord:
    """Reuse or train a fit, and leave its files in `folder`.

    A fit is one training of one model, on one fold and with one seed. In distributed (DDP)
    training, every process must call this function.

    Args:
        fit: The fit to obtain.
        trials: The run's trials.
        folder: Where the fit's files go. Training continues from any progress that is there.
        workspace: The folder in which the fit's pre-trainings get their own folders.
        on_epoch: Called with the history row of each epoch that is trained by this call.

    Returns:
        The fit's record: a dict with its key in the cache of finished fits, its training time, its
        device, and whether it was reused.
    """
    key = key_in_this_process(fit, trials)
    record = ranks.call_on_rank_zero(reuse_fit, fit, trials, folder, key)
    if record:
        return record
    starting_decoders: list[Decoder | None] = []
    pretraining_costs = {}
    for pretraining in fit.pretrainings(trials):
        if pretraining is None:
            starting_decoders.append(None)
            continue
        name, record = obtain_pretraining(pretraining, trials, workspace)
        starting_decoders.append(Decoder.load(workspace / name / DECODER, trust_code=True))
        pretraining_costs[name] = {field: record[field] for field in ("seconds", "reused")}
        if record["key"] != key_in_this_process(pretraining, trials):
            key = None  # The starting weights are not the ones that this fit's key describes.
    with _lock_for_training(key if fit.config.reuse else None):
        # Another command may have trained the fit while this one waited for the lock.
        record = ranks.call_on_rank_zero(reuse_fit, fit, trials, folder, key)
        if record:
            return record
        return _train(fit, trials, folder, key, starting_decoders, pretraining_costs, on_epoch)


def obtain_pretraining(fit: Fit, trials: Trials, workspace: Path) -> tuple[str, FitRecord]:
    """Get the pre-trained network that other fits start from, by reusing or training it.

    A lock prevents two worker processes from training the same network at once.

    Args:
        fit: The fit that pre-trains the network.
        trials: The run's trials.
        workspace: The folder in which the pre-training gets its own folder.

    Returns:
        The name of that folder, and the pre-training's record.
    """
    name = ranks.broadcast_from_rank_zero(fit_folder_name(fit, trials))
    workspace.mkdir(parents=True, exist_ok=True)
    with FileLock(workspace / f".{name}.lock") if ranks.rank() == 0 else nullcontext():
        return name, obtain_fit(fit, trials, workspace / name, workspace)


def key_in_this_process(fit: Fit, trials: Trials) -> str | None:
    """Return the fit's key, the hash that identifies it in the cache of finished fits.

    The key depends on the code and the device that this process uses. The result is None if the fit
    must not be reused.
    """
    config = fit.config
    device = kind_of_device(config.trainer.accelerator) if config.has_network else "cpu"
    return store_key(fit, trials, device)


def reuse_fit(fit: Fit, trials: Trials, folder: Path, key: str | None) -> FitRecord | None:
    """Get a fit without training, either from `folder` or from the cache of finished fits.

    Args:
        fit: The fit to reuse.
        trials: The run's trials.
        folder: Where the fit's files go.
        key: The hash that identifies the fit in that cache, or None if the fit must not be reused.

    Returns:
        The fit's record, or None if the fit must be trained.
    """
    record = finished_record(folder)
    if record:
        return record
    if not (key and fit.config.reuse and can_reuse(folder, key)):
        return None
    files = store.read(key)
    if files is None:
        return None
    record = _as_reused(json.loads(files.pop(RECORD)))
    for name, content in files.items():
        write_atomically(folder / name, content)
    # The cached decoder was made by another run. Replace that run's names, its data path and its
    # settings for prediction, such as `adapt`, with those of this run.
    state = storage.load_arrays("decoder", folder / DECODER)
    fields = describe_decoder(
        fit.config, fit.source_trials(trials), fit.fold, state["about"]["notes"]
    )
    if fields["adapt"]:
        fields["adapt"] = fields["adapt"].model_dump()
    storage.save_arrays("decoder", state | fields, folder / DECODER)
    write_json(record, folder / RECORD)
    return record


def can_reuse(folder: Path, key: str | None) -> bool:
    """Return whether the fit with this `key` can be copied from the cache of fits to `folder`.

    The key is a hash of the fit's data, settings, code and device. The fit cannot be copied if
    `folder` has a checkpoint of a training that began with a different key. Even if the result is
    true, the cached entry may prove to be damaged when it is read.
    """
    return bool(key and store.has(key) and _progress_matches_key(folder, key))


def finished_record(folder: Path) -> FitRecord | None:
    """Return the record of the fit in `folder`, or None if that fit is not finished."""
    if not ((folder / RECORD).exists() and (folder / DECODER).exists()):
        return None
    record = read_json(folder / RECORD)
    return record if "seconds" in record else None


def store_pruned_history(folder: Path) -> FitRecord:
    """Cache the metrics of each epoch of a pruned fit.

    A search for the best settings prunes a fit, which means stops it early, if its scores are poor.
    A later search can read the cached metrics, and so reject the same fit without training.

    Args:
        folder: The folder of the pruned fit.

    Returns:
        The fit's record.
    """
    record = read_json(folder / RECORD) | {"reused": False}
    if record["key"]:
        files = {RECORD: json.dumps(record).encode(), HISTORY: (folder / HISTORY).read_bytes()}
        store.write(f"{record['key']}-pruned", files)
        # With reuse=false, the cache may hold an older, finished version of this fit. Remove it.
        store.remove(str(record["key"]))
    return record


def read_pruned_history(fit: Fit, trials: Trials) -> tuple[FitRecord, History] | None:
    """Return the cached record and epochs of a fit that was stopped early, or else None.

    `store_pruned_history` caches them when a search for the best settings stops a poor fit.
    """
    key = key_in_this_process(fit, trials) if fit.config.reuse else None
    files = store.read(f"{key}-pruned") if key else None
    if files is None:
        return None
    return _as_reused(json.loads(files[RECORD])), read_history(files[HISTORY].decode())


def _as_reused(record: FitRecord) -> FitRecord:
    """Return a copy of a record in which the fit and its pre-trainings are marked as reused."""
    pretrainings = {name: cost | {"reused": True} for name, cost in record["pretrainings"].items()}
    return record | {"reused": True, "pretrainings": pretrainings}


def _lock_for_training(key: str | None) -> AbstractContextManager[None]:
    """Return a lock that stops another command from training the same fit at the same time.

    `key` identifies the fit in the cache of finished fits. The lock does nothing if `key` is None
    or the cache is off. In distributed training, only the first process (rank 0) takes the lock.
    """
    if key and store.max_bytes() and ranks.rank() == 0:
        return store.training_lock(key)
    return nullcontext()


def _progress_matches_key(folder: Path, key: str | None) -> bool:
    """Return whether `folder` has no checkpoint, or its training began with the same `key`.

    A fit's key is a hash of its data, settings, code and device. The key changes if the fit is
    resumed with more epochs, on another device or by a newer release.
    """
    if not any(folder.rglob(CHECKPOINT)):
        return True
    return (folder / RECORD).exists() and read_json(folder / RECORD)["key"] == key


def _train(
    fit: Fit,
    trials: Trials,
    folder: Path,
    key: str | None,
    starting_decoders: list[Decoder | None],
    pretraining_costs: dict[str, FitRecord],
    on_epoch: OnEpoch | None,
) -> FitRecord:
    """Train the fit in `folder`, save its decoder and record, and add it to the cache of fits.

    `key` is the hash that identifies the fit in the cache. The fit is not cached if it was resumed
    from a checkpoint that has a different key, because `key` would then not describe the result.
    """
    record: FitRecord = {"pretrainings": pretraining_costs}
    if ranks.rank() == 0:
        record["key"] = key if _progress_matches_key(folder, key) else None
        if fit.n_epochs:
            write_json(record, folder / RECORD)
    began, epoch_seconds = time.perf_counter(), []

    def record_epoch(row: dict[str, float]) -> None:
        """Remember the epoch's duration, and pass its row of the history to `on_epoch`."""
        epoch_seconds.append(row["seconds"])
        if on_epoch:
            on_epoch(row)

    trials = fit.source_trials(trials)
    decoder = fit_decoder(
        fit.config, trials, fit.fold, fit.seed, folder, starting_decoders, record_epoch
    )
    if ranks.rank() == 0:
        # The epochs' time is read from the history, which includes those from before a resume.
        overhead = time.perf_counter() - began - sum(epoch_seconds)
        seconds = overhead + seconds_in_epochs(folder)
        record |= {"seconds": seconds, "device": device_name(fit.config), "reused": False}
        decoder.save(folder / DECODER)
        if record["key"] and store.max_bytes():
            record |= _add_to_store(folder, record)
        write_json(record, folder / RECORD)
    return ranks.broadcast_from_rank_zero(record)


def _add_to_store(folder: Path, record: FitRecord) -> FitRecord:
    """Copy the files of the fit in `folder` into the cache of finished fits.

    Returns:
        The entries to add to the fit's record: `not_stored` with the reason if writing failed.
    """
    paths = [path for name in (DECODER, CHECKPOINT, HISTORY) for path in folder.rglob(name)]
    files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    failure = store.write(record["key"], files | {RECORD: json.dumps(record).encode()})
    store.remove(f"{record['key']}-pruned")
    return {"not_stored": failure} if failure else {}
