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
from mi_lightning.experiment.fits.fit import FitSpec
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
    spec: FitSpec, trials: Trials, folder: Path, workspace: Path, on_epoch: OnEpoch | None = None
) -> FitRecord:
    """Put a trained model into `folder`: copy it from the cache, or else train it.

    Any pre-trainings that the model starts from are done first. In distributed (DDP) training,
    every process must call this function.

    Args:
        spec: The settings, fold and seed to train with.
        trials: The run's trials.
        folder: Where the model's files go. Training continues from any progress that is there.
        workspace: The folder in which each pre-training gets its own subfolder.
        on_epoch: Called with the history row of each epoch that is trained by this call.

    Returns:
        The training's record: a dict with its cache key, its duration, its device, and whether the
        model was reused.
    """
    key = key_for_local_device(spec, trials)  # This identifies the model in the cache.
    record = ranks.call_on_rank_zero(reuse_trained_model, spec, trials, folder, key)
    if record:
        return record
    starting_decoders: list[Decoder | None] = []
    pretraining_costs = {}
    for pretraining in spec.pretrainings(trials):  # There is one entry for each ensemble member.
        if pretraining is None:
            starting_decoders.append(None)
            continue
        name, pretraining_record = obtain_pretraining(pretraining, trials, workspace)
        starting_decoders.append(Decoder.load(workspace / name / DECODER, trust_code=True))
        pretraining_costs[name] = {
            field: pretraining_record[field] for field in ("seconds", "reused")
        }
        expected_pretraining_key = key_for_local_device(pretraining, trials)
        if pretraining_record["key"] != expected_pretraining_key:
            # Before a resume, the pre-training ran on another device or with older code. The final
            # model will differ from the one that `key` stands for, so it must not use the cache.
            key = None
    with _lock_for_training(key if spec.config.reuse else None):
        # Another command may have trained the model while this one waited for the lock.
        record = ranks.call_on_rank_zero(reuse_trained_model, spec, trials, folder, key)
        if record:
            return record
        return _train(spec, trials, folder, key, starting_decoders, pretraining_costs, on_epoch)


def obtain_pretraining(spec: FitSpec, trials: Trials, workspace: Path) -> tuple[str, FitRecord]:
    """Put a pre-trained network into a subfolder of `workspace`, from the cache or by training it.

    A lock prevents two workers from training the same network at once.

    Args:
        spec: The settings, trials and seed of the pre-training.
        trials: The run's trials.
        workspace: The folder for pre-trained networks, which belongs to a run or a search trial.

    Returns:
        The subfolder's name, and a record of the pre-training, with its cache key and duration.
    """
    # In distributed training, several processes run this together. They use the name that the first
    # process (rank 0) computes. Only that process locks, or they would block each other.
    name = ranks.broadcast_from_rank_zero(fit_folder_name(spec, trials))
    workspace.mkdir(parents=True, exist_ok=True)
    lock = FileLock(workspace / f".{name}.lock") if ranks.rank() == 0 else nullcontext()
    with lock:
        return name, obtain_fit(spec, trials, workspace / name, workspace)


def key_for_local_device(spec: FitSpec, trials: Trials) -> str | None:
    """Return the cache key that this training gets if it runs in the current process.

    The key is a hash of the data, the settings, the code and this process's kind of device. The
    result is None if the model must not be reused.
    """
    config = spec.config
    device = kind_of_device(config.trainer.accelerator) if config.has_network else "cpu"
    return store_key(spec, trials, device)


def reuse_trained_model(
    spec: FitSpec, trials: Trials, folder: Path, key: str | None
) -> FitRecord | None:
    """Find the trained model in `folder`, or copy it there from the cache. This never trains.

    Args:
        spec: The settings, fold and seed of the model that is wanted.
        trials: The run's trials.
        folder: Where the model's files go.
        key: The hash that identifies the model in the cache, or None if it must not be reused.

    Returns:
        The record of the model's training, with its key and duration. None if the model still has
        to be trained.
    """
    record = finished_record(folder)
    if record:
        return record
    if not (key and spec.config.reuse and can_reuse(folder, key)):
        return None
    files = store.read(key)
    if files is None:
        return None
    record = _as_reused(json.loads(files.pop(RECORD)))
    for name, content in files.items():
        write_atomically(folder / name, content)
    # The cached decoder's file still describes the run that made it. Write in this run's details
    # that do not affect training: names, the data path, and the settings for prediction (such as
    # `adapt`, which says how predictions adapt to a new session).
    state = storage.load_arrays("decoder", folder / DECODER)
    training_data = spec.source_trials(trials)  # `trials`, or a pre-training's own data sets
    fields = describe_decoder(spec.config, training_data, spec.fold, state["about"]["notes"])
    if fields["adapt"]:
        fields["adapt"] = fields["adapt"].model_dump()
    storage.save_arrays("decoder", state | fields, folder / DECODER)
    write_json(record, folder / RECORD)
    return record


def can_reuse(folder: Path, key: str | None) -> bool:
    """Return whether the trained model with this `key` can be copied from the cache to `folder`.

    The key is a hash of the training's data, settings, code and device. The model cannot be copied
    if `folder` has a checkpoint of a training that began with a different key. Even if the result
    is true, the cached entry may prove to be damaged when it is read.
    """
    return bool(key and store.has(key) and _checkpoint_matches_key(folder, key))


def finished_record(folder: Path) -> FitRecord | None:
    """Return the record of the training in `folder`, or None if that training has not finished.

    The record is a dict with facts such as the training's duration and its key in the cache.
    """
    if not ((folder / RECORD).exists() and (folder / DECODER).exists()):
        return None
    record = read_json(folder / RECORD)
    is_finished = "seconds" in record  # The duration is added only when training ends.
    return record if is_finished else None


def store_pruned_history(folder: Path) -> FitRecord:
    """Cache the metrics of each epoch of a training that was pruned (stopped early) by a search.

    A later hyperparameter search can read them, and so reject the same settings without training.

    Args:
        folder: The folder of that training.

    Returns:
        The training's record: a dict with its cache key and the costs of its pre-trainings.
    """
    record = read_json(folder / RECORD) | {"reused": False}
    cache_key = record["key"]
    if cache_key:
        files = {RECORD: json.dumps(record).encode(), HISTORY: (folder / HISTORY).read_bytes()}
        store.write(f"{cache_key}-pruned", files)
        # The cache keeps only the newest result of a training. So delete the fully trained model,
        # which may be there if this run ignored the cache (reuse=false).
        store.remove(str(cache_key))
    return record


def read_pruned_history(spec: FitSpec, trials: Trials) -> tuple[FitRecord, History] | None:
    """Return the cached progress of this training, if a past hyperparameter search pruned it.

    To prune a training is to stop it early because it scores poorly.

    Args:
        spec: The settings, fold and seed of the training.
        trials: The run's trials.

    Returns:
        A dict of facts about that training, such as its cache key, and the metrics of each epoch
        that it completed. None if the cache has no such training.
    """
    key = key_for_local_device(spec, trials) if spec.config.reuse else None
    files = store.read(f"{key}-pruned") if key else None
    if files is None:
        return None
    return _as_reused(json.loads(files[RECORD])), read_history(files[HISTORY].decode())


def _as_reused(record: FitRecord) -> FitRecord:
    """Return a copy of a record that marks the training and its pre-trainings as reused."""
    pretrainings = {name: cost | {"reused": True} for name, cost in record["pretrainings"].items()}
    return record | {"reused": True, "pretrainings": pretrainings}


def _lock_for_training(key: str | None) -> AbstractContextManager[None]:
    """Return a lock that stops another command from training the same model at the same time.

    `key` identifies the model in the cache. The lock does nothing if `key` is None or the cache is
    off. In distributed training, only the first process (rank 0) takes the lock.
    """
    if key and store.is_enabled() and ranks.rank() == 0:
        return store.training_lock(key)
    return nullcontext()


def _checkpoint_matches_key(folder: Path, key: str | None) -> bool:
    """Return whether `folder` has no checkpoint, or its training began with the same `key`.

    The key is a hash of the data, settings, code and device. It changes if the training is
    resumed with more epochs, on another device or by a newer release.
    """
    if not any(folder.rglob(CHECKPOINT)):
        return True
    return (folder / RECORD).exists() and read_json(folder / RECORD)["key"] == key


def _train(
    spec: FitSpec,
    trials: Trials,
    folder: Path,
    key: str | None,
    starting_decoders: list[Decoder | None],
    pretraining_costs: dict[str, FitRecord],
    on_epoch: OnEpoch | None,
) -> FitRecord:
    """Do one training or pre-training, save the model in `folder`, and add it to the cache.

    Args:
        spec: The settings, fold and seed to train with.
        trials: The run's trials.
        folder: Where the model's files go. Training continues from any checkpoint that is there.
        key: The hash that identifies the model in the cache, or None if it must not be cached.
        starting_decoders: The pre-trained model that each ensemble member starts from, or None.
        pretraining_costs: The duration of each pre-training, to be copied into the record.
        on_epoch: Called with the history row of each epoch.

    Returns:
        The training's record: a dict with its key, duration and device. It is also saved.
    """
    record: FitRecord = {"pretrainings": pretraining_costs}
    is_first_process = ranks.rank() == 0  # In distributed training, only that one keeps the record.
    if is_first_process:
        # A checkpoint in `folder` may come from other code or another device. The model would then
        # differ from the one that `key` stands for, so it must not be cached.
        record["key"] = key if _checkpoint_matches_key(folder, key) else None
        # Only a model that trains in epochs writes checkpoints. A resume needs to know their key.
        if spec.n_epochs:
            write_json(record, folder / RECORD)
    began, epoch_seconds = time.perf_counter(), []

    def record_epoch(row: dict[str, float]) -> None:
        """Remember the epoch's duration, and pass its row of the history to `on_epoch`."""
        epoch_seconds.append(row["seconds"])
        if on_epoch:
            on_epoch(row)

    trials = spec.source_trials(trials)  # If `spec` is a pre-training, it may have its own data.
    decoder = fit_decoder(
        spec.config, trials, spec.fold, spec.seed, folder, starting_decoders, record_epoch
    )
    if is_first_process:
        # The epochs' time is read from the history, which includes those from before a resume.
        overhead = time.perf_counter() - began - sum(epoch_seconds)
        seconds = overhead + seconds_in_epochs(folder)
        record |= {"seconds": seconds, "device": device_name(spec.config), "reused": False}
        decoder.save(folder / DECODER)
        if record["key"] and store.is_enabled():
            record |= _add_to_cache(folder, record)
        write_json(record, folder / RECORD)
    return ranks.broadcast_from_rank_zero(record)


def _add_to_cache(folder: Path, record: FitRecord) -> FitRecord:
    """Copy the files of the trained model in `folder` into the cache, under `record["key"]`.

    Returns:
        {} on success, or {"not_stored": reason} if writing failed.
    """
    paths = [path for name in (DECODER, CHECKPOINT, HISTORY) for path in folder.rglob(name)]
    files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    failure = store.write(record["key"], files | {RECORD: json.dumps(record).encode()})
    # A search may once have pruned this training (stopped it early). That partial entry is stale.
    store.remove(f"{record['key']}-pruned")
    return {"not_stored": failure} if failure else {}
